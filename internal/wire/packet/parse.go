// Package packet reads and edits inner packets: their layout, flow, ECN field and ICMP errors.
package packet

import "encoding/binary"

// Header sizes.
const (
	EthernetLen = 14
	IPv4Len     = 20
	IPv6Len     = 40
)

// EtherTypes.
const (
	EtherIPv4 = 0x0800
	EtherIPv6 = 0x86dd
)

// IP protocols.
const (
	ICMP   = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
)

// Bounds on the work that one packet can cause.
const (
	maxTags       = 8
	maxExtensions = 8
)

// Layout says where a packet's headers lie.
type Layout struct {
	// Version is 4 or 6. It is 0 for anything without a whole, plausible IP header.
	Version uint8
	// Protocol is what follows the IP header and its extensions.
	Protocol uint8
	// Fragment is set for every fragment, and Later for all but the first.
	Fragment, Later bool
	// EtherType is judged past any VLAN tags. It is 0 for a runt.
	EtherType uint16
	// Network is the offset past the Ethernet header and its tags; 0 for a bare IP packet.
	Network int
	// Transport is the offset past the IP header and its extensions, at most the packet's length.
	Transport int
}

// Parse finds the headers of an Ethernet frame, or of a bare IP packet.
func Parse(b []byte, ethernet bool) Layout {
	var l Layout
	switch {
	case ethernet:
		l.EtherType, l.Network = skipTags(b)
	case len(b) > 0 && b[0]>>4 == 4:
		l.EtherType = EtherIPv4
	case len(b) > 0 && b[0]>>4 == 6:
		l.EtherType = EtherIPv6
	}
	ip := b[l.Network:]
	switch {
	case l.EtherType == EtherIPv4 && len(ip) >= IPv4Len && ip[0]>>4 == 4:
		l.parseIPv4(ip)
	case l.EtherType == EtherIPv6 && len(ip) >= IPv6Len && ip[0]>>4 == 6:
		l.parseIPv6(ip)
	}
	return l
}

func skipTags(frame []byte) (etherType uint16, offset int) {
	if len(frame) < EthernetLen {
		return 0, 0
	}
	offset = EthernetLen
	for tags := 0; ; tags++ {
		etherType = binary.BigEndian.Uint16(frame[offset-2:])
		tagged := etherType == 0x8100 || etherType == 0x88a8 || etherType == 0x9100
		if !tagged || tags == maxTags || len(frame) < offset+4 {
			return etherType, offset
		}
		offset += 4
	}
}

func (l *Layout) parseIPv4(ip []byte) {
	headerLen := int(ip[0]&0x0f) * 4
	if headerLen < IPv4Len || headerLen > len(ip) {
		return
	}
	fragment := binary.BigEndian.Uint16(ip[6:])
	l.Version = 4
	l.Protocol = ip[9]
	l.Transport = l.Network + headerLen
	l.Fragment = fragment&0x3fff != 0
	l.Later = fragment&0x1fff != 0
}

// IPv6 extension headers (RFC 8200 §4).
const (
	hopByHopHeader    = 0
	routingHeader     = 43
	fragmentHeader    = 44
	destinationHeader = 60
)

func isExtension(next uint8) bool {
	switch next {
	case hopByHopHeader, routingHeader, fragmentHeader, destinationHeader:
		return true
	default:
		return false
	}
}

func (l *Layout) parseIPv6(ip []byte) {
	next := ip[6]
	offset := IPv6Len
	// Only the first fragment shows what lies past the fragment header, so the walk ends there.
	for range maxExtensions {
		if !isExtension(next) || l.Fragment || len(ip) < offset+8 {
			break
		}
		length := 8
		if next == fragmentHeader {
			l.Fragment = true
			l.Later = binary.BigEndian.Uint16(ip[offset+2:])&0xfff8 != 0
		} else {
			length += int(ip[offset+1]) * 8
		}
		if len(ip) < offset+length {
			break
		}
		next = ip[offset]
		offset += length
	}
	l.Version = 6
	l.Protocol = next
	l.Transport = l.Network + offset
}

// End returns the offset at which b's IP packet ends by its own length field, which may lie.
func (l Layout) End(b []byte) int {
	if l.Version == 4 {
		return l.Network + int(binary.BigEndian.Uint16(b[l.Network+2:]))
	}
	return l.Network + IPv6Len + int(binary.BigEndian.Uint16(b[l.Network+4:]))
}
