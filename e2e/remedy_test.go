package e2e

import (
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// These tests check that a fault which resembles another gets its own remedy, or none.

func TestFaultIsCuredWhileThePeerDropsAnUnknownVNI(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.A, lab.AddTunnel(lab.Table{"name": "stray", "vni": 2, "addresses": "fd88::1/64"})))
	// B has the address, so that flows to it can start, but no tunnel for them.
	stray := netip.MustParseAddr("fd88::2")
	b.AddAddress("lo", stray.String()+"/128")
	flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)
	lab.StartFlows(a, b, stray, lab.FlowOptions{Interval: 24 * time.Millisecond}) // 4% of the path's packets
	b.WaitDrops("unknown_vni", 100)

	start := time.Now()
	net.Router.Drop(lab.From(a), lab.Data(), lab.ZeroChecksum()).WaitHit()

	requireHealed(t, flows, start, 2*time.Second, slack*3*time.Second)
	a.WaitFor(lab.Patience, "the step", func(s tunnel.TunnelStatus) bool { return s.Step == "checksummed" })
}

func TestPolicerOfEachSourcePortIsCalledCongestion(t *testing.T) {
	t.Parallel()
	const span, mostReroutes = 40 * time.Second, 5
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	a.WaitFor(lab.Patience, "several source ports", func(s tunnel.TunnelStatus) bool { return s.Legs.SourcePorts > 1 })
	net.Router.Nft(`table ip6 police {
		set ports { type inet_service; flags dynamic; }
		chain forward { type filter hook forward priority 0; iifname "to-a" add @ports { udp sport limit rate over 300/second burst 30 packets } drop; }
	}`)

	light := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 32, Interval: 100 * time.Millisecond})
	busy := lab.StartFlows(a, b, b.Inner6, evenFlow)
	time.Sleep(span)

	if report := busy.Report(); report.Lost < report.Sent/4 {
		t.Errorf("the policer hardly bit: %+v", report)
	}
	reroutes := a.Tunnel().Legs.Reroutes
	t.Logf("%d reroutes; the light flows: %+v", reroutes, light.Report())
	if reroutes > mostReroutes {
		t.Fatalf("want at most %d reroutes in %v", mostReroutes, span)
	}
	a.WaitFor(lab.Patience, "congestion to be named", warnsAbout("data_lost", "congest"))
}

func TestFlowsLeaveALegThatLosesMostlyLargePackets(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, lab.Topology{Legs: 8, Links: lab.NoOffloads})
	a, b := net.StartZeroPair()
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 64, Size: 1200, Interval: 64 * time.Millisecond})
	waitSent(t, flows, 2000)
	leg := net.BusiestLeg()
	start := time.Now()

	// Together these lose 30% of the large packets.
	ofAll := net.KillLeg(leg, lab.UDP(), lab.Percent(3))
	ofLarge := net.KillLeg(leg, lab.UDP(), lab.LongerThan(1000), lab.Percent(28))
	ofAll.WaitHit()
	ofLarge.WaitHit()

	requireHealed(t, flows, start, 3*time.Second, 30*time.Second)
	if s := a.Tunnel(); !s.Legs.Rerouted || s.PathMTU != 1500 || s.Step != "" {
		t.Errorf("want the flows moved, and nothing else: %+v", s)
	}
}

func TestPauseOfThePeersDaemonChangesNothing(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	waitSettled(tunnel.DatapathKernel, a, b)
	flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)
	waitSent(t, flows, 2000)
	// Trials leave no history, so they are seen by the way in which data is sent.
	bySocket := func() uint64 { c := a.Tunnel().Counters; return c.TxPackets - c.KernelTxPackets }
	checksummed := net.Router.Count(lab.From(a), lab.Data(), lab.Checksummed())
	fromB := net.Router.Count(lab.From(b), lab.Control())
	start := time.Now()
	socketBefore := bySocket()

	for range 3 {
		b.Signal(syscall.SIGSTOP)
		waitSent(t, flows, 200) // The signal takes effect.
		spoken := fromB.Hits()
		waitSent(t, flows, 800)
		if fromB.Hits() > spoken {
			t.Error("B's daemon was not paused")
		}
		b.Signal(syscall.SIGCONT)
		waitSent(t, flows, 3000)
	}

	// The host's own multicast may go by socket, but the shortest trial takes 50 packets.
	if stepped := bySocket() - socketBefore; stepped > 10 || checksummed.Hits() > 0 {
		t.Errorf("steps were tried: %d packets went by socket, and %d with checksums", stepped, checksummed.Hits())
	}
	s := a.Tunnel()
	report := flows.Stop()
	if report.Lost > 0 || len(s.Warnings) > 0 || s.Legs.Reroutes > 0 {
		t.Errorf("%+v: %+v", report, s)
	}
	requireUnchangedSince(t, start, a)
}
