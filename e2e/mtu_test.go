package e2e

import (
	"fmt"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const (
	// tunOverhead is the outer IPv6, UDP and Geneve headers.
	tunOverhead = 56
	// modestRate keeps a stream's packets full-size without loading the machine.
	modestRate = 1 << 20
)

func waitPathMTU(d *lab.Daemon, limit time.Duration, mtu int) {
	d.WaitFor(limit, fmt.Sprint("a path MTU of ", mtu), func(s tunnel.TunnelStatus) bool { return s.PathMTU == mtu })
}

// requireExactTUNMTU checks the MTU in status, on the device, and by a packet of that size.
func requireExactTUNMTU(t *testing.T, a, b *lab.Daemon, pathMTU int) {
	t.Helper()
	want := pathMTU - tunOverhead
	lab.Wait(t, lab.Patience, fmt.Sprint("a device MTU of ", want), func() bool {
		return a.Link(lab.Device).Attrs().MTU == want && a.Tunnel().MTU == want
	})
	must(t, a.PingSize(b.Inner4, want))
}

func TestSilentBlackHoleIsFound(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath))
		stream := lab.StartStream(a, b, b.Inner6, modestRate)
		stream.WaitMoving(lab.Patience)

		start := time.Now()
		fault := net.Router.Drop(lab.From(a), lab.Data(), lab.LongerThan(1397))
		net.Router.Drop(lab.From(a), lab.LongerThan(1397))
		fault.WaitHit()

		waitPathMTU(a, 10*time.Second, 1397)
		stream.WaitMoving(10*time.Second - time.Since(start))
		t.Logf("TCP moved after %v", time.Since(start).Round(time.Millisecond))
		must(t, stream.Stop())
		requireExactTUNMTU(t, a, b, 1397)
		requireHistory(t, a, start, "zero checksums", func(c tunnel.Change) bool { return c.SendChecksum == zero })
		if mtu := b.Tunnel().PathMTU; mtu != 1500 {
			t.Errorf("the other direction's path MTU became %d", mtu)
		}
	})
}

func TestSilentBlackHoleIsFoundOnAnIdlePath(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair()

	net.Router.Drop(lab.LongerThan(1499))

	waitPathMTU(a, 30*time.Second, 1499)
	waitPathMTU(b, 30*time.Second, 1499)
	requireExactTUNMTU(t, a, b, 1499)
}

func TestPathMTUIsThatOfTheNarrowestLeg(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, lab.Topology{Legs: 8, Links: lab.NoOffloads})
	a, b := net.StartZeroPair()
	lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 16, Size: 1200, Interval: 50 * time.Millisecond})

	net.Router.Drop(lab.OnLeg(2), lab.LongerThan(1450))
	net.Router.Drop(lab.OnLeg(6), lab.LongerThan(1411))

	waitPathMTU(a, 30*time.Second, 1411)
	requireExactTUNMTU(t, a, b, 1411)
	lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 64, Size: 1411 - tunOverhead - 48, Interval: 50 * time.Millisecond}).WaitWhole(lab.Patience)
}

func TestJumboPathIsSearchedDownAndUp(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, lab.Topology{Links: lab.NoOffloads, MTU: 9000})
		narrow := net.Router.Drop(lab.LongerThan(1500))
		net.Router.Drop(lab.LongerThan(8765))
		a, b := net.StartZeroPair(on(datapath))

		waitPathMTU(a, lab.Patience, 1500)
		waitPathMTU(b, lab.Patience, 1500)
		requireExactTUNMTU(t, a, b, 1500)

		start := time.Now()
		narrow.Remove()

		// An idle path can pay for a full-size probe every 12 s, and the large pings have earned checks that go first.
		waitPathMTU(a, time.Minute, 8765)
		waitPathMTU(b, time.Minute, 8765)
		requireExactTUNMTU(t, a, b, 8765)
		net.RequireTransfer(a, b)
		requireHistory(t, a, start, "an MTU that fits", func(c tunnel.Change) bool { return c.PathMTU <= 8765 })
	})
}

func TestPathMTUFollowsTheLocalLink(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair()

	for _, mtu := range []int{1400, 1500} {
		a.SetMTU(lab.Uplink, mtu)

		waitPathMTU(a, lab.Patience, mtu)
		requireExactTUNMTU(t, a, b, mtu)
	}
}

func TestLeastIPv6PacketCrossesTheLeastUnderlay(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		eachMode(t, func(t *testing.T, mode tunnel.Mode) {
			net := newNetwork(t, lab.Topology{Links: lab.NoOffloads, MTU: 1280})
			a, b := net.StartZeroPair(on(datapath), lab.Set("mode", mode))
			capture := net.Router.Capture()

			must(t, a.PingSize(b.Inner6, 1280))

			fragments := capture.Packets().From(a).Where(func(p lab.Packet) bool { return p.Fragment })
			if len(fragments) != 2 || len(fragments.Checksummed()) != 1 {
				t.Errorf("want one checksummed datagram in two fragments, got %d fragments, %d with a checksum", len(fragments), len(fragments.Checksummed()))
			}
			// A packet is counted after it is sent, so its reply can come first.
			a.WaitFor(lab.Patience, "both MTUs at 1280, and a fragmented packet", func(s tunnel.TunnelStatus) bool {
				return s.MTU == 1280 && s.PathMTU == 1280 && s.Counters.TxFragmented > 0
			})
			net.RequireTransfer(a, b)
		})
	})
}

func TestTCPAdaptsToASmallerPath(t *testing.T) {
	t.Parallel()
	// adapt shrinks the path under streams that are already running at full size.
	adapt := func(t *testing.T, net *network, a, b *lab.Daemon, senders ...*lab.Host) {
		var streams []*lab.Stream
		for _, sender := range senders {
			for _, addr := range []netip.Addr{b.Inner6, b.Inner4} {
				sender.WaitReachable(addr)
				stream := lab.StartStream(sender, b, addr, modestRate/2)
				stream.WaitMoving(lab.Patience)
				streams = append(streams, stream)
			}
		}

		net.SetPathMTU(1400)

		waitPathMTU(a, lab.Patience, 1400)
		for _, stream := range streams {
			stream.WaitMoving(lab.Patience)
			must(t, stream.Stop())
		}
		a.RequireSending(zero)
	}
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		t.Run("routed TUN", func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, noOffloads)
			a, b := net.StartZeroPair(on(datapath))
			adapt(t, net, a, b, a.Host, net.AddHostBehind(a))
		})
		t.Run("bridged TAP", func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, noOffloads)
			bridged := net.AddBridgedHost(net.A, "br0")
			net.A.AddAddress("br0", net.A.Inner4.String()+"/24")
			net.A.AddAddress("br0", net.A.Inner6.String()+"/64")
			a, b := net.StartZeroPair(on(datapath), tapMode, lab.Only(net.A, lab.Set("bridge", "br0"), lab.Set("addresses", nil)))
			adapt(t, net, a, b, a.Host, bridged)
		})
	})
}

func TestOnlyTheOversizedPacketOfABatchIsRefused(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath), lab.Set("mtu", 1500))
		receiver := b.ListenUDP(b.Inner6, 7777)
		inner := a.CaptureOn(lab.Device)
		const largest = 1500 - tunOverhead - 48
		sizes := []int{100, largest, largest, largest + 1, largest, 100}

		// While the daemon is stopped, the packets gather in the device's queue.
		a.Signal(syscall.SIGSTOP)
		for _, size := range sizes {
			a.Inject(lab.Packet{Src: a.Inner6, Dst: b.Inner6, SrcPort: 7777, DstPort: 7777, Payload: make([]byte, size)})
		}
		a.Signal(syscall.SIGCONT)

		must(t, receiver.SetReadDeadline(time.Now().Add(lab.Patience)))
		buffer := make([]byte, 2000)
		for _, size := range sizes {
			if size > largest {
				continue
			}
			if n, err := receiver.Read(buffer); n != size {
				t.Fatalf("received %d bytes (%v), want %d", n, err, size)
			}
		}
		inner.WaitFor("a Packet Too Big for the sender", func(p lab.Packet) bool {
			return p.Protocol == syscall.IPPROTO_ICMPV6 && p.Payload[0] == 2 && int(p.Payload[6])<<8|int(p.Payload[7]) == 1500-tunOverhead
		})
		if drops := a.Drops("too_big"); drops != 1 {
			t.Errorf("%d drops for too_big, want 1", drops)
		}
	})
}
