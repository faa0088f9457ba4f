package socket_test

import (
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Packets are built here from the RFCs, so that the code under test is not compared with itself.

var be = binary.BigEndian

const (
	typeIPv4, typeIPv6, typeEthernet, typeARP = 0x0800, 0x86dd, 0x6558, 0x0806

	notECT, ect1, ect0, ce = 0, 1, 2, 3
	expedited              = 46 << 2
)

// inner describes an inner packet. The zero value is UDP over IPv6, with no payload.
type inner struct {
	ipv4, tcp bool
	// framed puts an Ethernet header in front, with this many VLAN tags.
	framed bool
	vlans  int
	// from and to replace the usual addresses.
	from, to         netip.Addr
	fromPort, toPort uint16
	class            uint8
	label            uint32
	mayFragment      bool
	id               uint16
	sequence         uint32
	payload          []byte
	// unfinished leaves just the pseudo-header's sum in the checksum field, as a kernel does for offload.
	unfinished bool
}

var (
	packet4 = inner{ipv4: true, payload: pattern(100)}.bytes()
	packet6 = inner{payload: pattern(100)}.bytes()
	frame4  = frame(typeIPv4, 0, packet4)
	frame6  = frame(typeIPv6, 0, packet6)
	arp     = frame(typeARP, 0, pattern(28))
)

func pattern(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}

func (p inner) bytes() []byte {
	from, to := netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2")
	if p.ipv4 {
		from, to = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	}
	addresses := append(cmp.Or(p.from, from).AsSlice(), cmp.Or(p.to, to).AsSlice()...)
	protocol, transport := p.transport(addresses)

	ip := slices.Concat(be32(6<<28|uint32(p.class)<<20|p.label), be16(len(transport)), []byte{protocol, 64}, addresses)
	if p.ipv4 {
		flags := 0x4000
		if p.mayFragment {
			flags = 0
		}
		ip = slices.Concat([]byte{0x45, p.class}, be16(20+len(transport)), be16(int(p.id)), be16(flags), []byte{64, protocol, 0, 0}, addresses)
		be.PutUint16(ip[10:], ^sum(ip))
	}
	if ip = append(ip, transport...); p.framed {
		return frame(p.etherType(), p.vlans, ip)
	}
	return ip
}

func (p inner) transport(addresses []byte) (protocol uint8, b []byte) {
	b = slices.Concat(be16(int(p.fromPort)), be16(int(p.toPort)))
	if p.tcp {
		const dataOffset, ack = 5 << 4, 0x10
		protocol, b = unix.IPPROTO_TCP, slices.Concat(b, be32(p.sequence), be32(1), []byte{dataOffset, ack}, be16(512), be32(0), p.payload)
	} else {
		protocol, b = unix.IPPROTO_UDP, slices.Concat(b, be16(8+len(p.payload)), be16(0), p.payload)
	}
	pseudo := slices.Concat(addresses, be16(int(protocol)), be16(len(b)))
	checksum := sum(pseudo)
	if !p.unfinished {
		checksum = ^sum(append(pseudo, b...))
	}
	be.PutUint16(b[p.checksumOffset():], checksum)
	return protocol, b
}

func (p inner) checksumOffset() uint16 {
	if p.tcp {
		return 16
	}
	return 6
}

func (p inner) etherType() int {
	if p.ipv4 {
		return typeIPv4
	}
	return typeIPv6
}

// geneve returns p behind a Geneve header with no options.
func (p inner) geneve() []byte {
	if p.framed {
		return geneve(typeEthernet, p.bytes())
	}
	return geneve(p.etherType(), p.bytes())
}

// sized returns p with the payload that makes it size bytes long.
func (p inner) sized(size int) inner {
	p.payload = nil
	p.payload = pattern(size - len(p.bytes()))
	return p
}

// segments splits p as a network card would.
func (p inner) segments(size int) (segments []inner) {
	for part := range slices.Chunk(p.payload, size) {
		p.payload = part
		segments = append(segments, p)
		p.id, p.sequence = p.id+1, p.sequence+uint32(len(part))
	}
	return segments
}

// train returns p as it crosses a device when it stands for segments of this size.
func (p inner) train(size int) (virtio, []byte) {
	p.unfinished = true
	b := p.bytes()
	kind, transportLen := unix.VIRTIO_NET_HDR_GSO_UDP_L4, 8
	if p.tcp && p.ipv4 {
		kind, transportLen = unix.VIRTIO_NET_HDR_GSO_TCPV4, 20
	} else if p.tcp {
		kind, transportLen = unix.VIRTIO_NET_HDR_GSO_TCPV6, 20
	}
	headers := len(b) - len(p.payload)
	return virtio{
		Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, Kind: uint8(kind), HeaderLen: uint16(headers), SegmentSize: uint16(size),
		ChecksumStart: uint16(headers - transportLen), ChecksumOffset: p.checksumOffset(),
	}, b
}

func totalBytes(packets []inner) (total uint64) {
	for _, p := range packets {
		total += uint64(len(p.bytes()))
	}
	return total
}

func frame(etherType, vlans int, payload []byte) []byte {
	macs, tag := []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}, []byte{0x81, 0, 0, 7}
	return slices.Concat(macs, slices.Repeat(tag, vlans), be16(etherType), payload)
}

// geneve builds a Geneve packet (RFC 8926 §3.4). Its options are all critical.
func geneve(protocol int, payload []byte, options ...[]byte) []byte {
	all, flags := slices.Concat(options...), byte(0)
	if len(all) > 0 {
		flags = 0x40
	}
	return slices.Concat([]byte{byte(len(all) / 4), flags}, be16(protocol), be32(vni<<8), all, payload)
}

func tagOption(tag uint64) []byte { return be.AppendUint64([]byte{0xff, 0x36, 0x82, 2}, tag) }

// geneveWithCRC adds a last option: the CRC-32C of the base header and the payload.
func geneveWithCRC(protocol int, payload []byte, options ...[]byte) []byte {
	b := geneve(protocol, payload, append(options, []byte{0xff, 0x36, 0x81, 1, 0, 0, 0, 0})...)
	be.PutUint32(b[len(b)-len(payload)-4:], crc32.Checksum(slices.Concat(b[:8], payload), crc32.MakeTable(crc32.Castagnoli)))
	return b
}

// inVXLAN builds a VXLAN packet (RFC 7348 §5).
func inVXLAN(frame []byte) []byte { return slices.Concat(be32(0x08<<24), be32(vni<<8), frame) }

// flip returns b with some bits of one byte inverted.
func flip(b []byte, at int, bits byte) []byte {
	b = slices.Clone(b)
	b[at] ^= bits
	return b
}

// otherVNI returns a Geneve or VXLAN packet with its VNI changed to vni+1.
func otherVNI(b []byte) []byte { return flip(b, 6, 1) }

// sum is the Internet checksum (RFC 1071), before its complement is taken.
func sum(b []byte) uint16 {
	total := 0
	for i, octet := range b {
		total += int(octet) << (8 * (1 - i%2))
	}
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return uint16(total)
}

func be16(n int) []byte    { return be.AppendUint16(nil, uint16(n)) }
func be32(n uint32) []byte { return be.AppendUint32(nil, n) }
