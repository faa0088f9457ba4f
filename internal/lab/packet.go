package lab

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// The lab reads and writes headers by itself, so that it shares no mistake with the code that it checks.
const (
	ipv4HeaderLen     = 20
	ipv6HeaderLen     = 40
	udpHeaderLen      = 8
	tunnelHeaderLen   = 8
	ethernetHeaderLen = 14
	geneveControl     = 0x80
	vxlanFlags        = 0x08
)

// Payload types of Geneve, and an EtherType that is not IP.
const (
	TypeIPv4         = 0x0800
	TypeIPv6         = 0x86DD
	TypeEthernet     = 0x6558
	TypeExperimental = 0x88B6
)

var be = binary.BigEndian

// Packet is an IPv4 or IPv6 packet, either captured or to be injected.
type Packet struct {
	Src, Dst     netip.Addr
	Label        uint32
	TrafficClass uint8
	// HopLimit is 64 if unset, and Protocol UDP.
	HopLimit, Protocol uint8
	// SrcPort and DstPort are set for UDP and TCP.
	SrcPort, DstPort uint16
	// Zero says that the UDP checksum is 0.
	Zero bool
	// Payload follows the UDP header, or for other protocols the IP header.
	Payload []byte

	// The rest is only captured; Bytes ignores it.

	Checksum uint16
	// Fragment marks an IPv6 fragment. Only the first has ports.
	Fragment bool
	Time     time.Time
	// LinkIndex is the interface on which the packet was seen.
	LinkIndex int
	// Raw is the whole packet, from the IP header on.
	Raw []byte
}

// Decode parses an IP packet. The result shares raw's memory.
func Decode(raw []byte) (p Packet, ok bool) {
	p.Raw = raw
	switch {
	case len(raw) >= ipv6HeaderLen && raw[0]>>4 == 6:
		p.TrafficClass = raw[0]<<4 | raw[1]>>4
		p.Label = be.Uint32(raw) & labelMask
		p.Protocol = raw[6]
		p.HopLimit = raw[7]
		p.Src = netip.AddrFrom16([16]byte(raw[8:]))
		p.Dst = netip.AddrFrom16([16]byte(raw[24:]))
		p.Payload = raw[ipv6HeaderLen:]
	case len(raw) >= ipv4HeaderLen && raw[0]>>4 == 4 && len(raw) >= 4*int(raw[0]&15):
		p.TrafficClass = raw[1]
		p.HopLimit = raw[8]
		p.Protocol = raw[9]
		p.Src = netip.AddrFrom4([4]byte(raw[12:]))
		p.Dst = netip.AddrFrom4([4]byte(raw[16:]))
		p.Payload = raw[4*int(raw[0]&15):]
	default:
		return p, false
	}
	if p.Protocol == unix.IPPROTO_FRAGMENT && len(p.Payload) >= 8 {
		offset := be.Uint16(p.Payload[2:]) >> 3
		p.Fragment = true
		p.Protocol = p.Payload[0]
		p.Payload = p.Payload[8:]
		if offset != 0 {
			return p, true
		}
	}
	if len(p.Payload) >= udpHeaderLen && (p.Protocol == unix.IPPROTO_UDP || p.Protocol == unix.IPPROTO_TCP) {
		p.SrcPort = be.Uint16(p.Payload)
		p.DstPort = be.Uint16(p.Payload[2:])
		if p.Protocol == unix.IPPROTO_UDP {
			p.Checksum = be.Uint16(p.Payload[6:])
			p.Zero = p.Checksum == 0
			p.Payload = p.Payload[udpHeaderLen:]
		}
	}
	return p, true
}

// Bytes builds the packet, with correct lengths and with IPv4, UDP and ICMPv6 checksums.
func (p Packet) Bytes() []byte {
	if p.HopLimit == 0 {
		p.HopLimit = 64
	}
	if p.Protocol == 0 {
		p.Protocol = unix.IPPROTO_UDP
	}
	body := p.Payload
	addresses := append(p.Src.AsSlice(), p.Dst.AsSlice()...)
	bodyChecksum := func() uint16 {
		return Checksum(slices.Concat(addresses, word(uint32(len(body))), word(uint32(p.Protocol)), body))
	}
	switch p.Protocol {
	case unix.IPPROTO_UDP:
		body = slices.Concat(word(uint32(p.SrcPort)<<16|uint32(p.DstPort)), word(uint32(udpHeaderLen+len(body))<<16), body)
		if sum := bodyChecksum(); !p.Zero && sum == 0 {
			be.PutUint16(body[6:], 0xFFFF)
		} else if !p.Zero {
			be.PutUint16(body[6:], sum)
		}
	case unix.IPPROTO_ICMPV6:
		body = slices.Clone(body)
		clear(body[2:4])
		be.PutUint16(body[2:], bodyChecksum())
	}
	if p.Src.Is4() {
		header := append([]byte{0x45, p.TrafficClass, 0, 0, 0, 0, 0x40, 0, p.HopLimit, p.Protocol, 0, 0}, addresses...)
		be.PutUint16(header[2:], uint16(ipv4HeaderLen+len(body)))
		be.PutUint16(header[10:], Checksum(header))
		return append(header, body...)
	}
	return slices.Concat(word(6<<28|uint32(p.TrafficClass)<<20|p.Label),
		word(uint32(len(body))<<16|uint32(p.Protocol)<<8|uint32(p.HopLimit)), addresses, body)
}

// Checksum is the Internet checksum (RFC 1071).
func Checksum(data []byte) uint16 {
	var sum uint64
	for i, b := range data {
		sum += uint64(b) << (8 * (1 - i%2))
	}
	for sum > 0xFFFF {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}

func (p Packet) isTunnel() bool {
	return p.Protocol == unix.IPPROTO_UDP && p.DstPort != 0 && len(p.Payload) >= tunnelHeaderLen
}

// IsControl reports whether an outer packet is a Geneve control message.
func (p Packet) IsControl() bool { return p.isTunnel() && p.Payload[1]&geneveControl != 0 }

// IsData reports whether an outer packet is Geneve or VXLAN data.
func (p Packet) IsData() bool { return p.isTunnel() && !p.IsControl() }

// VNI returns the VNI of a packet that IsData or IsControl.
func (p Packet) VNI() uint32 { return be.Uint32(p.Payload[4:]) >> 8 }

// Carried returns the type of an outer packet's payload, and what follows the tunnel header and options.
func (p Packet) Carried() (payloadType uint16, payload []byte) {
	if !p.isTunnel() {
		return 0, nil
	}
	payloadType = be.Uint16(p.Payload[2:])
	if p.Payload[0] == vxlanFlags && payloadType == 0 {
		return TypeEthernet, p.Payload[tunnelHeaderLen:]
	}
	return payloadType, p.Payload[min(tunnelHeaderLen+4*int(p.Payload[0]&63), len(p.Payload)):]
}

// Inner decodes the IP packet that an outer packet carries, bare or in an untagged frame.
func (p Packet) Inner() (Packet, bool) {
	payloadType, payload := p.Carried()
	if payloadType == TypeEthernet && len(payload) >= ethernetHeaderLen {
		payloadType = be.Uint16(payload[12:])
		payload = payload[ethernetHeaderLen:]
	}
	if payloadType != TypeIPv4 && payloadType != TypeIPv6 {
		return Packet{}, false
	}
	return Decode(payload)
}

// Geneve builds a Geneve data packet with no options.
func Geneve(vni uint32, payloadType uint16, payload []byte) []byte {
	return slices.Concat(word(uint32(payloadType)), word(vni<<8), payload)
}

// Frame builds a broadcast Ethernet frame. One VLAN makes it 802.1Q, and two QinQ, outermost first.
func Frame(etherType uint16, payload []byte, vlans ...uint16) []byte {
	frame := []byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x02, 0, 0, 0, 0, 0x01}
	for i, vlan := range vlans {
		tagType := uint16(unix.ETH_P_8021AD)
		if i == len(vlans)-1 {
			tagType = unix.ETH_P_8021Q
		}
		frame = be.AppendUint16(be.AppendUint16(frame, tagType), vlan)
	}
	return append(be.AppendUint16(frame, etherType), payload...)
}

// Packets is a list of captured packets, oldest first.
type Packets []Packet

// Where returns the packets that keep accepts.
func (ps Packets) Where(keep func(Packet) bool) Packets {
	return slices.DeleteFunc(slices.Clone(ps), func(p Packet) bool { return !keep(p) })
}

// From returns the packets whose source is the node's underlay address.
func (ps Packets) From(node Node) Packets {
	return ps.Where(func(p Packet) bool { return p.Src == node.host().Addr })
}

// Data returns the tunnel's data packets.
func (ps Packets) Data() Packets { return ps.Where(Packet.IsData) }

// Control returns the tunnel's control messages.
func (ps Packets) Control() Packets { return ps.Where(Packet.IsControl) }

// Zero returns the UDP datagrams without a checksum.
func (ps Packets) Zero() Packets { return ps.Where(func(p Packet) bool { return p.Zero }) }

// Checksummed returns the UDP datagrams with a checksum.
func (ps Packets) Checksummed() Packets {
	return ps.Where(func(p Packet) bool { return p.Checksum != 0 })
}

// Labels counts the packets on each flow label.
func (ps Packets) Labels() map[uint32]int {
	labels := map[uint32]int{}
	for _, p := range ps {
		labels[p.Label]++
	}
	return labels
}
