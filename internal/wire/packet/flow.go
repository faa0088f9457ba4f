package packet

import (
	"encoding/binary"
	"net/netip"
)

// Tuple identifies an inner flow. The eBPF programs build the same bytes.
//
//	 0  source: an IPv6, IPv4 or MAC address, padded with zeros
//	16  destination
//	32  source and destination ports, or the EtherType of a non-IP frame
//	36  IP protocol
//	37  IP version
type Tuple [40]byte

// Flow returns the tuple of b. Fragments have no ports, so that a datagram's parts stay together.
func (l Layout) Flow(b []byte) Tuple {
	var t Tuple
	if l.Version == 0 {
		if l.Network != 0 {
			copy(t[0:], b[6:12])
			copy(t[16:], b[0:6])
			binary.BigEndian.PutUint16(t[32:], l.EtherType)
		}
		return t
	}
	pair := addresses(b[l.Network:])
	copy(t[0:], pair[:len(pair)/2])
	copy(t[16:], pair[len(pair)/2:])
	if hasPorts(l.Protocol) && !l.Fragment && len(b) >= l.Transport+4 {
		copy(t[32:36], b[l.Transport:])
	}
	t[36] = l.Protocol
	t[37] = l.Version
	return t
}

func hasPorts(protocol uint8) bool {
	const (
		dccp    = 33
		sctp    = 132
		udpLite = 136
	)
	switch protocol {
	case TCP, UDP, dccp, sctp, udpLite:
		return true
	default:
		return false
	}
}

// KeepAddresses reduces t to the 2-tuple of RFC 6438 §3.
func (t *Tuple) KeepAddresses() { clear(t[32:37]) }

// IsUDP reports whether t is IPv6 UDP from one address to another's port. A fragment has no port to compare.
func (t *Tuple) IsUDP(from netip.Addr, to netip.AddrPort, fragment bool) bool {
	if t[36] != UDP || t[37] != 6 {
		return false
	}
	if !fragment && binary.BigEndian.Uint16(t[34:]) != to.Port() {
		return false
	}
	return [16]byte(t[16:32]) == to.Addr().As16() && [16]byte(t[:16]) == from.As16()
}

// LabelMask covers the 20 bits of a flow label.
const LabelMask = 1<<20 - 1

// Label returns the flow label of an IPv6 packet, and 0 for anything else.
func (l Layout) Label(b []byte) uint32 {
	if l.Version != 6 {
		return 0
	}
	return binary.BigEndian.Uint32(b[l.Network:]) & LabelMask
}
