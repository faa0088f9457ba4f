// Package flowlabel chooses outer flow labels (RFC 6437, RFC 6438).
package flowlabel

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/dchest/siphash"

	"github.com/udptund/udptund/internal/wire/packet"
)

// Key keys the hash, so that outsiders cannot predict labels (RFC 6437 §6.1).
// Its halves are SipHash's k0 and k1, little-endian.
type Key [16]byte

// NewKey returns a random key.
func NewKey() Key {
	var k Key
	_, _ = rand.Read(k[:]) // documented never to fail
	return k
}

// Hash returns a flow's entropy: its label in the low 20 bits, never zero, and 12 bits that pick a source port.
func (k *Key) Hash(t *packet.Tuple) uint32 {
	entropy := uint32(siphash.Hash(binary.LittleEndian.Uint64(k[:8]), binary.LittleEndian.Uint64(k[8:]), t[:]))
	if entropy&packet.LabelMask == 0 {
		entropy |= 1
	}
	return entropy
}

// Mode says how an inner packet decides the outer label.
type Mode uint8

// The modes. The eBPF programs use the same numbers.
const (
	Flow      Mode = iota // the hash of the 5-tuple
	Addresses             // the hash of the addresses
	Inherit               // the inner label, else as Flow
	Fixed                 // Policy.Label, which may be zero
)

// Policy is one path's way of labelling.
type Policy struct {
	Mode  Mode
	Label uint32
}

// Hash hashes the part of a flow that the mode names.
func (p Policy) Hash(k *Key, t packet.Tuple) uint32 {
	if p.Mode == Addresses {
		t.KeepAddresses()
	}
	return k.Hash(&t)
}

// Apply replaces the label in entropy where the mode does not leave it to us. inner is the flow's own label.
func (p Policy) Apply(entropy, inner uint32) uint32 {
	if p.Mode == Inherit && inner != 0 {
		return entropy&^packet.LabelMask | inner
	}
	return p.Confine(entropy)
}

// Confine limits arbitrary entropy, such as a probe's, to the labels that data can have.
func (p Policy) Confine(entropy uint32) uint32 {
	if p.Mode == Fixed {
		return entropy&^packet.LabelMask | p.Label
	}
	return entropy
}

// PortIndex picks one of count source ports.
func PortIndex(entropy uint32, count int) int { return int(entropy>>20) % count }
