package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func linkNames(h *lab.Host) (names []string) {
	links, _ := h.Netlink.LinkList()
	for _, l := range links {
		names = append(names, l.Attrs().Name)
	}
	return names
}

func requireUnharmed(t *testing.T, both lab.BothWays) {
	t.Helper()
	for _, flows := range []*lab.Flows{both.FromA, both.FromB} {
		if report := flows.Stop(); report.Lost+report.Duplicated+report.Damaged > 0 {
			t.Errorf("the flows suffered: %+v", report)
		}
	}
}

func TestOverlayLosesNothingToItsDaemonsLife(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.Topology{Links: lab.Wire})
	n.ConnectVXLAN(zero)
	n.A.WaitReachable(n.B.Inner6)
	linksBefore := strings.Join(linkNames(n.A), " ")
	both := n.StartBothWays(evenFlow)
	b := n.Start(n.B, lab.Overlay())
	a := n.Start(n.A, lab.Overlay())
	requireAsBefore := func() {
		t.Helper()
		lab.Wait(t, lab.Patience, "the links as they were", func() bool { return strings.Join(linkNames(n.A), " ") == linksBefore })
		capture := n.Router.Capture()
		defer capture.Stop()
		if p := capture.WaitFor("data", func(p lab.Packet) bool { return p.Src == n.A.Addr && p.DstPort == lab.VXLANPort }); p.Label != 0 {
			t.Errorf("a packet has the label %#x", p.Label)
		}
	}
	a.WaitPeerTested(b.Addr)

	since := a.Peer(b.Addr).Since
	a.Reload(lab.SetOverlay("name", "renamed"), lab.SetOverlay("peers", []string{b.Addr.String()}))
	if peer := a.Peer(b.Addr); !peer.Since.Equal(since) {
		t.Errorf("a reload disturbed the peer: %+v", peer)
	}

	a.Reload(func(c *lab.Config) { c.Overlays = nil }, lab.AddTunnel(lab.Table{"name": "other"}))
	a.Reload(lab.Overlay())
	a.WaitPeerTested(b.Addr)

	a.Stop()
	requireAsBefore()
	b.WaitPeer(a.Addr, lab.Patience, "a standard peer", func(p tunnel.OverlayPeerStatus) bool { return p.Peer == tunnel.PeerStandard })
	if peer := b.Peer(a.Addr); peer.State != "up" || len(peer.Warnings) > 0 || strings.Contains(b.Output(), "state=down") {
		t.Errorf("the peer is %+v", peer)
	}

	a.Start()
	b.WaitPeerTested(a.Addr)
	a.Kill()
	requireAsBefore()
	requireUnharmed(t, both)
}

func TestOverlayKeepsItsRemediesThroughRestarts(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.Topology{Legs: 8, Links: lab.Wire})
	// A tunnel runs beside it, and shares the private namespace.
	a, b := n.StartOverlayPair(zero, lab.Managed(), zeroEnabled, lab.AddTunnel(lab.Table{"name": "other"}))
	probe := lab.StartLegFlows(a, b)
	n.KillLeg(n.BusiestLeg(), lab.UDP())
	a.WaitPeer(b.Addr, lab.Patience, "a reroute", func(p tunnel.OverlayPeerStatus) bool { return p.Legs.Rerouted })
	n.Routers[1].DropZeroFrom(a)
	a.WaitPeer(b.Addr, lab.Patience, "a fallback", peerReason("path_drops_zero"))
	probe.WaitWhole(lab.Patience)
	probe.Stop()
	flows := lab.StartLegFlows(a, b)
	stream := lab.StartStream(a, b, b.Inner6, 2<<20)

	for _, restart := range []func(){a.Restart, func() { a.Kill(); a.Start() }} {
		flows.WaitWhole(lab.Patience)
		sent := a.Peer(b.Addr).Counters.TxPackets
		restart()
		if peer := a.Peer(b.Addr); peer.Reason != "path_drops_zero" || !peer.Legs.Rerouted || peer.Counters.TxPackets < sent/2 {
			t.Errorf("after %d packets and a restart, the peer is %+v", sent, peer)
		}
		stream.WaitMoving(lab.Patience)
	}

	must(t, stream.Stop())
	if report := flows.Stop(); report.Lost > 0 {
		t.Errorf("the flows suffered: %+v", report)
	}
	lab.Wait(t, lab.Patience, "one segmenter", func() bool { return strings.Count(strings.Join(linkNames(n.A), " "), "udptund-seg") == 1 })
}

func TestOverlayTellsADeadPathFromAStandardPeer(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a, b := n.StartOverlayPair(zero)
	both := n.StartBothWays(lab.Call)
	isDown := func(p tunnel.OverlayPeerStatus) bool { return p.State == "down" }

	fault := n.Router.Drop(lab.From(a), lab.UDP())

	a.WaitPeer(b.Addr, lab.Patience, "down", func(p tunnel.OverlayPeerStatus) bool {
		return isDown(p) && strings.Contains(p.Detail, "only the direction from here")
	})
	b.WaitPeer(a.Addr, lab.Patience, "down", isDown)
	fault.Remove()
	both.FromA.WaitWhole(lab.Patience)
	a.WaitPeerTested(b.Addr)
	b.WaitPeerTested(a.Addr)
	if strings.Contains(a.Output()+b.Output(), "peer=standard") {
		t.Error("a peer was taken for a standard one")
	}

	// Data is counted before the peer's firewall, but the keepalives have to pass that too.
	b.Nft("add table ip6 f; add chain ip6 f in { type filter hook input priority 0; }; add rule ip6 f in udp dport 4789 drop")
	a.WaitPeer(b.Addr, lab.Patience, "down", isDown)
}

func TestOverlayLeavesAStandardPeerAlone(t *testing.T) {
	t.Parallel()
	each(t, []string{"plain", "external"}, func(t *testing.T, kind string) {
		n := newNetwork(t, noOffloads)
		n.ConnectVXLAN(zero)
		if kind == "external" {
			n.B.DeleteLink(lab.Device)
			n.B.Run("ip", "link", "add", lab.Device, "up", "type", "vxlan", "dstport", "4789", "external", "udp6zerocsumrx")
		}
		n.A.Sysctl("net.ipv6.conf."+lab.Device+".disable_ipv6", "1")
		a := n.Start(n.A, lab.Overlay())
		capture := n.Router.Capture()
		delivered := n.B.OpenFrames(lab.Device)
		frame := lab.Frame(lab.TypeExperimental, make([]byte, 1400))

		a.OpenFrames(lab.Device).Send(frame)

		control := func() lab.Packets { return capture.Packets().From(a).Control() }
		lab.Wait(t, lab.Patience, "the eager requests", func() bool { return len(control()) >= 8 })
		requests := control()
		bits := 8 * len(requests[0].Raw) * (len(requests) - 1)
		if rate := float64(bits) / requests[len(requests)-1].Time.Sub(requests[0].Time).Seconds(); rate >= 2000 {
			t.Errorf("it was sent %.0f bit/s", rate)
		}
		for _, got := range delivered.Received() {
			if string(got) != string(frame) && string(got[6:12]) != string(a.Link(lab.Device).Attrs().HardwareAddr) {
				t.Errorf("its device delivered %x", got)
			}
		}
		delivered.WaitFor(frame)
		if entries := n.B.Run("bridge", "fdb", "show", "dev", lab.Device); strings.Count(entries, "\n") > 3 {
			t.Errorf("its FDB has:\n%s", entries)
		}
		if stats := n.B.Link(lab.Device).Attrs().Statistics; stats.RxErrors+stats.RxDropped > 1 { // Nothing takes the frame's EtherType.
			t.Errorf("its device counts %+v", stats)
		}
		if peer := a.Peer(n.B.Addr); peer.State != "up" || peer.Peer != tunnel.PeerStandard || len(peer.Warnings) > 0 || peer.Counters.TxPackets == 0 {
			t.Errorf("the peer is %+v", peer)
		}
		if out := a.Command("probe", lab.OverlayName, n.B.Addr.String()); !strings.Contains(out.Stdout, "standard peer") {
			t.Errorf("probe says %+v", out)
		}

		n.Router.ForgeTooBig(capture.WaitFor("the frame", func(p lab.Packet) bool { return p.Src == a.Addr && p.IsData() }), 1300)
		lab.Wait(t, lab.Patience, "the reported MTU", func() bool { return strings.Contains(a.Run("ip", "route", "get", n.B.Addr.String()), "mtu 1300") })
	})
}

func TestOverlayNamesAStandardPeerWhoseZeroIsRefused(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	n.A.AddVXLAN(n.B, lab.Device, 1, calculated, n.A.Inner6.String())
	n.B.AddVXLAN(n.A, lab.Device, 1, zero, n.B.Inner6.String())
	a := n.Start(n.A, lab.Overlay())

	n.StartBothWays(lab.Call)

	a.WaitPeer(n.B.Addr, lab.Patience, "a warning", func(p tunnel.OverlayPeerStatus) bool { return warningOf(p.Warnings, "zero_refused") != "" })
	if drops := a.Overlay().Drops; drops["zero_refused"] == 0 {
		t.Errorf("the drops are %v", drops)
	}
}

func TestOverlayCountsForAPeerThatItSendsNothing(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	n.ConnectVXLAN(zero)
	n.A.WaitReachable(n.B.Inner6)
	n.A.Run("ip", "neighbour", "replace", n.B.Inner6.String(), "dev", lab.Device, "lladdr", n.B.Link(lab.Device).Attrs().HardwareAddr.String())
	n.B.Run("tc", "qdisc", "add", "dev", lab.Device, "root", "pfifo", "limit", "0")
	a, b := n.Start(n.A, lab.Overlay()), n.Start(n.B, lab.Overlay())
	lab.StartLegFlows(a, b)
	a.WaitPeerTested(b.Addr)

	n.Router.Drop(lab.From(a), lab.PayloadAt(0, 8), lab.Percent(20))

	isAFifth := func(share *float64) bool { return share != nil && *share > 0.12 && *share < 0.28 }
	a.WaitPeer(b.Addr, 40*time.Second, "the loss", func(p tunnel.OverlayPeerStatus) bool {
		return isAFifth(p.Loss.Tx) && warningOf(p.Warnings, "data_lost") != ""
	})
	b.WaitPeer(a.Addr, lab.Patience, "the loss", func(p tunnel.OverlayPeerStatus) bool { return isAFifth(p.Loss.Rx) && p.Counters.TxPackets == 0 })
}
