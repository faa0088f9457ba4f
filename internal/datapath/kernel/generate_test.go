package kernel

import (
	"math/rand/v2"
	"slices"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

const echoID = 0x7e57

// generator makes settings and packets that lean towards the edges of the rules.
type generator struct{ *rand.Rand }

func newGenerator(seed uint64) generator { return generator{rand.New(rand.NewPCG(seed, 0))} }

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g generator) bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(g.Uint32())
	}
	return b
}

func (g generator) settings(t datapath.Identity) datapath.Entry {
	s := datapath.Entry{
		Identity: t, Up: !g.oneIn(50), Kernel: !g.oneIn(50), SendZero: !g.oneIn(3), QoS: packet.QoS{NoECN: g.oneIn(4), FixedDSCP: g.oneIn(4), DSCP: 46}, ReceiveZero: !g.oneIn(20),
		SendBySocket: g.oneIn(50), Looping: g.oneIn(50), CRCAll: g.oneIn(50), PathMTU: pick(g, 1280, 1500),
		Label: flowlabel.Policy{
			Mode:  pick(g, flowlabel.Flow, flowlabel.Addresses, flowlabel.Inherit, flowlabel.Fixed),
			Label: pick(g, 0, g.Uint32N(packet.LabelMask)),
		},
		EchoID: pick[uint16](g, 0, echoID),
	}
	for range pick(g, 1, 64, 1+g.IntN(64)) {
		s.SourcePorts = append(s.SourcePorts, pick(g, socketPorts...))
	}
	for range pick(g, 0, 0, 256, 1+g.IntN(256)) {
		s.Entropies = append(s.Entropies, g.Uint32())
	}
	if t.Format != encap.VXLAN && g.oneIn(2) {
		s.Keyed, s.SendTag, s.ReceiveTags = true, g.Uint64(), [2]uint64{g.Uint64(), g.Uint64()}
	}
	return s
}

func (g generator) transport(pathMTU int) (protocol uint8, b []byte) {
	protocol = pick[uint8](g, packet.TCP, packet.UDP, packet.ICMP, packet.ICMPv6, 33, 132, 136, uint8(g.Uint32()))
	b = g.bytes(pick(g, g.IntN(10), g.IntN(100), g.IntN(100), pathMTU-130+g.IntN(60)))
	if len(b) >= 6 && g.oneIn(2) {
		b[0] = pick[byte](g, 0, 8, 129, 136)
		be.PutUint16(b[2:], pick[uint16](g, 6081, 6082))
		be.PutUint16(b[4:], pick[uint16](g, echoID, echoID+1))
	}
	return protocol, b
}

func (g generator) ipv4(pathMTU int) []byte {
	protocol, payload := g.transport(pathMTU)
	header := g.bytes(packet.IPv4Len + 4*pick(g, 0, 0, g.IntN(11)))
	header[0], header[9] = 0x40|byte(len(header)/4), protocol
	be.PutUint16(header[2:], uint16(len(header)+len(payload)))
	be.PutUint16(header[6:], pick[uint16](g, 0, 0x4000, 0x4000, 0x2000, 0x0001))
	be.PutUint16(header[10:], pick(g, 0, 1, 0xffff, uint16(g.Uint32())))
	return append(header, payload...)
}

func (g generator) ipv6(pathMTU int) []byte {
	next, payload := g.transport(pathMTU)
	for range pick(g, 0, 0, 1, g.IntN(11)) {
		kind, units := pick[uint8](g, 0, 43, 60, 60, 44), g.IntN(3)
		extension := g.bytes(8 + 8*units)
		extension[0], extension[1] = next, byte(units)
		next, payload = kind, append(extension, payload...)
	}
	header := g.bytes(packet.IPv6Len)
	be.PutUint32(header, 6<<28|g.Uint32N(256)<<20|pick(g, 0, g.Uint32N(packet.LabelMask)))
	be.PutUint16(header[4:], uint16(len(payload)))
	header[6] = next
	if g.oneIn(3) {
		copy(header[8:], pick(g, local, local, remote).AsSlice())
		copy(header[24:], pick(g, remote, remote, local).AsSlice())
	}
	return append(header, payload...)
}

func (g generator) inner(m *datapath.Entry) []byte {
	b := pick(g, g.ipv4, g.ipv6)(m.PathMTU)
	if !m.TAP {
		return b
	}
	etherType := be.AppendUint16(nil, etherTypeOf(b))
	if g.oneIn(10) {
		etherType = pick(g, []byte{0x08, 0x06}, []byte{0x08, 0x00}, append([]byte{0x81, 0, 0, 7}, etherType...))
	}
	return slices.Concat(g.bytes(12), etherType, b)
}

// damage sometimes flips a bit in the headers, or cuts the packet short.
func (g generator) damage(b []byte) []byte {
	switch g.IntN(8) {
	case 0, 1:
		b[g.IntN(min(len(b), 128))] ^= 1 << g.IntN(8)
	case 2:
		b = b[:1+g.IntN(min(len(b), 128))]
	}
	return b
}

// udpPacket returns a small IPv4 datagram of the flow with that source port.
func udpPacket(sourcePort uint16) []byte {
	b := []byte{0x45, 0, 0, 32, 0, 0, 0x40, 0, 64, packet.UDP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2}
	be.PutUint16(b[10:], ^packet.Fold(packet.Sum(b, 0)))
	return append(be.AppendUint16(b, sourcePort), 0, 9, 0, 12, 0, 0, 'd', 'a', 't', 'a')
}

// tcpPacket returns an IPv4 segment with good checksums.
func tcpPacket(sequence uint32, payload []byte) []byte {
	ip := []byte{0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, packet.TCP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2}
	be.PutUint16(ip[2:], uint16(40+len(payload)))
	be.PutUint16(ip[10:], ^packet.Fold(packet.Sum(ip, 0)))
	tcp := slices.Concat(be.AppendUint32([]byte{0x80, 0, 0, 9}, sequence), []byte{0, 0, 0, 1, 0x50, 0x10, 1, 0, 0, 0, 0, 0}, payload)
	be.PutUint16(tcp[16:], ^packet.Fold(packet.Sum(tcp, packet.PseudoSum(ip, packet.TCP, len(tcp)))))
	return append(ip, tcp...)
}
