package echo

import (
	"encoding/binary"
	"net/netip"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	ethernetLen = 14
	ipv4Len     = 20
	ipv6Len     = 40
	icmpLen     = 8

	etherTypeIPv4 = 0x0800
	etherTypeARP  = 0x0806
	etherTypeIPv6 = 0x86DD

	protocolICMP4 = 1
	protocolICMP6 = 58

	dontFragment = 0x4000
	fragmentBits = 0x3FFF
)

// icmpMessage is an ICMP or ICMPv6 message that directly follows its IP header.
type icmpMessage struct {
	source, destination netip.Addr
	hopLimit            byte
	// body holds at least the ICMP header. It is the entire message if whole.
	body  []byte
	whole bool
}

func parseICMP(ip []byte) (m icmpMessage, ok bool) {
	var start, end int
	switch {
	case len(ip) >= ipv6Len && ip[0]>>4 == 6 && ip[6] == protocolICMP6:
		start = ipv6Len
		end = ipv6Len + int(binary.BigEndian.Uint16(ip[4:]))
		m.source = netip.AddrFrom16([16]byte(ip[8:]))
		m.destination = netip.AddrFrom16([16]byte(ip[24:]))
		m.hopLimit = ip[7]
	case len(ip) >= ipv4Len && ip[0]>>4 == 4 && ip[9] == protocolICMP4 &&
		binary.BigEndian.Uint16(ip[6:])&fragmentBits == 0:
		start = int(ip[0]&0x0F) * 4
		end = int(binary.BigEndian.Uint16(ip[2:]))
		m.source = netip.AddrFrom4([4]byte(ip[12:]))
		m.destination = netip.AddrFrom4([4]byte(ip[16:]))
	default:
		return m, false
	}
	m.whole = end <= len(ip)
	end = min(end, len(ip))
	if start < ipv4Len || end-start < icmpLen {
		return m, false
	}
	m.body = ip[start:end]
	return m, true
}

// kind picks the type that belongs to the message's family.
func (m icmpMessage) kind(kind4, kind6 byte) byte {
	if m.source.Is4() {
		return kind4
	}
	return kind6
}

func (m icmpMessage) intact() bool { return icmpChecksum(m.body, m.source, m.destination) == 0 }

// seal fills in the checksum of an ICMP message whose checksum field is zero.
func seal(message []byte, source, destination netip.Addr) {
	binary.BigEndian.PutUint16(message[2:], icmpChecksum(message, source, destination))
}

func icmpChecksum(message []byte, source, destination netip.Addr) uint16 {
	var pseudo uint64
	if source.Is6() {
		from := source.As16()
		to := destination.As16()
		pseudo = packet.Sum(to[:], packet.Sum(from[:], uint64(len(message))+protocolICMP6))
	}
	return ^packet.Fold(packet.Sum(message, pseudo))
}

// etherType is 0 for a frame too short to have one.
func etherType(frame []byte) uint16 {
	if len(frame) < ethernetLen {
		return 0
	}
	return binary.BigEndian.Uint16(frame[12:])
}

func etherTypeOf(a netip.Addr) uint16 {
	if a.Is4() {
		return etherTypeIPv4
	}
	return etherTypeIPv6
}

func appendEthernet(b []byte, to, from [6]byte, etherType uint16) []byte {
	b = append(b, to[:]...)
	b = append(b, from[:]...)
	return binary.BigEndian.AppendUint16(b, etherType)
}

// appendICMPHeader appends the IP header for an ICMP message of the addresses' family.
func appendICMPHeader(b []byte, source, destination netip.Addr, messageLen int, hops byte) []byte {
	if destination.Is6() {
		return appendIPv6(b, source, destination, protocolICMP6, messageLen, hops)
	}
	start := len(b)
	b = append(b, 0x45, 0) // version and header length; traffic class
	b = binary.BigEndian.AppendUint16(b, uint16(ipv4Len+messageLen))
	b = append(b, 0, 0) // identification
	b = binary.BigEndian.AppendUint16(b, dontFragment)
	b = append(b, hops, protocolICMP4, 0, 0) // The checksum is filled in below.
	b = appendAddr(b, source)
	b = appendAddr(b, destination)
	binary.BigEndian.PutUint16(b[start+10:], ^packet.Fold(packet.Sum(b[start:], 0)))
	return b
}

func appendIPv6(b []byte, source, destination netip.Addr, next byte, payloadLen int, hops byte) []byte {
	b = append(b, 0x60, 0, 0, 0) // version, traffic class and flow label
	b = binary.BigEndian.AppendUint16(b, uint16(payloadLen))
	b = append(b, next, hops)
	b = appendAddr(b, source)
	return appendAddr(b, destination)
}

func appendAddr(b []byte, a netip.Addr) []byte {
	raw := a.As16()
	if a.Is4() {
		return append(b, raw[12:]...)
	}
	return append(b, raw[:]...)
}

func padTo(b []byte, length int) []byte {
	return append(b, make([]byte, max(0, length-len(b)))...)
}
