package socket_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

func TestSendsTheRightHeaderAndChecksum(t *testing.T) {
	tagged := frame(typeIPv6, 2, packet6)
	for name, c := range map[string]struct {
		options     []option
		inner, want []byte
		checksum    outer
		crcs        uint64
	}{
		"IPv4":                   {nil, packet4, geneve(typeIPv4, packet4), calculated, 0},
		"IPv6":                   {nil, packet6, geneve(typeIPv6, packet6), calculated, 0},
		"zero":                   {[]option{sendZero}, packet6, geneve(typeIPv6, packet6), zero, 0},
		"IP in a frame":          {[]option{tap, sendZero}, frame4, geneve(typeEthernet, frame4), zero, 0},
		"IP behind VLAN tags":    {[]option{tap, sendZero}, tagged, geneve(typeEthernet, tagged), zero, 0},
		"ARP has a CRC":          {[]option{tap, sendZero}, arp, geneveWithCRC(typeEthernet, arp), zero, 1},
		"ARP with a checksum":    {[]option{tap}, arp, geneveWithCRC(typeEthernet, arp), calculated, 0},
		"ARP to a standard peer": {[]option{tap, standard, sendZero}, arp, geneve(typeEthernet, arp), calculated, 0},
		"CRC on everything":      {[]option{crcAll, sendZero}, packet4, geneveWithCRC(typeIPv4, packet4), zero, 1},
		"key":                    {[]option{keyed}, packet6, geneve(typeIPv6, packet6, tagOption(ourTag)), calculated, 0},
		"key and CRC":            {[]option{tap, keyed, sendZero}, arp, geneveWithCRC(typeEthernet, arp, tagOption(ourTag)), zero, 1},
		"VXLAN":                  {[]option{vxlan}, frame6, inVXLAN(frame6), calculated, 0},
		"VXLAN with zero":        {[]option{vxlan, sendZero}, frame6, inVXLAN(frame6), zero, 0},
		"ARP in VXLAN":           {[]option{vxlan, sendZero}, arp, inVXLAN(arp), calculated, 0},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, c.options...)
			e.device.send(c.inner)
			e.remote.requireSent(c.checksum, c.want)
			e.requireCounters(datapath.Counters{TxPackets: 1, TxBytes: uint64(len(c.inner))})
			e.requireCRCCounts(crcCounts{sent: c.crcs})
			e.requireDrops(nil)
		})
	}
}

func TestPortThatForbidsZeroSendsChecksums(t *testing.T) {
	e := newEnd(t, sendZero)
	must(t, e.port.Sockets.SetZero(false, true))
	e.device.send(packet6)
	e.remote.requireSent(calculated, geneve(typeIPv6, packet6))
}

func TestOuterHeaderCopiesDSCPAndECN(t *testing.T) {
	for _, noECN := range []bool{false, true} {
		e := newEnd(t, func(e *datapath.Entry) { e.QoS.NoECN = noECN })
		for _, ipv4 := range []bool{false, true} {
			for _, ecn := range []uint8{notECT, ect0, ect1, ce} {
				p, want := inner{ipv4: ipv4, class: expedited | ecn}, outer{class: expedited | ecn}
				if noECN {
					want.class = expedited
				}
				e.device.send(p.bytes())
				e.remote.requireSent(want, p.geneve())
			}
		}
	}
}

func TestSendsNothingWhileThePathIsDown(t *testing.T) {
	e := newEnd(t, down)
	e.device.send(packet4)
	e.device.sendRaw(0, withVirtio(inner{tcp: true, payload: pattern(3000)}.train(1000)))
	e.requireDrops(drops{drop.PathDown: 1 + 3})

	e.set(func(e *datapath.Entry) { e.Up = true })
	e.device.send(packet6)
	e.remote.requireSent(calculated, geneve(typeIPv6, packet6))
	e.requireCounters(datapath.Counters{TxPackets: 1, TxBytes: uint64(len(packet6))})
}

func TestTunnelOutOfServiceDropsBothWays(t *testing.T) {
	e := newEnd(t)
	e.tunnel.Set(nil, socket.Attachment{})
	e.device.sendRaw(0, withVirtio(inner{tcp: true, payload: pattern(3000)}.train(1000)))
	e.remote.send(calculated, geneve(typeIPv6, packet6))
	e.requireDrops(drops{drop.PathDown: 3, drop.DeviceWrite: 1})
	e.requireNothingDelivered()
	e.requireCounters(datapath.Counters{RxDropped: 1})
}

func TestDropsWhatWouldLoop(t *testing.T) {
	t.Run("its own outer packet", func(t *testing.T) {
		e := newEnd(t)
		own := inner{from: loopback, to: loopback, toPort: e.entry.Port}
		toOtherPort := inner{from: loopback, to: loopback, toPort: e.entry.Port + 1}
		e.device.send(own.bytes(), toOtherPort.bytes())
		e.remote.requireSent(calculated, toOtherPort.geneve())
		e.requireDrops(drops{drop.Loop: 1})
		e.requireWarnings(drop.Loop)
	})
	t.Run("anything, if the route loops", func(t *testing.T) {
		e := newEnd(t, func(e *datapath.Entry) { e.Looping = true })
		e.device.send(packet4)
		e.requireDrops(drops{drop.Loop: 1})
		e.requireWarnings(drop.Loop)
	})
}

func TestMalformedPacketsDoNotHoldUpTheDevice(t *testing.T) {
	e := newEnd(t)
	e.whilePaused(func() {
		e.device.send(nil, []byte("not an IP packet"), packet6[:39], packet4)
	})
	e.remote.requireSent(calculated, geneve(typeIPv4, packet4))
	e.requireDrops(drops{drop.Malformed: 3})
}

func TestFailedSendIsCountedAndExplained(t *testing.T) {
	e := newEnd(t, crcAll, sendZero)
	closed := e.addSourcePort()
	e.set(func(e *datapath.Entry) { e.SourcePorts = []uint16{closed} })
	must(t, e.tunnel.SendError())
	e.sockets[closed].Close()

	e.device.send(packet6, packet6)
	e.requireDrops(drops{drop.SendFailed: 2})
	e.requireWarnings(drop.SendFailed)
	e.requireCounters(datapath.Counters{})
	e.requireCRCCounts(crcCounts{})
	if e.tunnel.SendError() == nil {
		t.Error("the cause of the failure was not kept")
	}
}

// entropy is what routers hash to choose among equal paths.
type entropy struct {
	label uint32
	port  uint16
}

func (e *end) entropyOf(p inner) entropy {
	e.t.Helper()
	e.device.send(p.bytes())
	d := e.remote.receive()
	return entropy{d.Label, d.Source.Port()}
}

// spread sends many flows between two hosts, checks that each keeps its entropy, and returns what they used.
func (e *end) spread(flows int) (labels map[uint32]bool, ports map[uint16]bool) {
	e.t.Helper()
	labels, ports = map[uint32]bool{}, map[uint16]bool{}
	for i := range uint16(flows) {
		first := e.entropyOf(inner{fromPort: i})
		if later := e.entropyOf(inner{fromPort: i, class: ect0, payload: pattern(9)}); later != first {
			e.t.Fatalf("flow %d moved from %+v to %+v", i, first, later)
		}
		labels[first.label], ports[first.port] = true, true
	}
	return labels, ports
}

func labelled(mode flowlabel.Mode, label uint32) option {
	return func(e *datapath.Entry) { e.Label = flowlabel.Policy{Mode: mode, Label: label} }
}

func TestFlowsSpreadOverLabelsAndSourcePorts(t *testing.T) {
	const flows = 32
	for name, c := range map[string]struct {
		option        option
		labels, ports int
		has           []uint32
	}{
		"by flow":           {labelled(flowlabel.Flow, 0), flows, 3, nil},
		"by addresses":      {labelled(flowlabel.Addresses, 0), 1, 1, nil},
		"none to inherit":   {labelled(flowlabel.Inherit, 0), flows, 3, nil},
		"fixed label":       {labelled(flowlabel.Fixed, 0x4321), 1, 3, []uint32{0x4321}},
		"no label":          {labelled(flowlabel.Fixed, 0), 1, 3, []uint32{0}},
		"allowed entropies": {func(e *datapath.Entry) { e.Entropies = []uint32{1<<20 | 7, 2<<20 | 9} }, 2, 2, []uint32{7, 9}},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, c.option)
			sources := []uint16{e.addSourcePort(), e.addSourcePort(), e.addSourcePort()}
			e.set(func(e *datapath.Entry) { e.SourcePorts = sources })
			labels, ports := e.spread(flows)
			if len(labels) != c.labels || len(ports) != c.ports || ports[e.portNumber()] {
				t.Errorf("flows used labels %v and ports %v, want %d labels and %d of %v", labels, ports, c.labels, c.ports, sources)
			}
			for _, label := range c.has {
				if !labels[label] {
					t.Errorf("label %#x is not among %v", label, labels)
				}
			}
		})
	}
}

func TestInnerLabelIsUsedOnlyIfInherited(t *testing.T) {
	p := inner{label: 0x12345}
	if got := newEnd(t, labelled(flowlabel.Inherit, 0)).entropyOf(p); got.label != p.label {
		t.Errorf("inherited label = %#x, want %#x", got.label, p.label)
	}
	if got := newEnd(t).entropyOf(p); got.label == p.label || got.label == 0 {
		t.Errorf("label = %#x, want a hash of the flow", got.label)
	}
}

// tooBigMTU returns the MTU in an ICMP error, having checked that the error is about p.
func tooBigMTU(t *testing.T, reply []byte, p inner) int {
	t.Helper()
	if p.framed {
		reply, p.framed = reply[14:], false
	}
	icmp, typeAndCode := reply[40:], []byte{2, 0}
	if p.ipv4 {
		icmp, typeAndCode = reply[20:], []byte{3, 4}
	}
	if !bytes.HasPrefix(icmp, typeAndCode) || !bytes.HasPrefix(p.bytes(), icmp[8:]) {
		t.Fatalf("the reply is not a too-big error that quotes the packet: %x", reply)
	}
	return int(be.Uint32(icmp[4:]))
}

func TestOversizePacketIsRefusedWithAnMTUThatFits(t *testing.T) {
	for name, c := range map[string]struct {
		options []option
		packet  inner
		mtu     int
	}{
		"IPv6":        {nil, inner{}, 1444},
		"IPv4":        {nil, inner{ipv4: true}, 1444},
		"key and CRC": {[]option{keyed, crcAll}, inner{}, 1424},
		"TAP":         {[]option{tap}, inner{framed: true}, 1422},
		"VXLAN":       {[]option{vxlan}, inner{framed: true, ipv4: true}, 1430},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, append(c.options, sendZero)...)
			big, fitting := c.packet.sized(1460), c.packet.sized(c.mtu)
			if c.packet.framed {
				fitting = c.packet.sized(14 + c.mtu)
			}
			e.device.send(big.bytes(), fitting.bytes())

			_, reply := e.device.receive()
			if mtu := tooBigMTU(t, reply, big); mtu != c.mtu {
				t.Errorf("MTU = %d, want %d", mtu, c.mtu)
			}
			if d := e.remote.receive(); !d.Zero || !bytes.HasSuffix(d.Payload, fitting.bytes()) {
				t.Errorf("a packet of that MTU was not sent whole: %+v", d)
			}
			e.requireDrops(drops{drop.TooBig: 1})
			e.requireExceptions(exceptions{})
		})
	}
}

func TestOneByteOverThePathMTUIsRefused(t *testing.T) {
	e := newEnd(t)
	e.device.send(inner{}.sized(1445).bytes())
	e.requireDrops(drops{drop.TooBig: 1})
}

func TestPacketThatCannotBeRefusedGoesInFragments(t *testing.T) {
	narrow := func(e *datapath.Entry) { e.PathMTU = 1280 }
	ipv4, ipv6 := inner{ipv4: true, mayFragment: true}.sized(3000), inner{}.sized(1280)
	tagged, notIP := inner{framed: true, vlans: 3}.sized(14+12+1422), frame(typeARP, 0, pattern(2000))
	for name, c := range map[string]struct {
		options     []option
		inner, want []byte
	}{
		"IPv4 without DF":        {nil, ipv4.bytes(), ipv4.geneve()},
		"IPv6 of the least MTU":  {[]option{narrow}, ipv6.bytes(), ipv6.geneve()},
		"over only by VLAN tags": {[]option{tap}, tagged.bytes(), tagged.geneve()},
		"not IP":                 {[]option{tap}, notIP, geneveWithCRC(typeEthernet, notIP)},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, append(c.options, sendZero)...)
			e.device.send(c.inner)
			// Only a checksum catches a datagram that was put together from the wrong fragments.
			e.remote.requireSent(calculated, c.want)
			e.requireExceptions(exceptions{fragmented: 1})
			e.requireCRCCounts(crcCounts{})
			e.requireNothingDelivered()
		})
	}
}

func TestTooBigErrorsAreRateLimited(t *testing.T) {
	const packets, burst, perSecond = 300, 50, 100
	e, big := newEnd(t), inner{}.sized(1460).bytes()
	replies, start := 0, time.Now()
	for sent := 10; sent <= packets; sent += 10 {
		e.device.send(slices.Repeat([][]byte{big}, 10)...)
		e.requireDrops(drops{drop.TooBig: uint64(sent)})
		replies += e.device.takeDelivered()
	}
	if most := burst + int(time.Since(start).Seconds()*perSecond) + 1; replies < burst || replies > most {
		t.Errorf("%d packets drew %d errors, want %d to %d", packets, replies, burst, most)
	}
}
