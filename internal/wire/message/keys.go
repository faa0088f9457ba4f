package message

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"net/netip"
	"sync"
)

const macLen = 16

// Keys holds what a path derives from its shared secrets. It is safe for concurrent use.
type Keys struct {
	// Each direction has its own key, so that nothing can be reflected to its sender.
	send    *directionKey
	receive []*directionKey
}

// NewKeys derives a path's keys. The first secret signs, and any verifies. With no secret it returns nil.
func NewKeys(secrets [][]byte, local, remote netip.Addr, port uint16) *Keys {
	if len(secrets) == 0 {
		return nil
	}
	k := &Keys{send: derive(secrets[0], local, remote, port)}
	for _, secret := range secrets {
		k.receive = append(k.receive, derive(secret, remote, local, port))
	}
	return k
}

// SendTag returns the tag for data that we send on a VNI.
func (k *Keys) SendTag(vni uint32) uint64 { return k.send.tag(vni) }

// ReceiveTags returns the tags that the peer's data may have. With one secret, both are the same.
func (k *Keys) ReceiveTags(vni uint32) [2]uint64 {
	return [2]uint64{k.receive[0].tag(vni), k.receive[len(k.receive)-1].tag(vni)}
}

func (k *Keys) appendMAC(b, signed []byte) []byte {
	mac := k.send.sum(purposeControl, signed[:crcAt], signed[nonceAt:])
	return append(b, mac[:]...)
}

func (k *Keys) verify(datagram []byte) bool {
	end := len(datagram) - macLen
	for _, key := range k.receive {
		if mac := key.sum(purposeControl, datagram[:crcAt], datagram[nonceAt:end]); hmac.Equal(mac[:], datagram[end:]) {
			return true
		}
	}
	return false
}

// The first byte under each HMAC keeps its uses apart.
const (
	purposeControl = 'c'
	purposeTag     = 't'
)

// directionKey reuses one HMAC state, so that checking a flood of forgeries allocates nothing.
type directionKey struct {
	mu      sync.Mutex
	mac     hash.Hash
	scratch [sha256.Size]byte
}

func derive(secret []byte, from, to netip.Addr, port uint16) *directionKey {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("udptund 1"))
	mac.Write(from.AsSlice())
	mac.Write(to.AsSlice())
	mac.Write(binary.BigEndian.AppendUint16(nil, port))
	return &directionKey{mac: hmac.New(sha256.New, mac.Sum(nil))}
}

func (d *directionKey) sum(purpose byte, first, second []byte) [macLen]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.mac.Reset()
	d.mac.Write(append(d.scratch[:0], purpose))
	d.mac.Write(first)
	d.mac.Write(second)
	return [macLen]byte(d.mac.Sum(d.scratch[:0]))
}

func (d *directionKey) tag(vni uint32) uint64 {
	sum := d.sum(purposeTag, binary.BigEndian.AppendUint32(nil, vni), nil)
	return binary.BigEndian.Uint64(sum[:])
}
