package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// These tests check that probing leaves a path to its users. The benchmark has the exact figures.

func requireWithinBudget(t *testing.T, usage lab.Usage, share float64) {
	t.Helper()
	t.Logf("%.1f kbit/s of control traffic beside %.1f of data", usage.Control, usage.Data)
	if usage.Control == 0 || usage.Data == 0 || usage.Control > usage.Budget(share) {
		t.Errorf("want both, and at most %.1f kbit/s of control traffic", usage.Budget(share))
	}
}

func TestCallOnACleanPathIsProbedWithinTheBudget(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	meter := net.NewMeter(lab.Control())
	net.StartZeroPair()

	net.StartBothWays(lab.Call)
	time.Sleep(lab.StartUp)

	requireWithinBudget(t, meter.Measure(30*time.Second), lab.CleanShare)
}

func TestCallUnderLastingLossIsProbedWithinTheBudget(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	meter := net.NewMeter(lab.Control())
	net.StartZeroPair()
	call := net.StartBothWays(lab.Call)

	net.Router.Drop(lab.UDP(), lab.Percent(2)).WaitHit()
	time.Sleep(lab.LossOnset)

	requireWithinBudget(t, meter.Measure(time.Minute), lab.LossyShare)
	report := call.FromA.Stop()
	if report.Lost < report.Sent/100 {
		t.Errorf("the call hardly met the loss: %+v", report)
	}
}

// newSlowLink builds a network whose router passes kilobits a second each way.
func newSlowLink(t *testing.T, kilobits int) *network {
	t.Helper()
	net := newNetwork(t, noOffloads)
	net.Shape(kilobits, lab.SlowLinkQueue)
	return net
}

// waitShaperDrops waits until a shaper's queue has overflowed, which shows that it really bit.
func (n *network) waitShaperDrops() {
	n.t.Helper()
	lab.Wait(n.t, lab.Patience, "the shaper to drop a packet", func() bool { return n.Shaped().Dropped > 0 })
}

func TestCallOnASlowLinkLosesNothingAndMeetsNoQueue(t *testing.T) {
	t.Parallel()
	each(t, []string{zero, calculated}, func(t *testing.T, checksum string) {
		const kilobits, longestDelay = 256, 30 * time.Millisecond
		net := newSlowLink(t, kilobits)
		options := lab.Options()
		if checksum == zero {
			options = zeroEnabled
		}
		a, _ := net.StartPair(options)

		call := net.StartBothWays(lab.Call)
		time.Sleep(lab.StartUp)

		if got := call.Measure(20 * time.Second); got.Lost > 0 || got.MedianDelay > longestDelay {
			t.Errorf("the call fared badly: %+v", got)
		}
		if warnings := a.Tunnel().Warnings; len(warnings) > 0 {
			t.Errorf("a link with room to spare is blamed: %+v", warnings)
		}
		a.RequireSending(checksum)
		if !t.Failed() { // Otherwise the shaper has shown itself already.
			net.StartBothWays(lab.CallFilling(2 * kilobits))
			net.waitShaperDrops()
		}
	})
}

func TestTCPOnASlowLinkIsLevelWithVXLAN(t *testing.T) {
	t.Parallel()
	for _, kilobits := range []int{256, 512, 1000} {
		t.Run(fmt.Sprint(kilobits), func(t *testing.T) {
			t.Parallel()
			const span, leastRatio = 30 * time.Second, 0.75
			net := newSlowLink(t, kilobits)
			reference := newSlowLink(t, kilobits)
			reference.ConnectVXLAN(zero)
			a, b := net.StartPair(zeroEnabled)

			ours := lab.StartStream(a, b, b.Inner6, 0)
			theirs := lab.StartStream(reference.A, reference.B, reference.B.Inner6, 0)
			time.Sleep(lab.StartUp)

			overVXLAN := make(chan float64)
			go func() { overVXLAN <- theirs.Measure(span) }()
			got := ours.Measure(span)
			want := <-overVXLAN
			t.Logf("%.0f kbit/s, and %.0f over VXLAN", got, want)
			if got < leastRatio*want {
				t.Errorf("want at least %v of VXLAN's rate", leastRatio)
			}
			if shaped := net.Shaped(); shaped.Delayed == 0 || want == 0 || want > float64(kilobits)*1.1 {
				t.Errorf("the shapers did not set the rate: %+v", shaped)
			}
		})
	}
}

func TestRouteIntoTheTunnelDrawsOnlyKeepalives(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		// A search for a working leg takes hundreds of probes a second.
		const span, most = 4 * time.Second, 150
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		flows := lab.StartLegFlows(a, b)
		waitSent(t, flows, 3000)
		looped := a.CaptureOn(lab.Device)

		a.Run("ip", "-6", "route", "add", "default", "dev", lab.Device, "metric", "1")
		time.Sleep(span)

		probes := len(looped.Packets().Where(func(p lab.Packet) bool { return p.Dst == b.Addr && p.IsControl() }))
		t.Logf("%d probes went into the tunnel", probes)
		if probes > most {
			t.Errorf("want at most %d in %v", most, span)
		}
		net.RequireLoopStopped(a)
	})
}
