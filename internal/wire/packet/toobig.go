package packet

import (
	"encoding/binary"
	"net/netip"
)

// MinMTU is what every IPv6 link must carry (RFC 8200 §5).
const MinMTU = 1280

const (
	icmpLen       = 8
	maxIPv4Error  = 576 // RFC 1812 §4.3.2.3
	errorHopLimit = 64
)

// The types of ICMP (RFC 792) and ICMPv6 (RFC 4443 §2.1, RFC 4861 §4.5) that decide whether a message may be answered with an error.
const (
	icmpUnreachable      = 3
	icmpSourceQuench     = 4
	icmpRedirect         = 5
	icmpTimeExceeded     = 11
	icmpParameterProblem = 12

	icmpv6FirstInformational = 128
	icmpv6Redirect           = 137
)

// MaxErrorLen bounds the output of AppendTooBig.
const MaxErrorLen = EthernetLen + 4*maxTags + MinMTU

// MaySendTooBig reports whether an IP packet of size bytes that does not fit may be refused
// with an ICMP error. Otherwise the tunnel must fragment (RFC 2473 §7), or the packet would vanish.
func (l Layout) MaySendTooBig(b []byte, size int) bool {
	const dontFragment = 0x40
	switch l.Version {
	case 4:
		return b[l.Network+6]&dontFragment != 0 && l.answerable(b)
	case 6:
		return size > MinMTU && l.answerable(b)
	}
	return false
}

// AppendTooBig appends to out the ICMP error that tells b's sender to keep to mtu, framed as b is.
// The error comes from b's destination, since a tunnel may have no address of its own.
// It appends nothing where no error may be sent (RFC 1122 §3.2.2, RFC 4443 §2.4).
func (l Layout) AppendTooBig(out, b []byte, mtu int) []byte {
	if !l.answerable(b) {
		return out
	}
	if l.Network != 0 {
		out = append(out, b[6:12]...)
		out = append(out, b[0:6]...)
		out = append(out, b[12:l.Network]...)
	}
	if l.Version == 4 {
		return appendFragmentationNeeded(out, b[l.Network:], mtu)
	}
	return appendPacketTooBig(out, b[l.Network:], max(mtu, MinMTU))
}

// multicast reports whether b goes to a group, whose address cannot be the source of an error.
func (l Layout) multicast(b []byte) bool {
	if l.Network != 0 && b[0]&1 != 0 {
		return true
	}
	return l.Version != 0 && !unicast(l.address(b, 1))
}

// answerable reports whether an ICMP error may be sent about b (RFC 1122 §3.2.2, RFC 4443 §2.4).
func (l Layout) answerable(b []byte) bool {
	if l.Version == 0 || l.Version == 4 && l.Later {
		return false
	}
	if l.multicast(b) || !unicast(l.address(b, 0)) {
		return false
	}
	if l.Later || len(b) <= l.Transport {
		return true
	}
	kind := b[l.Transport]
	switch {
	case l.Version == 4 && l.Protocol == ICMP:
		return !isICMPv4Error(kind)
	case l.Version == 6 && l.Protocol == ICMPv6:
		return kind >= icmpv6FirstInformational && kind != icmpv6Redirect
	}
	return true
}

func isICMPv4Error(kind uint8) bool {
	switch kind {
	case icmpUnreachable, icmpSourceQuench, icmpRedirect, icmpTimeExceeded, icmpParameterProblem:
		return true
	default:
		return false
	}
}

// address returns the source (0) or the destination (1).
func (l Layout) address(b []byte, which int) netip.Addr {
	pair := addresses(b[l.Network:])
	size := len(pair) / 2
	addr, _ := netip.AddrFromSlice(pair[which*size:][:size])
	return addr
}

func unicast(a netip.Addr) bool { return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() }

func appendFragmentationNeeded(out, ip []byte, mtu int) []byte {
	be := binary.BigEndian
	quote := ip[:min(len(ip), maxIPv4Error-IPv4Len-icmpLen)]
	start := len(out)
	out = be.AppendUint16(append(out, 0x45, 0xc0), uint16(IPv4Len+icmpLen+len(quote)))
	out = append(out, 0, 0, 0, 0, errorHopLimit, ICMP, 0, 0)
	out = append(append(out, ip[16:20]...), ip[12:16]...)
	be.PutUint16(out[start+10:], ^Fold(Sum(out[start:], 0)))

	start = len(out)
	out = be.AppendUint16(append(out, 3, 4, 0, 0, 0, 0), uint16(mtu))
	out = append(out, quote...)
	be.PutUint16(out[start+2:], ^Fold(Sum(out[start:], 0)))
	return out
}

func appendPacketTooBig(out, ip []byte, mtu int) []byte {
	be := binary.BigEndian
	quote := ip[:min(len(ip), MinMTU-IPv6Len-icmpLen)]
	out = be.AppendUint16(append(out, 0x60, 0, 0, 0), uint16(icmpLen+len(quote)))
	out = append(out, ICMPv6, errorHopLimit)
	out = append(append(out, ip[24:40]...), ip[8:24]...)

	start := len(out)
	out = be.AppendUint32(append(out, 2, 0, 0, 0), uint32(mtu))
	out = append(out, quote...)
	be.PutUint16(out[start+2:], ^Fold(Sum(out[start:], PseudoSum(ip, ICMPv6, len(out)-start))))
	return out
}
