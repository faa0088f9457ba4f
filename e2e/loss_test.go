package e2e

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// steadyFlows is 1,000 packets a second.
var steadyFlows = lab.FlowOptions{Count: 10, Interval: 10 * time.Millisecond}

func hasWarning(s tunnel.TunnelStatus, kind string) bool { return warnsAbout(kind, "")(s) }

// waitSent waits until the flows have sent so many more datagrams.
func waitSent(t *testing.T, flows *lab.Flows, more int) {
	t.Helper()
	want := flows.Report().Sent + more
	lab.Wait(t, time.Minute, "more traffic", func() bool { return flows.Report().Sent >= want })
}

func TestLossIsWithinTwoPointsOfTheTruth(t *testing.T) {
	t.Parallel()
	each(t, []string{"0", "5", "30"}, func(t *testing.T, percent string) {
		eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
			var share int
			_, err := fmt.Sscan(percent, &share)
			must(t, err)
			net := newNetwork(t)
			a, b := net.StartZeroPair(on(datapath))
			net.Router.Drop(lab.From(a), lab.Percent(share))
			flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)
			waitSent(t, flows, 10_000)

			// Under heavy loss, a direction is unknown whenever several counts in a row are lost.
			var atA, atB tunnel.Loss
			lab.Wait(t, lab.Patience, "the loss to be known", func() bool {
				atA = a.Tunnel().Loss
				atB = b.Tunnel().Loss
				return atA.Tx != nil && atA.Rx != nil && atB.Tx != nil && atB.Rx != nil
			})
			report := flows.Stop()
			truth := float64(report.Lost) / float64(report.Sent)
			t.Logf("truth %.3f, sender %.3f, receiver %.3f", truth, *atA.Tx, *atB.Rx)
			if math.Abs(truth-float64(share)/100) > 0.02 || math.Abs(*atA.Tx-truth) > 0.02 || math.Abs(*atB.Rx-truth) > 0.02 || *atA.Rx+*atB.Tx > 0 {
				t.Errorf("the other direction reads %v and %v", *atA.Rx, *atB.Tx)
			}
		})
	})
}

func TestTrainsAreNoLossWhateverTheirSegments(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.B, on(tunnel.DatapathSocket)))
	// A socket gets a train whole over veth, and cannot see that its segments are short.
	a.Run("ip", "route", "add", b.Inner4.String(), "dev", lab.Device, "mtu", "1200")
	stream := lab.StartStream(a, b, b.Inner4, 4<<20)
	lab.Wait(t, lab.Patience, "five seconds of TCP", func() bool { return stream.Received() > 20<<20 })

	s := a.Tunnel()
	must(t, stream.Stop())
	if guessed := b.Tunnel().Counters.RxPackets; *s.Loss.Tx > 0.02 || s.Step != "" || len(s.Warnings) > 0 || guessed > s.Counters.TxPackets*95/100 {
		t.Errorf("loss %v, with %d packets counted at B: %+v", *s.Loss.Tx, guessed, s)
	}
}

func TestLossIsZeroAcrossARestartOfEitherEnd(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		for _, end := range []*lab.Host{net.A, net.B} {
			end.Run("ip", "tuntap", "add", lab.Device, "mode", "tun", "multi_queue")
			end.AddAddress(lab.Device, end.Inner4.String()+"/24")
		}
		a, b := net.StartZeroPair(on(datapath), func(c *lab.Config) {
			c.Tunnels[0]["addresses"] = []string{c.Local.Inner6.String() + "/64"}
		})
		flows := lab.StartFlows(a, b, b.Inner4, steadyFlows)
		for _, restarted := range []*lab.Daemon{a, b} {
			waitSent(t, flows, 1000)
			restarted.Restart()
			flows.WaitWhole(lab.Patience)
			waitSent(t, flows, 2000)
			tx := a.Tunnel().Loss.Tx
			rx := b.Tunnel().Loss.Rx
			if tx == nil || rx == nil || *tx+*rx != 0 {
				t.Fatalf("after %s's restart: %s\n%s", restarted.Name, outputOf(t, a, "status"), outputOf(t, b, "status"))
			}
		}
	})
}

func TestLossIsUnknownTowardAPeerThatDoesNotCount(t *testing.T) {
	t.Parallel()
	each(t, []string{"0.1.1", "standard"}, func(t *testing.T, peer string) {
		net := newNetwork(t)
		option := standardPeer
		if peer != "standard" {
			option = lab.Only(net.B, lab.Binary(releasedBinary(t, peer)))
		}
		a, b := net.StartPair(option, lab.Only(net.A, lab.SetDaemon("metrics_listen", metricsAddress)))
		net.RequireTransfer(a, b)

		requireText(t, outputOf(t, a, "status", "--json"), `"tx": null`, `"rx": null`)
		requireText(t, outputOf(t, a, "status"), "unknown, because the peer does not count data")
		if strings.Contains(scrapeMetrics(t, a), "loss_ratio") {
			t.Error("a metric gives a loss")
		}
	})
}

// requireNoFalseStep watches a sender for a minute. Any warning must hold one of the words.
// It returns whether there was one.
func requireNoFalseStep(t *testing.T, d *lab.Daemon, words ...string) (warned bool) {
	t.Helper()
	start := time.Now()
	for ; time.Since(start) < time.Minute; time.Sleep(250 * time.Millisecond) {
		s := d.Tunnel()
		named := slices.ContainsFunc(words, func(word string) bool { return warnsAbout("data_lost", word)(s) })
		if hasWarning(s, "legs_failing") || s.Legs.Reroutes > 0 || hasWarning(s, "data_lost") && !named && !warnsAbout("data_lost", "being examined")(s) {
			t.Fatalf("the wrong cause is blamed: %+v", s)
		}
		warned = warned || named
	}
	requireHistory(t, d, start, "no step", func(c tunnel.Change) bool { return c.Step == "" })
	return warned
}

func TestAMinuteOfRandomLossTakesNoStep(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	net.Router.Drop(lab.UDP(), lab.Percent(10))
	lab.StartFlows(a, b, b.Inner6, steadyFlows)

	if !requireNoFalseStep(t, a, "lost alike", "congested") {
		t.Error("status read as healthy")
	}
}

func TestAMinuteOfFloodPastAShaperTakesNoStep(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		limit string
		words []string
	}{
		"deep queue": {"60k", []string{"congested"}},
		// Too short a queue to show in the round trip, so only trials can tell that no step helps.
		"short queue": {"3k", []string{"congested", "rate limit"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const megabits, size = 4, 1000
			net := newNetwork(t)
			a, b := net.StartZeroPair()
			net.Router.Run("tc", "qdisc", "add", "dev", "to-b", "root", "tbf", "rate", fmt.Sprint(megabits, "mbit"), "burst", "16k", "limit", c.limit)
			start := time.Now()
			flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 16, Size: size, Interval: 8 * time.Millisecond})

			warned := requireNoFalseStep(t, a, c.words...)

			report := flows.Report()
			used := float64(report.Sent-report.Lost) * 8 * (size + 48 + 56 + 14) / time.Since(start).Seconds() / (megabits * 1e6)
			t.Logf("data had %.1f%% of the shaper's rate", 100*used)
			if !warned || used < 0.85 || report.Lost < report.Sent/2 {
				t.Errorf("warned %v: %+v", warned, report)
			}
		})
	}
}

func TestAMinuteOfAReceiverThatCannotKeepUpTakesNoStep(t *testing.T) {
	t.Parallel()
	heavy(t)
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair(lab.Only(net.B, on(tunnel.DatapathSocket), lab.SetDaemon("offloads", false), lab.Wrap("nice", "-n", "5")))
	startUDPOverload(t, a, b, 8)
	startUDPOverload(t, a, b, 8)

	if warned := requireNoFalseStep(t, a, "cannot keep up"); !warned || b.Drops("socket_overflow") == 0 {
		t.Errorf("warned %v, with %d overflows", warned, b.Drops("socket_overflow"))
	}
}
