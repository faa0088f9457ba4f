package pathprobe

import (
	"encoding/binary"
	"net/netip"
)

// MinMTU is the size that every IPv6 path carries (RFC 8200 §5).
const MinMTU = 1280

// Report is an ICMPv6 error, as a socket's error queue delivers it.
type Report struct {
	// TooBig tells a Packet Too Big, which has an MTU, from other errors.
	TooBig bool
	MTU    int
	// Source and Destination are those of the quoted datagram.
	Source, Destination netip.AddrPort
	// Quote is as much of that datagram's UDP payload as the report holds.
	Quote []byte
}

// Path describes the packets that a tunnel endpoint sends to one peer.
type Path struct {
	// Local and Remote are compared without their zones.
	Local, Remote netip.AddrPort
	// FirstSourcePort to LastSourcePort, if set, are used besides Local's port.
	FirstSourcePort, LastSourcePort uint16
	// VXLAN is set for RFC 7348 headers, and unset for Geneve.
	VXLAN bool
	// HasVNI reports whether packets are sent with a VNI. Nil means none.
	HasVNI func(vni uint32) bool
	// LinkMTU is the size of the largest packet, probes included.
	LinkMTU int
}

// Rejection names the check that a report failed. The names suit a metric's label.
type Rejection string

// The checks, in the order in which they are made.
const (
	WrongAddress Rejection = "wrong_address"
	WrongPort    Rejection = "wrong_port"
	ShortQuote   Rejection = "short_quote"   // it ends inside the tunnel header
	WrongHeader  Rejection = "wrong_header"  // not a tunnel header that we send
	WrongVNI     Rejection = "wrong_vni"     // not a VNI of this path
	MTUTooSmall  Rejection = "mtu_too_small" // under MinMTU (RFC 8201 §4)
	MTUTooLarge  Rejection = "mtu_too_large" // no packet of ours could exceed it
)

const (
	headerSize     = 8
	vxlanFlags     = 0x0800_0000
	geneveVersion  = 0xC0
	geneveReserved = 0x3F

	protocolIPv4     = 0x0800
	protocolIPv6     = 0x86DD
	protocolEthernet = 0x6558
	protocolControl  = 0x88B5
)

// Validate reports whether r could be about a packet of this path, and if not, why.
func (p Path) Validate(r Report) (why Rejection, ok bool) {
	switch {
	case !sameAddress(r.Source, p.Local) || !sameAddress(r.Destination, p.Remote):
		return WrongAddress, false
	case !p.sendsFrom(r.Source.Port()) || r.Destination.Port() != p.Remote.Port():
		return WrongPort, false
	case len(r.Quote) < headerSize:
		return ShortQuote, false
	case !p.sendsHeader(r.Quote):
		return WrongHeader, false
	case p.HasVNI == nil || !p.HasVNI(binary.BigEndian.Uint32(r.Quote[4:])>>8):
		return WrongVNI, false
	case r.TooBig && r.MTU < MinMTU:
		return MTUTooSmall, false
	case r.TooBig && r.MTU >= p.LinkMTU:
		return MTUTooLarge, false
	}
	return "", true
}

func sameAddress(a, b netip.AddrPort) bool {
	return a.Addr().WithZone("") == b.Addr().WithZone("")
}

func (p Path) sendsFrom(port uint16) bool {
	inRange := port != 0 && p.FirstSourcePort <= port && port <= p.LastSourcePort
	return port == p.Local.Port() || inRange
}

func (p Path) sendsHeader(header []byte) bool {
	if header[7] != 0 {
		return false
	}
	if p.VXLAN {
		return binary.BigEndian.Uint32(header) == vxlanFlags
	}
	switch binary.BigEndian.Uint16(header[2:]) {
	case protocolIPv4, protocolIPv6, protocolEthernet, protocolControl:
		return header[0]&geneveVersion == 0 && header[1]&geneveReserved == 0
	default:
		return false
	}
}
