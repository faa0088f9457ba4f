package packet_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/udptund/udptund/internal/wire/packet"
)

func ipv4(protocol layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{
		Version: 4, TTL: 64, Protocol: protocol, Flags: layers.IPv4DontFragment,
		SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2},
	}
}

func ipv6(next layers.IPProtocol) *layers.IPv6 {
	return &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: next, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("fd00::2")}
}

func ethernet(kind layers.EthernetType) *layers.Ethernet {
	return &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: kind}
}

// ports is the start of a transport header, from port 1000 to port 2000.
var ports = gopacket.Payload{0x03, 0xe8, 0x07, 0xd0, 0, 8, 0, 0}

func build(tb testing.TB, parts ...gopacket.SerializableLayer) []byte {
	tb.Helper()
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		tb.Fatal(err)
	}
	return buf.Bytes()
}

func flow(b []byte, framed bool) packet.Tuple { return packet.Parse(b, framed).Flow(b) }

func TestSumMatchesTheDefinition(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for size := range 300 {
		b := make([]byte, size+1)
		_, _ = random.Read(b[:size])
		if size%3 == 0 {
			copy(b, bytes.Repeat([]byte{0xff}, size))
		}
		want := uint64(0x12345)
		for i := 0; i < size; i += 2 {
			want += uint64(binary.BigEndian.Uint16(b[i:]))
		}
		if got := packet.Fold(packet.Sum(b[:size], 0x12345)); uint64(got)%0xffff != want%0xffff {
			t.Fatalf("%d bytes: sum %#x, want %#x", size, got, want%0xffff)
		}
	}
}

func TestFlowLooksPastTagsAndExtensionHeaders(t *testing.T) {
	plain := flow(build(t, ipv6(layers.IPProtocolUDP), ports), false)
	if !bytes.Equal(plain[32:38], []byte{0x03, 0xe8, 0x07, 0xd0, 17, 6}) {
		t.Fatalf("tuple ends in %x", plain[32:])
	}
	options := gopacket.Payload{17, 0, 1, 4, 0, 0, 0, 0}
	wrapped := build(t, ethernet(layers.EthernetTypeQinQ), &layers.Dot1Q{Type: layers.EthernetTypeDot1Q},
		&layers.Dot1Q{Type: layers.EthernetTypeIPv6}, ipv6(layers.IPProtocolIPv6Destination), options, ports)
	if got := flow(wrapped, true); got != plain {
		t.Errorf("tuple %x, want %x", got, plain)
	}
}

func TestAllFragmentsOfADatagramShareAFlow(t *testing.T) {
	first4, later4 := ipv4(layers.IPProtocolUDP), ipv4(layers.IPProtocolUDP)
	first4.Flags, later4.Flags, later4.FragOffset = layers.IPv4MoreFragments, 0, 100
	rest := gopacket.Payload("the rest")
	for name, pair := range map[string][2][]byte{
		"IPv4": {build(t, first4, ports), build(t, later4, rest)},
		"IPv6": {
			build(t, ipv6(layers.IPProtocolIPv6Fragment), gopacket.Payload{17, 0, 0, 1, 0, 0, 0, 9}, ports),
			build(t, ipv6(layers.IPProtocolIPv6Fragment), gopacket.Payload{17, 0, 3, 0, 0, 0, 0, 9}, rest),
		},
	} {
		if first, later := flow(pair[0], false), flow(pair[1], false); first != later || first[36] != packet.UDP {
			t.Errorf("%s: first %x, later %x", name, first, later)
		}
	}
}

func TestNonIPFlowIsMACsAndEtherType(t *testing.T) {
	one := flow(build(t, ethernet(0x88b6), gopacket.Payload("one")), true)
	if same := flow(build(t, ethernet(0x88b6), gopacket.Payload("two")), true); same != one {
		t.Error("the payload changed the flow")
	}
	if other := flow(build(t, ethernet(0x88b7), gopacket.Payload("one")), true); other == one {
		t.Error("the EtherType did not change the flow")
	}
}

func TestMergeECNFollowsRFC6040(t *testing.T) {
	const drop = 0xff
	// Figure 4 of the RFC, by inner and then outer codepoint.
	want := [4][4]uint8{{0, 0, 0, drop}, {1, 1, 1, 3}, {2, 1, 2, 3}, {3, 3, 3, 3}}
	for inner := range uint8(4) {
		for outer := range uint8(4) {
			v4, v6 := ipv4(layers.IPProtocolUDP), ipv6(layers.IPProtocolUDP)
			v4.TOS, v6.TrafficClass = 0xb8|inner, 0xb8|inner
			for _, b := range [][]byte{build(t, v4, ports), build(t, v6, ports)} {
				l, got := packet.Parse(b, false), uint8(drop)
				if l.MergeECN(b, 0x20|outer) {
					got = l.TrafficClass(b) ^ 0xb8
				}
				if got != want[inner][outer] {
					t.Errorf("IPv%d inner %d outer %d: got %d, want %d", l.Version, inner, outer, got, want[inner][outer])
				}
				if l.Version == 4 && packet.Fold(packet.Sum(b[:20], 0)) != 0xffff {
					t.Errorf("inner %d outer %d: bad header checksum", inner, outer)
				}
			}
		}
	}
}

func TestTooBigErrorsDecodeAndGoBackToTheSender(t *testing.T) {
	bulk := gopacket.Payload(make([]byte, 1400))
	for _, frame := range [][]byte{
		build(t, ethernet(layers.EthernetTypeDot1Q), &layers.Dot1Q{Type: layers.EthernetTypeIPv4}, ipv4(layers.IPProtocolUDP), ports, bulk),
		build(t, ethernet(layers.EthernetTypeIPv6), ipv6(layers.IPProtocolUDP), ports, bulk),
	} {
		reply := packet.Parse(frame, true).AppendTooBig(nil, frame, 1300)
		sent := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		got := gopacket.NewPacket(reply, layers.LayerTypeEthernet, gopacket.Default)
		if got.LinkLayer().LinkFlow() != sent.LinkLayer().LinkFlow().Reverse() ||
			got.NetworkLayer().NetworkFlow() != sent.NetworkLayer().NetworkFlow().Reverse() {
			t.Errorf("not addressed to the sender: %v", got)
		}
		if icmp, ok := got.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok {
			_ = icmp.SetNetworkLayerForChecksum(got.NetworkLayer())
		}
		if err, bad := got.VerifyChecksums(); err != nil || len(bad) > 0 {
			t.Errorf("checksums: %v %v", err, bad)
		}
		if mtu := binary.BigEndian.Uint16(got.NetworkLayer().LayerPayload()[6:]); mtu != 1300 {
			t.Errorf("MTU %d", mtu)
		}
	}
}

func TestNoErrorAboutErrorsOrGroups(t *testing.T) {
	group := ipv6(layers.IPProtocolUDP)
	group.DstIP = net.ParseIP("ff02::1")
	for name, b := range map[string][]byte{
		"multicast":    build(t, group, ports),
		"ICMP error":   build(t, ipv4(layers.IPProtocolICMPv4), gopacket.Payload{3, 0, 0, 0}),
		"ICMPv6 error": build(t, ipv6(layers.IPProtocolICMPv6), gopacket.Payload{1, 0, 0, 0}),
	} {
		if reply := packet.Parse(b, false).AppendTooBig(nil, b, 1300); len(reply) != 0 {
			t.Errorf("%s was answered", name)
		}
	}
}

func FuzzInnerPacket(f *testing.F) {
	f.Add(build(f, ipv4(layers.IPProtocolTCP), ports), false)
	f.Add(build(f, ipv6(layers.IPProtocolIPv6Fragment), gopacket.Payload{17, 0, 0, 1, 0, 0, 0, 9}, ports), false)
	f.Add(build(f, ethernet(layers.EthernetTypeDot1Q), &layers.Dot1Q{Type: layers.EthernetTypeIPv6}, ipv6(0), ports), true)
	f.Add([]byte{}, true)
	f.Fuzz(func(t *testing.T, input []byte, framed bool) {
		b := bytes.Clone(input)
		l := packet.Parse(b, framed)
		if l.Network > len(b) || l.Transport > len(b) {
			t.Fatalf("%+v lies outside %d bytes", l, len(b))
		}
		before, label := l.Flow(b), l.Label(b)
		l.MergeECN(b, 3)
		if packet.Parse(b, framed) != l || l.Flow(b) != before || l.Label(b) != label {
			t.Fatal("a congestion mark changed the flow")
		}
		reply := l.AppendTooBig(nil, b, 1300)
		if len(reply) > packet.MaxErrorLen || len(packet.Parse(reply, framed).AppendTooBig(nil, reply, 1300)) != 0 {
			t.Fatalf("bad error %x", reply)
		}
	})
}
