// Package integrity protects tunnelled payloads that have no checksum of their own.
//
// With a zero UDP checksum nothing guards a datagram in transit. IP payloads bring their own
// checksums; other Ethernet frames do not, so they need a CRC (RFC 6936 §5.5).
package integrity

import (
	"github.com/klauspost/crc32"

	"github.com/udptund/udptund/internal/wire/packet"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Needed reports whether an Ethernet frame needs a CRC: whether, past any VLAN tags,
// it holds anything but an IPv4 or IPv6 packet.
func Needed(frame []byte) bool { return packet.Parse(frame, true).Version == 0 }

// Sum returns the CRC-32C of a tunnel's base header and a payload, which may come in parts.
// The header is covered so that a damaged VNI or protocol type is caught too.
func Sum(header []byte, payload ...[]byte) uint32 {
	crc := crc32.Update(0, castagnoli, header)
	for _, part := range payload {
		crc = crc32.Update(crc, castagnoli, part)
	}
	return crc
}

// Valid reports whether crc is the Sum of header and payload.
func Valid(crc uint32, header, payload []byte) bool { return crc == Sum(header, payload) }
