package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func peerReason(reason string) func(tunnel.OverlayPeerStatus) bool {
	return func(p tunnel.OverlayPeerStatus) bool { return p.Reason == reason }
}

func warningOf(warnings []tunnel.Warning, kind string) string {
	if i := slices.IndexFunc(warnings, func(w tunnel.Warning) bool { return w.Kind == kind }); i >= 0 {
		return warnings[i].Detail
	}
	return ""
}

// waitOverlayWarning waits until the overlay warns of a kind, and returns the warning's words.
func waitOverlayWarning(t *testing.T, d *lab.Daemon, kind string) (detail string) {
	t.Helper()
	lab.Wait(t, lab.Patience, "the warning "+kind, func() bool {
		detail = warningOf(d.Overlay().Warnings, kind)
		return detail != ""
	})
	return detail
}

// requireLoggedOnce waits for the end of a warning, and requires one line about that and one about its start.
func requireLoggedOnce(t *testing.T, d *lab.Daemon, kind string) {
	t.Helper()
	d.WaitOutput("ended=" + kind)
	if log := d.Output(); strings.Count(log, "warning="+kind) != 1 || strings.Count(log, "ended="+kind) != 1 {
		t.Errorf("want one start and one end of %s in the log", kind)
	}
}

func requireOverlayTransfer(t *testing.T, from, to lab.Node, addr netip.Addr) {
	t.Helper()
	must(t, lab.Transfer(from, to, addr, 4<<20))
}

// checksumErrorsOf returns the kernel's count, which zero checksums also raise until a device takes them.
func checksumErrorsOf(d *lab.Daemon) uint64 {
	return d.SNMP6("Udp6InCsumErrors")
}

func TestOverlayLabelsAndCountsEachFlow(t *testing.T) {
	t.Parallel()
	each(t, []string{zero, calculated}, func(t *testing.T, checksum string) {
		n := newNetwork(t, lab.Topology{Links: lab.Wire})
		a, b := n.StartOverlayPair(checksum)
		capture := n.Router.Capture()
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 64, Interval: 50 * time.Millisecond})
		flows.WaitWhole(lab.Patience)
		a.Replace()
		flows.WaitWhole(lab.Patience)
		if report := flows.Stop(); report.Lost+report.Damaged+report.Duplicated > 0 {
			t.Errorf("the flows suffered: %+v", report)
		}
		capture.Stop()

		distinct := map[uint32]bool{}
		for port, labels := range flows.LabelsByFlow(capture.Packets().From(a)) {
			if len(labels) != 1 || labels[0] == 0 {
				t.Fatalf("the flow from port %d had the labels %v", port, labels)
			}
			distinct[labels[0]] = true
		}
		if len(distinct) < 62 {
			t.Errorf("64 flows had %d labels", len(distinct))
		}
		for _, p := range flows.Among(capture.Packets()) {
			if p.Zero != (checksum == zero) {
				t.Fatalf("a healthy path changed a packet's checksum")
			}
		}

		requireOverlayTransfer(t, a, b, b.Inner6)
		requireOverlayTransfer(t, b, a, a.Inner6)
		peer := a.Peer(b.Addr)
		if peer.SendChecksum != checksum || len(peer.Warnings) > 0 || peer.RTTMillis == 0 || peer.PathMTU != 1500 || peer.Local != a.Addr.String() {
			t.Errorf("the peer is %+v", peer)
		}
		// Trains leave whole and are joined again on arrival, and both ends count their segments.
		sent, arrived := b.Peer(a.Addr).Counters.TxPackets, peer.Counters.RxPackets
		if sent < 3000 || arrived < sent-50 || arrived > sent+50 {
			t.Errorf("%d packets were sent, and %d arrived", sent, arrived)
		}
		if o := a.Overlay(); !o.Active || !slices.Equal(o.Devices, []string{lab.Device}) || len(o.Warnings) > 0 {
			t.Errorf("the overlay is %+v", o)
		}
	})
}

func TestOverlayAddsChecksumsWhileThePathDropsZero(t *testing.T) {
	t.Parallel()
	for _, links := range []lab.LinkKind{lab.Veth, lab.Wire, lab.NoOffloads} {
		t.Run(links.String(), func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.Topology{Links: links})
			a, b := n.StartOverlayPair(zero)
			errorsBefore := checksumErrorsOf(b)
			flows := lab.StartLegFlows(a, b)
			flows.WaitWhole(lab.Patience)

			began := time.Now()
			fault := n.Router.DropZeroFrom(a)
			took, healed := flows.WaitHealed(began, time.Second, 3*time.Second)
			if !healed || fault.Hits() == 0 {
				t.Fatalf("not healed after %v", took)
			}
			t.Logf("healed in %v", took)
			requireOverlayTransfer(t, a, b, b.Inner6)
			must(t, a.PingSize(b.Inner6, lab.VXLANMTU))
			peer := a.Peer(b.Addr)
			if peer.Reason != "path_drops_zero" || peer.SendChecksum != calculated || peer.Counters.TxChecksumsAdded < 3000 {
				t.Errorf("the peer is %+v", peer)
			}
			if back := b.Peer(a.Addr); back.SendChecksum != zero {
				t.Errorf("the way back is %+v", back)
			}
			if checksumErrorsOf(b) != errorsBefore {
				t.Error("some added checksum was wrong")
			}

			fault.Remove()
			a.WaitPeer(b.Addr, time.Minute, "zero again", func(p tunnel.OverlayPeerStatus) bool { return p.SendChecksum == zero })
			if report := flows.Stop(); report.Reordered+report.Duplicated+report.Damaged > 0 {
				t.Errorf("the flows suffered: %+v", report)
			}
		})
	}
}

func TestOverlayAddsChecksumsForADeviceThatRefusesZero(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.Topology{Links: lab.Wire})
	n.A.AddVXLAN(n.B, lab.Device, 1, zero, n.A.Inner6.String())
	n.B.AddVXLAN(n.A, lab.Device, 1, calculated, n.B.Inner6.String())
	if n.A.Ping(n.B.Inner6) == nil {
		t.Fatal("the devices agree without udptund")
	}
	a, b := n.Start(n.A, lab.Overlay()), n.Start(n.B, lab.Overlay())

	a.WaitReachable(b.Inner6)

	requireOverlayTransfer(t, a, b, b.Inner6)
	if peer := a.Peer(b.Addr); peer.Reason != "peer_refuses" || peer.SendChecksum != calculated {
		t.Errorf("the peer is %+v", peer)
	}

	// Devices come and go under a running daemon.
	b.DeleteLink(lab.Device)
	a.WaitPeer(b.Addr, lab.Patience, "a warning", func(p tunnel.OverlayPeerStatus) bool { return warningOf(p.Warnings, "peer_device_down") != "" })
	b.AddVXLAN(n.A, lab.Device, 1, zero, n.B.Inner6.String())
	a.WaitPeer(b.Addr, lab.Patience, "zero", func(p tunnel.OverlayPeerStatus) bool { return p.Reason == "validated" && len(p.Warnings) == 0 })
}

func TestOverlayMovesFlowsOffADeadLeg(t *testing.T) {
	t.Parallel()
	for _, fault := range lab.LegFaults {
		if !slices.Contains([]string{"dead", "ports-only", "drops-zero"}, fault.Name) {
			continue
		}
		for _, checksum := range []string{zero, calculated} {
			if fault.Name != "ports-only" && checksum == calculated {
				continue
			}
			t.Run(fault.Name+"/"+checksum, func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.Topology{Legs: 8, Links: lab.Wire})
				fault.Prepare(n.Network)
				a, b := n.StartOverlayPair(checksum)
				errorsBefore := checksumErrorsOf(b)
				flows := lab.StartLegFlows(a, b)
				flows.WaitWhole(lab.Patience)
				leg := n.BusiestLeg()

				began := time.Now()
				fault.Start(n.Network, leg)

				took, healed := flows.WaitHealed(began, time.Second, 2*fault.Promise)
				if !healed {
					t.Fatalf("not healed after %v", took)
				}
				t.Logf("healed in %v", took)
				a.WaitPeer(b.Addr, lab.Patience, "a reroute", func(p tunnel.OverlayPeerStatus) bool {
					return p.Legs.Rerouted && warningOf(p.Warnings, "legs_failing") != ""
				})
				// A new source port must keep each kind of checksum right: finished, left to the link, and a train's.
				must(t, a.Ping(b.Inner6))
				requireOverlayTransfer(t, a, b, b.Inner6)
				if checksumErrorsOf(b) != errorsBefore {
					t.Error("some checksum was wrong")
				}
			})
		}
	}
}

func TestOverlayGivesFramesThatAreNotIPAChecksum(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, noOffloads)
	n.ConnectVXLAN(zero)
	a := n.Start(n.A, lab.Overlay()) // The peer has no udptund.
	capture := n.Router.Capture()
	near, far := a.OpenFrames(lab.Device), n.B.OpenFrames(lab.Device)
	ip := lab.Packet{Src: a.Inner6, Dst: n.B.Inner6, SrcPort: 9, DstPort: 9, Payload: []byte("tagged")}.Bytes()

	for _, c := range []struct {
		frame []byte
		zero  bool
	}{
		{lab.Frame(lab.TypeExperimental, []byte("an odd length")), false},
		{lab.Frame(lab.TypeExperimental, make([]byte, 1400), 7), false},
		{lab.Frame(lab.TypeIPv6, make([]byte, 60)), false},
		{lab.Frame(lab.TypeIPv6, ip, 7, 8), true},
	} {
		near.Send(c.frame)
		far.WaitFor(c.frame)
		outer := capture.WaitFor("the frame", func(p lab.Packet) bool { return strings.HasSuffix(string(p.Payload), string(c.frame)) })
		if outer.Zero != c.zero || outer.Label == 0 {
			t.Errorf("the frame %x had the checksum %#x and the label %#x", c.frame[:20], outer.Checksum, outer.Label)
		}
	}
}

func TestOverlayCrossesASilentBlackHole(t *testing.T) {
	t.Parallel()
	each(t, []string{"routed", "bridged"}, func(t *testing.T, how string) {
		n := newNetwork(t, lab.Topology{Links: lab.Wire})
		a, b := n.StartOverlayPair(zero)
		var from, to lab.Node = a, b
		addr := b.Inner6
		if how == "bridged" {
			near, far := n.BridgeVXLAN()
			from, to, addr = near, far, far.Inner4
		}
		hole := n.Router.Drop(lab.LongerThan(1400))

		began := time.Now()
		requireOverlayTransfer(t, from, to, addr)

		t.Logf("TCP crossed in %v", time.Since(began))
		peer := a.Peer(b.Addr)
		if hole.Hits() == 0 || peer.PathMTU != 1400 || !strings.Contains(warningOf(peer.Warnings, "path_mtu"), lab.Device) {
			t.Errorf("the peer is %+v", peer)
		}

		hole.Remove()
		a.WaitPeer(b.Addr, time.Minute, "the full MTU", func(p tunnel.OverlayPeerStatus) bool { return p.PathMTU == 1500 })
		if route := a.Run("ip", "route", "get", b.Addr.String()); strings.Contains(route, "mtu") {
			t.Errorf("the kernel still keeps to the narrow MTU: %s", route)
		}
		requireLoggedOnce(t, a, "path_mtu")
	})
}

func TestOverlayPassesTooBigOnlyOnceProbesAgree(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.Topology{Links: lab.Wire})
	a, b := n.StartOverlayPair(zero)
	capture := n.Router.Capture()
	must(t, a.PingSize(b.Inner6, lab.VXLANMTU))
	quoted := capture.WaitFor("large data", func(p lab.Packet) bool { return p.Src == a.Addr && len(p.Raw) == 1500 && p.Payload[0] != 0 })

	n.Router.ForgeTooBig(quoted, 1280)

	a.WaitPeer(b.Addr, lab.Patience, "the report", func(p tunnel.OverlayPeerStatus) bool { return p.ICMP.Accepted > 0 })
	must(t, a.PingSize(b.Inner6, lab.VXLANMTU))

	n.SetPathMTU(1420)
	requireOverlayTransfer(t, a, b, b.Inner6)
	if route := a.Run("ip", "route", "get", b.Addr.String()); !strings.Contains(route, "mtu 1420") {
		t.Errorf("the route is %s", route)
	}

	// Without the daemon, the same forgery bites.
	a.Stop()
	n.Router.ForgeTooBig(quoted, 1280)
	lab.Wait(t, lab.Patience, "the forged MTU", func() bool { return strings.Contains(a.Run("ip", "route", "get", b.Addr.String()), "mtu 1280") })
}

func TestOverlayProbesOnePeer(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.Topology{Routers: 2, Links: lab.NoOffloads})
	a, b := n.StartOverlayPair(zero)
	if out := a.Command("probe", lab.OverlayName, b.Addr.String()); out.ExitCode != 0 || !strings.Contains(out.Stdout, "healthy") {
		t.Errorf("probe says %+v", out)
	}

	n.Routers[1].DropZeroFrom(a)

	if out := a.Command("probe", lab.OverlayName, b.Addr.String()); !strings.Contains(strings.Join(strings.Fields(out.Stdout), " "), "zero-checksum datagrams are dropped") {
		t.Errorf("probe says %+v", out)
	}
}

func TestOverlayAddsChecksumsOnAPathThatCorrupts(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, noOffloads)
	a, b := n.StartOverlayPair(zero)
	lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 8, Size: 1000, Interval: 10 * time.Millisecond})

	n.Router.Corrupt(600, 1, lab.From(a), lab.ZeroChecksum())

	a.WaitPeer(b.Addr, lab.Patience, "a fallback", peerReason("path_corrupts"))
	requireOverlayTransfer(t, a, b, b.Inner6)
}

func TestOverlayTakesNoRemedyOnAPathThatIsOnlyFullAndLossy(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.Topology{Legs: 4, Links: lab.Wire})
	a, b := n.StartOverlayPair(zero)
	n.Shape(2000, lab.SlowLinkQueue)
	loss := n.Router.Drop(lab.UDP(), lab.Percent(3))

	stream := lab.StartStream(a, b, b.Inner6, 0)
	lab.Wait(t, 2*time.Minute, "two mebibytes", func() bool { return stream.Received() > 2<<20 })

	peer := a.Peer(b.Addr)
	if loss.Hits() == 0 || n.Shaped().Delayed == 0 {
		t.Fatal("the path was neither lossy nor full")
	}
	if peer.State != "up" || peer.SendChecksum != zero || peer.Legs.Reroutes > 0 || peer.PathMTU != 1500 || peer.Step != "" {
		t.Errorf("the peer is %+v", peer)
	}
}

// The programs read the usual packets in one way, and all others in another.
func TestOverlayLabelsAFlowAlikeWithAndWithoutTags(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, noOffloads)
	n.ConnectVXLAN(zero)
	a := n.Start(n.A, lab.Overlay())
	capture := n.Router.Capture()
	device := a.OpenFrames(lab.Device)
	labelOf := func(frame []byte) uint32 {
		device.Send(frame)
		return capture.WaitFor("the frame", func(p lab.Packet) bool { return strings.HasSuffix(string(p.Payload), string(frame)) }).Label
	}

	labels := map[uint32]bool{}
	for etherType, ends := range map[uint16][2]netip.Addr{lab.TypeIPv4: {a.Inner4, n.B.Inner4}, lab.TypeIPv6: {a.Inner6, n.B.Inner6}} {
		for port := range uint16(4) {
			ip := lab.Packet{Src: ends[0], Dst: ends[1], SrcPort: 1000 + port, DstPort: 9, Payload: []byte("flow")}.Bytes()
			plain, tagged := labelOf(lab.Frame(etherType, ip)), labelOf(lab.Frame(etherType, ip, 7))
			if plain != tagged {
				t.Errorf("one flow had the labels %#x and %#x", plain, tagged)
			}
			labels[plain] = true
		}
	}
	if len(labels) < 7 {
		t.Errorf("8 flows had %d labels", len(labels))
	}
}
