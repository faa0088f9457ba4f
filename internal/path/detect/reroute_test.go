package detect_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/keepalive"
)

func killLeg(p *path) { p.out = loses(1, onLeg(p.busyLeg())) }

// killMostLegs leaves one leg each way, which some source port reaches.
func killMostLegs(p *path) {
	p.out = loses(1, offLeg(p.busyLeg()))
	p.back = loses(1, offLeg(p.datagram(p.flows[1], false, 1).leg))
}

func killLegBothWays(p *path) {
	killLeg(p)
	p.back = loses(1, onLeg(p.datagram(1, false, 1).leg))
}

func loseAFifth(p *path) { p.out = loses(0.2, onLeg(p.busyLeg())) }

func TestHeals(t *testing.T) {
	for _, c := range []struct {
		name    string
		setup   setup
		fault   func(*path)
		failure reroute.Failure
		limit   time.Duration
	}{
		{"one leg dies", setup{}, killLeg, reroute.Dead, 1500 * ms},
		{"one leg dies, with checksums", setup{noZero: true}, killLeg, reroute.Dead, 1500 * ms},
		{"one leg dies, released peer", setup{peer: released}, killLeg, reroute.Dead, 1500 * ms},
		{"one leg dies, standard peer", setup{peer: standard}, killLeg, reroute.Dead, 1500 * ms},
		{"one leg of two dies", setup{legs: 2, fixedPort: true}, killLeg, reroute.Dead, 1500 * ms},
		{"one leg of 64 dies", setup{legs: 64}, killLeg, reroute.Dead, 10 * time.Second},
		{"one leg dies both ways", setup{}, killLegBothWays, reroute.Dead, 2 * time.Second},
		{"routers hash only ports", setup{portsOnly: true}, killLeg, reroute.Dead, 2 * time.Second},
		{"only ports, and the answers' leg dies too", setup{portsOnly: true}, killLegBothWays, reroute.Dead, 3 * time.Second},
		{"labels are off", setup{noLabels: true}, killLeg, reroute.Dead, 2 * time.Second},
		{"most legs die both ways", setup{}, killMostLegs, reroute.Dead, 3 * time.Second},
		{"most legs die both ways, released peer", setup{peer: released}, killMostLegs, reroute.Dead, 3 * time.Second},
		{"one leg loses a fifth", setup{}, loseAFifth, reroute.Lossy, 6 * time.Second},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, c.setup)
				c.fault(p)
				took := p.Await(c.limit, "whole flows", func() bool { return p.whole() || !p.started() })
				entropies := p.Steering.Entropies
				p.Keep(3*time.Second, "the verdict and the table", func() bool {
					return p.started() && slices.Equal(p.Steering.Entropies.Table, entropies.Table)
				})
				if legs := p.Legs.Legs(); legs.Failure != c.failure || legs.Moves == 0 || legs.Recovering {
					p.Fatalf("legs: %+v", legs)
				}
				return took
			})
		})
	}
}

func TestHealsOnARoughPath(t *testing.T) {
	simpath.Each(t, 20, simpath.Rough, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		killLeg(p)
		return p.Await(time.Minute, "whole flows", p.whole)
	})
}

func TestLegThatDropsZeroCostsOnlyAShortFallback(t *testing.T) {
	for _, until := range []string{"whole", "on zero"} {
		t.Run(until, func(t *testing.T) {
			simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{})
				p.out = loses(1, zerosOn(p.busyLeg()))
				took := p.Await(1500*ms, "whole flows", p.whole)
				if v := p.Keepalive.Verdict(); v.Reason != keepalive.PathDropsZero {
					p.Fatalf("verdict %+v", v)
				}
				if until == "whole" {
					return took
				}
				took += p.Await(10*time.Second-took, "zero", p.sendsZero)
				p.Keep(20*time.Second, "whole on zero", func() bool { return p.sendsZero() && p.Legs.Legs().Failure == reroute.DropsZero })
				if !p.whole() {
					p.Fatalf("flows are on the leg that drops zero")
				}
				return took
			})
		})
	}
}

func TestHealsWhenQuietFlowsResume(t *testing.T) {
	simpath.Each(t, 50, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		killLeg(p)
		for _, flow := range p.flows {
			p.sendOn(flow, 1)
		}
		// On an idle path the loss shows only at the next keepalive, up to a second later. Finding the leg may take most of another.
		return p.Await(2*time.Second, "whole flows", p.whole)
	})
}

func TestTrickleHeals(t *testing.T) {
	for _, c := range []struct {
		traffic traffic
		noise   float64
		limit   time.Duration
	}{{call, 0, 3 * time.Second}, {call, 0.02, 12 * time.Second}, {pings, 0, 12 * time.Second}} {
		t.Run(fmt.Sprint(c.traffic.name, "/", c.noise), func(t *testing.T) {
			simpath.Each(t, 50, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true})
				w.Loss = c.noise
				p.start(c.traffic)
				p.Pass(time.Minute)
				killLeg(p)
				return p.Await(c.limit, "whole flows", p.whole)
			})
		})
	}
}

func TestLegThatLosesLargePacketsIsLeft(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(large)
		leg := p.busyLeg()
		p.out = func(d datagram) (float64, time.Duration) {
			switch {
			case d.leg != leg:
				return 0, 0
			case d.size > 1000:
				return 0.3, 0
			}
			return 0.03, 0
		}
		return p.Await(15*time.Second, "whole flows", p.whole)
	})
}

func TestNarrowLegLowersTheMTUAndMovesNothing(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(large)
		leg := p.busyLeg()
		p.out = loses(1, func(d datagram) bool { return d.leg == leg && d.size > 1400 })
		took := p.Await(10*time.Second, "the MTU", func() bool { return p.MTU == 1400 || !p.quiet() })
		if !p.quiet() {
			p.Fatalf("%+v", p.Legs.Legs())
		}
		return took
	})
}

func TestSecondDeadLegMovesOnlyItsOwnFlows(t *testing.T) {
	simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		first := p.busyLeg()
		killLeg(p)
		p.Await(2*time.Second, "whole flows", p.whole)
		p.Pass(2 * time.Second)

		before, second := p.entropies(), p.busyLeg()
		p.out = loses(1, func(d datagram) bool { return d.leg == first || d.leg == second })
		took := p.Await(2*time.Second, "whole flows", p.whole)
		for i, entropy := range p.entropies() {
			if entropy != before[i] && p.legOf(before[i]) != second {
				p.Fatalf("flow %d was moved off a good leg", i)
			}
		}
		return took
	})
}

func TestMendedLegIsUsedAgain(t *testing.T) {
	for name, c := range map[string]struct {
		fault func(*path)
		then  traffic
		limit time.Duration
	}{
		"dead":       {killLeg, busy, 13 * time.Second},
		"dead, idle": {killLeg, silence, 30 * time.Second},
		"lossy":      {loseAFifth, busy, 2 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{})
				before := p.entropies()
				c.fault(p)
				p.Await(10*time.Second, "whole flows", p.whole)
				p.setTraffic(c.then)
				p.Keep(40*time.Second, "the warning", p.warns)
				if share := p.Legs.Legs().Failing; math.Abs(share-0.125) > 0.2 {
					p.Fatalf("%.2f of the entropies are said to fail", share)
				}

				p.out = nil
				p.Keep(10*time.Second, "the hold-down", p.warns)
				took := 10*time.Second + p.Await(c.limit-10*time.Second, "the table to go", p.quiet)
				if p.entropies() != before {
					p.Fatalf("the flows did not get their own entropies back")
				}
				return took
			})
		})
	}
}

func TestFlappingLegIsHeldDownEverLonger(t *testing.T) {
	simpath.Each(t, 3, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		for _, hold := range []float64{10, 20, 40, 80} {
			killLeg(p)
			p.Await(2*time.Second, "whole flows", p.whole)
			p.out = nil
			if took := p.Await(2*time.Minute, "the table to go", p.quiet).Seconds(); took < hold || took > hold*1.1+4 {
				p.Fatalf("the table went after %.1f s, want a hold-down of %v s", took, hold)
			}
		}
		return 0
	})
}

func TestLossThatFollowsAFlowIsCalledCongestion(t *testing.T) {
	for _, passed := range []float64{100, 500} {
		simpath.Each(t, 3, simpath.Calm, func(w *simpath.World) time.Duration {
			p := newPath(w, setup{idle: true})
			p.start(steady)
			p.Every(ms, func() { p.After(time.Duration(w.Rand.IntN(1e6)), func() { p.sendOn(p.flows[0], 1) }) })
			var policers [autoPorts]network
			for i := range policers {
				policers[i] = p.policer(passed, 50)
			}
			p.out = func(d datagram) (float64, time.Duration) { return policers[d.port](d) }
			congested := func() bool { return p.verdict().Cause == stepdown.Congestion && p.quiet() }
			took := p.Await(40*time.Second, "congestion", congested)
			if p.Pass(2 * time.Minute); p.Legs.Legs().Moves > 4 || p.steps > 0 || !congested() {
				p.Fatalf("%+v, %+v", p.Legs.Legs(), p.verdict())
			}
			return took
		})
	}
}

func TestReportOnlyMovesNothing(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{reportOnly: true})
		entropies := p.Steering.Entropies
		killLeg(p)
		took := p.Await(2*time.Second, "the warning", p.warns)
		if rate := p.probeRate(15 * time.Second); rate > 220 || !p.warns() || p.Legs.Legs().Moves > 0 || p.Steering.Entropies != entropies {
			p.Fatalf("%.0f probes a second; %+v; %+v", rate, p.Legs.Legs(), p.Steering.Entropies)
		}
		p.out = nil
		p.Await(15*time.Second, "the warning to go", p.quiet)
		return took
	})
}

func TestOneLegEachWayKeepsAPathUp(t *testing.T) {
	for name, s := range map[string]setup{
		"idle":        {idle: true, legs: 4},
		"report only": {reportOnly: true},
		"only ports":  {portsOnly: true},
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, s)
				killMostLegs(p)
				return p.Keep(30*time.Second, "up", p.up)
			})
		})
	}
}

func TestComesUpThoughTheTunnelPortsLegIsDead(t *testing.T) {
	simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{portsOnly: true, noStart: true})
		p.out, p.back = loses(1, onLeg(p.legOf(1))), loses(1, onLeg(p.datagram(1, false, 1).leg))
		return p.Await(2*time.Minute, "whole flows on zero", func() bool { return p.started() && p.whole() })
	})
}

func TestDeadPathGoesDownAsFastAsEver(t *testing.T) {
	simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		p.out = loses(1, everything)
		took := p.Await(3100*ms, "down", func() bool { return !p.up() || !p.quiet() })
		if rate := p.probeRate(time.Minute); rate > 2 || p.up() || !p.quiet() {
			p.Fatalf("%.1f probes a second; %+v", rate, p.Legs.Legs())
		}
		p.out = nil
		p.Await(1500*ms, "zero", p.sendsZero)
		return took
	})
}
