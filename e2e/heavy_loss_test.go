package e2e

import (
	"math"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// These tests check that status stays true while loss is at its worst, and when it is over.

// evenFlow is 1,000 packets a second with no gaps, in which a policer could save up for a probe.
var evenFlow = lab.FlowOptions{Interval: time.Millisecond}

// watchStatus reads the first tunnel's status for a span of time, or until check fails the test.
func watchStatus(t *testing.T, d *lab.Daemon, span time.Duration, check func(tunnel.TunnelStatus)) {
	t.Helper()
	for start := time.Now(); time.Since(start) < span && !t.Failed(); time.Sleep(250 * time.Millisecond) {
		check(d.Tunnel())
	}
}

// requireTrueStatus watches the sender of some flows through a fault that has just begun, and loses at least a share of them.
// Status must warn, and never read healthy for 10 s. Once its window holds only the fault, the loss must be true or unknown.
func requireTrueStatus(t *testing.T, d *lab.Daemon, flows *lab.Flows, leastLoss float64) {
	t.Helper()
	const settling, span, longestHealthy, longestQueue, tolerance = 20 * time.Second, 15 * time.Second, 10 * time.Second, 5 * time.Second, 0.25
	start := time.Now()
	lastUnhealthy := start
	warned := false
	var claims []float64
	watchStatus(t, d, settling+span, func(s tunnel.TunnelStatus) {
		warned = warned || len(s.Warnings) > 0
		if len(s.Warnings) > 0 || s.State != "up" {
			lastUnhealthy = time.Now()
		}
		if time.Since(lastUnhealthy) > longestHealthy {
			t.Errorf("status has read healthy for %v: %s", longestHealthy, outputOf(t, d, "status"))
		}
		if time.Since(start) > settling && s.Loss.Tx != nil {
			claims = append(claims, *s.Loss.Tx)
		}
	})

	truth := flows.SentBetween(start.Add(longestQueue), time.Now().Add(-longestQueue)).Loss()
	if !warned || truth < leastLoss {
		t.Errorf("warned %v, with a true loss of %.2f", warned, truth)
	}
	for _, claim := range claims {
		if math.Abs(claim-truth) > tolerance {
			t.Fatalf("status gave a loss of %.2f, but it was %.2f", claim, truth)
		}
	}
}

func TestPolicerThatPassesATenthGivesDataLostAndTheCarrierStays(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	flows := lab.StartFlows(a, b, b.Inner6, evenFlow)
	waitSent(t, flows, 1000)

	start := time.Now()
	net.Router.Drop(lab.From(a), lab.UDP(), lab.OverRate(100)).WaitHit()

	requireTrueStatus(t, a, flows, 0.6)
	for _, d := range []*lab.Daemon{a, b} {
		requireHistory(t, d, start, "up", func(c tunnel.Change) bool { return c.State == "up" })
	}
	requireWarning(t, a, "data_lost")
}

func TestStatusStaysTrueWhenThreeQuartersAreLost(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)
	waitSent(t, flows, 1000)

	net.Router.Drop(lab.UDP(), lab.Percent(75)).WaitHit()

	requireTrueStatus(t, a, flows, 0.7)
}

func TestStatusStaysTrueBehindAQueueOfSeconds(t *testing.T) {
	t.Parallel()
	const kilobits, queue = 512, 3 * time.Second
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair()
	net.Shape(kilobits, queue)

	start := time.Now()
	// This is over twice the link's rate, in rounds that a busy machine does not miss.
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4, Size: 1000, Interval: 30 * time.Millisecond})
	net.waitShaperDrops()

	requireTrueStatus(t, a, flows, 0.3)
	if delay := flows.SentBetween(start, time.Now()).MedianDelay; delay < queue/2 {
		t.Errorf("the queue held packets for only %v", delay)
	}
}

// requireLossForgotten wants a loss that has just ended to leave the status of tunnels that are now idle.
func requireLossForgotten(t *testing.T, daemons ...*lab.Daemon) {
	t.Helper()
	// A status that is clean at once may not have heard of the loss yet, so only the end of the time counts.
	const promised, grace = 15 * time.Second, 10 * time.Second
	time.Sleep(promised)
	none := func(loss *float64) bool { return loss == nil || *loss == 0 }
	for _, d := range daemons {
		d.WaitFor(grace, "the loss to be forgotten", func(s tunnel.TunnelStatus) bool {
			return s.State == "up" && len(s.Warnings) == 0 && none(s.Loss.Tx) && none(s.Loss.Rx)
		})
	}
}

func TestOneLostPingIsSoonForgotten(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	time.Sleep(lab.StartUp) // until the path has turned idle

	fault := net.Router.Drop(lab.From(a), lab.Data())
	if a.Ping(b.Inner6) == nil || fault.Hits() == 0 {
		t.Fatal("the ping was not lost")
	}
	fault.Remove()

	requireLossForgotten(t, a, b)
}

func TestOverloadThatEndsIsSoonForgotten(t *testing.T) {
	t.Parallel()
	const kilobits = 2000
	net := newSlowLink(t, kilobits)
	a, b := net.StartZeroPair()
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4, Size: 1000, Interval: 10 * time.Millisecond})
	net.waitShaperDrops()
	requireWarning(t, a, "data_lost")

	flows.Stop()

	requireLossForgotten(t, a, b)
}

func TestDeviceThatIsDownAtThePeerIsShownOnItsOwnTunnel(t *testing.T) {
	t.Parallel()
	each(t, []string{"quiet", "busy"}, func(t *testing.T, load string) {
		net := newNetwork(t)
		second := func(address string) lab.Option {
			return lab.AddTunnel(lab.Table{"name": "second", "vni": 2, "addresses": address})
		}
		a, b := net.StartZeroPair(lab.Only(net.A, second("fd88::1/64")), lab.Only(net.B, second("fd88::2/64")))
		farEnd := netip.MustParseAddr("fd88::2")
		b.AddAddress("lo", farEnd.String()+"/128") // so that flows to it can start while the device is down
		lab.StartFlows(a, b, b.Inner6, steadyFlows)

		b.Run("ip", "link", "set", "second", "down")
		if load == "busy" {
			lab.StartFlows(a, b, farEnd, evenFlow)
		}

		secondWarns := func() bool { return warnsAbout("peer_device_down", "VNI 2")(a.Status().Tunnels[1]) }
		lab.Wait(t, lab.Patience, "the second tunnel to warn", secondWarns)
		watchStatus(t, a, 6*time.Second, func(s tunnel.TunnelStatus) {
			if len(s.Warnings) > 0 || s.Step != "" || s.Loss.Tx != nil && *s.Loss.Tx > 0.01 || !secondWarns() {
				t.Errorf("want a warning on the second tunnel alone: %s", outputOf(t, a, "status"))
			}
		})
		if dropped := b.Status().Tunnels[1].Drops["device_write"]; load == "busy" && dropped < 1000 {
			t.Errorf("B dropped only %d packets", dropped)
		}

		b.Run("ip", "link", "set", "second", "up")
		lab.Wait(t, lab.Patience, "the warning to end", func() bool { return !secondWarns() })
	})
}

func TestSenderThatCannotKeepUpSaysSo(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(on(tunnel.DatapathSocket))
	a.Run("ip", "link", "set", lab.Device, "txqueuelen", "20")
	flows := lab.StartFlows(a, b, b.Inner6, evenFlow)

	// A daemon that is stopped for half of the time is short of CPU in the same way on every machine.
	for start := time.Now(); !warnsAbout("device_queue_full", "does not keep up")(a.Tunnel()); time.Sleep(80 * time.Millisecond) {
		if time.Since(start) > lab.Patience {
			t.Fatalf("no warning: %s", outputOf(t, a, "status"))
		}
		a.Signal(syscall.SIGSTOP)
		time.Sleep(80 * time.Millisecond)
		a.Signal(syscall.SIGCONT)
	}

	report := flows.Stop()
	if report.Lost < report.Sent/20 {
		t.Errorf("hardly anything was lost: %+v", report)
	}
	requireLossForgotten(t, a)
}
