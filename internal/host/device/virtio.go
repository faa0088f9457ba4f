package device

import (
	"encoding/binary"

	"github.com/udptund/udptund/internal/wire/packet"
)

// virtio is struct virtio_net_hdr, which precedes every packet in both directions.
// Its fields are in the host's byte order.
type virtio struct {
	flags, kind    uint8
	headerLen      uint16
	segmentSize    uint16
	checksumStart  uint16
	checksumOffset uint16
}

const (
	virtioLen = 10

	// needsChecksum says that the checksum field holds only the pseudo-header's sum.
	needsChecksum = 1

	kindPlain = 0
	kindTCPv4 = 1
	kindTCPv6 = 4
	kindUDP   = 5
)

// Offsets and values in the inner headers.
const (
	ipv4Length   = 2
	ipv4ID       = 4
	ipv4Checksum = 10
	ipv6Length   = 4

	tcpSequence   = 4
	tcpDataOffset = 12
	tcpFlags      = 13
	tcpChecksum   = 16
	tcpLen        = 20
	udpLength     = 4
	udpChecksum   = 6
	udpLen        = 8

	flagFIN = 0x01
	flagPSH = 0x08
	flagACK = 0x10
	flagECE = 0x40
	flagCWR = 0x80

	maxIPLen = 1<<16 - 1
)

func get16(b []byte, at int) uint16    { return binary.BigEndian.Uint16(b[at:]) }
func get32(b []byte, at int) uint32    { return binary.BigEndian.Uint32(b[at:]) }
func put16(b []byte, at int, v uint16) { binary.BigEndian.PutUint16(b[at:], v) }
func put32(b []byte, at int, v uint32) { binary.BigEndian.PutUint32(b[at:], v) }

// headers locates the parts of a whole TCP or UDP packet.
type headers struct {
	Version, Protocol uint8
	// These are offsets.
	Network, Transport, payload int
}

// locate fails unless b is unfragmented TCP or UDP, with a whole transport header.
func (h *headers) locate(b []byte, l *packet.Layout) bool {
	// Field by field: a wide copy of narrow fields that were just stored stalls the CPU.
	h.Version = l.Version
	h.Protocol = l.Protocol
	h.Network = l.Network
	h.Transport = l.Transport
	switch transport := b[l.Transport:]; {
	case l.Version == 0 || l.Fragment:
		return false
	case l.Protocol == packet.UDP:
		h.payload = l.Transport + udpLen
	case l.Protocol == packet.TCP && len(transport) >= tcpLen && transport[tcpDataOffset]>>4*4 >= tcpLen:
		h.payload = l.Transport + int(transport[tcpDataOffset]>>4)*4
	default:
		return false
	}
	return h.payload <= len(b)
}

// checksumOffset is counted from the transport header.
func (h *headers) checksumOffset() int {
	if h.Protocol == packet.TCP {
		return tcpChecksum
	}
	return udpChecksum
}

func (h *headers) gsoKind() uint8 {
	switch {
	case h.Protocol == packet.UDP:
		return kindUDP
	case h.Version == 4:
		return kindTCPv4
	default:
		return kindTCPv6
	}
}

// end is where the IP header says that the packet ends.
func (h *headers) end(b []byte) int {
	if h.Version == 4 {
		return h.Network + int(get16(b, h.Network+ipv4Length))
	}
	return h.Network + packet.IPv6Len + int(get16(b, h.Network+ipv6Length))
}

// pseudoSum is the pseudo-header's sum for a packet that ends at end.
func (h *headers) pseudoSum(b []byte, end int) uint64 {
	return packet.PseudoSum(b[h.Network:], h.Protocol, end-h.Transport)
}

// setEnd rewrites the length fields, and the IPv4 header's checksum, for a packet that ends at end.
func (h *headers) setEnd(b []byte, end int) {
	if h.Protocol == packet.UDP {
		put16(b, h.Transport+udpLength, uint16(end-h.Transport))
	}
	ip := b[h.Network:h.Transport]
	if h.Version == 6 {
		put16(ip, ipv6Length, uint16(end-h.Network-packet.IPv6Len))
		return
	}
	put16(ip, ipv4Length, uint16(end-h.Network))
	put16(ip, ipv4Checksum, 0)
	put16(ip, ipv4Checksum, ^packet.Fold(packet.Sum(ip, 0)))
}

// finishChecksum stores the checksum for sum at the given offset of a transport header.
func finishChecksum(transport []byte, offset int, sum uint64) {
	checksum := ^packet.Fold(sum)
	if checksum == 0 && offset == udpChecksum {
		checksum = 0xffff // to UDP, zero means no checksum (RFC 768)
	}
	put16(transport, offset, checksum)
}
