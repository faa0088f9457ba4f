package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func warnsAbout(kind, word string) func(tunnel.TunnelStatus) bool {
	return func(s tunnel.TunnelStatus) bool {
		return slices.ContainsFunc(s.Warnings, func(w tunnel.Warning) bool { return w.Kind == kind && strings.Contains(w.Detail, word) })
	}
}

func TestDefaultRouteThroughTheTunnelWorksWithFwmark(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), lab.Only(net.A, lab.Set("fwmark", 0x6081)))
		far := netip.MustParseAddr("fd99::1")
		b.AddAddress("lo", far.String()+"/128")
		if a.Ping(far) == nil {
			t.Fatal("the far address is reachable without the tunnel")
		}

		a.Run("sh", "-ec", recipeAt(t, "routing.md", "A default route through the tunnel").Block("sh", 1))

		must(t, lab.Transfer(a, b, far, 1<<20))
		a.RequireSending(zero)

		// The rules outlive the daemon, which must find its source address and route despite them.
		a.Restart()
		a.Run("ip", "-6", "route", "add", "default", "dev", lab.Device, "table", "6081")
		a.WaitSending(zero)
		a.WaitDatapath(datapath)
		must(t, lab.Transfer(a, b, far, 1<<20))
		if s := a.Tunnel(); s.Drops["loop"] != 0 || (s.Counters.KernelTxPackets > 0) != (datapath == tunnel.DatapathKernel) {
			t.Errorf("counters %+v, drops %v", s.Counters, s.Drops)
		}

		net.Router.Drop()
		a.WaitState("down")
		underlay := net.Router.Capture()
		if a.Ping(far) == nil || slices.ContainsFunc(underlay.Packets(), func(p lab.Packet) bool { return p.Dst == far }) {
			t.Error("with the path down, traffic left by the underlay")
		}
	})
}

// RequireLoopStopped wants A to warn of a loop, and to drop what is sent instead of passing it round.
func (n *network) RequireLoopStopped(a *lab.Daemon) {
	n.t.Helper()
	a.WaitFor(lab.Patience, "a warning of the loop that names fwmark", warnsAbout("loop", "fwmark"))
	before := a.Tunnel().Counters.TxPackets
	lab.Wait(n.t, lab.Patience, "a drop counted as loop", func() bool { return a.Ping(n.B.Inner6) != nil && a.Drops("loop") > 0 })
	if sent := a.Tunnel().Counters.TxPackets - before; sent > 200 {
		n.t.Errorf("a few pings went round as %d packets", sent)
	}
}

func TestRoutingLoopIsDroppedAndReported(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))

		a.Run("ip", "-6", "route", "add", "default", "dev", lab.Device, "metric", "1")

		net.RequireLoopStopped(a)

		a.Run("ip", "-6", "route", "del", "default", "dev", lab.Device, "metric", "1")

		a.WaitSending(zero)
		a.WaitReachable(b.Inner6)
		net.RequireTransfer(a, b)
	})
}

func TestTwoTunnelsRoutedThroughEachOtherDoNotSpin(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		// A standard peer is never found to be down, so nothing but the loop's detection can end it.
		const otherPeer = "2001:db8:b::2"
		net := newNetwork(t)
		a := net.Start(net.A, zeroEnabled, on(datapath), lab.AddTunnel(lab.Table{"name": "tun1", "remote": otherPeer}),
			lab.Set("peer", "standard"), lab.Set("force_zero_checksum", true))
		a.WaitDatapath(datapath)

		a.AddLinkRoute(net.B.Addr.String()+"/128", "tun1")
		a.AddLinkRoute(otherPeer+"/128", lab.Device)

		net.RequireLoopStopped(a)
	})
}

func TestTunnelRunsInsideAnother(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		inside := func(end *lab.Host, remote netip.Addr, address string) lab.Option {
			return lab.Only(end, lab.AddTunnel(lab.Table{"name": "tun1", "remote": remote.String(), "addresses": address}))
		}
		a, b := net.StartZeroPair(on(datapath), inside(net.A, net.B.Inner6, "fd88::1/64"), inside(net.B, net.A.Inner6, "fd88::2/64"))
		far := netip.MustParseAddr("fd88::2")
		lab.Wait(t, lab.Patience, "the inner tunnel to send zero checksums", func() bool {
			return a.TunnelNamed("tun1").SendChecksum == zero && a.Ping(far) == nil
		})

		must(t, lab.Transfer(a, b, far, 1<<20))

		if inner := a.TunnelNamed("tun1"); inner.PathMTU != a.Tunnel().MTU || a.Drops("loop") > 0 {
			t.Errorf("the inner tunnel has a path MTU of %d, and %d packets were taken for a loop", inner.PathMTU, a.Drops("loop"))
		}
	})
}

func TestOuterPacketsFollowAChangeOfRoute(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		lab.Connect(a, "eth1", net.Router, "spare", lab.Veth)
		a.AddAddress("eth1", "2001:db8:a:1::1/64")
		net.Router.AddAddress("spare", "2001:db8:a:1::fe/64")
		spare := net.Router.CaptureOn("spare")

		a.AddRoute("::/0", netip.MustParseAddr("2001:db8:a:1::fe"))
		net.Router.AddRoute(a.Addr.String()+"/128", netip.MustParseAddr("2001:db8:a:1::1"))

		lab.Wait(t, lab.Patience, "data on the new link", func() bool {
			return a.Ping(b.Inner6) == nil && len(spare.Packets().From(a).Data()) > 0
		})
		old := net.Router.CaptureOn("to-a")
		a.WaitDatapath(datapath)
		net.RequireTransfer(a, b)
		if stray := old.Packets().Data(); len(stray) > 0 {
			t.Errorf("%d packets still took the old link", len(stray))
		}
	})
}

func TestTunnelWaitsForARoute(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.A.Run("ip", "-6", "route", "del", "default")
	a := net.Start(net.A)
	b := net.Start(net.B)
	a.WaitFor(lab.Patience, "waiting for a route", waitingBecause("route"))

	a.AddRoute("::/0", net.Router.Addr)

	a.WaitState("up")
	a.WaitReachable(b.Inner6)
}
