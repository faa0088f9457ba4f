package detect_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/stepdown"
)

const socket, unsegmented, checksummed = stepdown.Socket, stepdown.Unsegmented, stepdown.Checksummed

// awaitStep returns the time from now to the last lost packet.
func (p *path) awaitStep(want stepdown.Steps) time.Duration {
	start := p.Now()
	p.Await(time.Minute, "a step to be kept", func() bool { return p.verdict().Steps != 0 && !p.verdict().Trying })
	if got := p.verdict().Steps; got != want {
		p.Fatalf("kept %q, want %q", got, want)
	}
	return p.lastLoss.Sub(start)
}

func TestTheStepThatCuresIsKept(t *testing.T) {
	for _, c := range []struct {
		zero bool
		cure stepdown.Steps
	}{{true, socket}, {true, checksummed}, {true, socket | unsegmented | checksummed}, {false, socket}, {false, socket | unsegmented}} {
		for _, pattern := range patterns {
			t.Run(fmt.Sprint(c.cure, "/", pattern.name), func(t *testing.T) {
				simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, setup{idle: true, noZero: !c.zero})
					p.start(pattern)
					p.out = unless(c.cure, 1)
					took := p.awaitStep(c.cure)
					if took > pattern.cure {
						p.Fatalf("cured after %v", took)
					}
					return took
				})
			})
		}
	}
}

// On a TAP, frames that are not IP always go by socket.
func TestFramesBySocketDoNotHideAFaultOfTheKernelPath(t *testing.T) {
	for _, pattern := range patterns {
		t.Run(pattern.name, func(t *testing.T) {
			simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true})
				p.start(pattern)
				p.Drift(pattern.gap)
				p.Every(2*pattern.gap, func() { p.sent.Packets, p.counts.Arrived = p.sent.Packets+1, p.counts.Arrived+1 })
				p.out = unless(socket, 1)
				took := p.awaitStep(socket)
				if took > pattern.cure {
					p.Fatalf("cured after %v", took)
				}
				return took
			})
		})
	}
}

func TestPartialFaultIsCured(t *testing.T) {
	for _, share := range []float64{0.25, 0.5} {
		simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
			p := newPath(w, setup{idle: true})
			p.start(busy)
			p.out = unless(socket, share)
			took := p.awaitStep(socket)
			if took > 3*time.Second {
				p.Fatalf("a loss of %v was cured after %v", share, took)
			}
			return took
		})
	}
}

func TestFaultIsCuredOnALossyPath(t *testing.T) {
	simpath.Each(t, 30, simpath.Lossy, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(steady)
		p.out = unless(socket, 1)
		return p.Await(15*time.Second, "the step", func() bool { return p.verdict().Steps.Has(socket) && !p.verdict().Trying })
	})
}

func TestTCPThatBacksOffIsCured(t *testing.T) {
	simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.out = unless(checksummed, 1)
		p.send(10)
		for timeout := 200 * ms; p.lastLoss.Equal(p.Now()); timeout *= 2 {
			p.Pass(timeout)
			if p.send(1); timeout > 10*time.Second {
				p.Fatalf("the connection is still dark")
			}
		}
		p.Every(steady.gap, func() { p.send(1) })
		return p.awaitStep(checksummed)
	})
}

func TestFaultThatNoStepCuresIsNamed(t *testing.T) {
	for _, pattern := range patterns {
		t.Run(pattern.name, func(t *testing.T) {
			simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true})
				p.start(pattern)
				p.out = unless(0, 1)
				took := p.Await(pattern.warns, "the warning", func() bool { return p.verdict().Cause == stepdown.DataOnly })
				p.Keep(time.Minute, "the warning stands", func() bool { return p.verdict().Lost && p.steps == 0 })
				if p.trials > 3 {
					p.Fatalf("%d rounds of trials in a minute", p.trials)
				}
				p.out = nil
				p.Await(6*time.Second, "the end of the warning", func() bool { return !p.verdict().Lost })
				return took
			})
		})
	}
}

func TestRetriesAreBriefAndEverRarerAndAMendedPathReturns(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		w.Delay += time.Duration(w.Rand.IntN(150)) * ms
		p := newPath(w, setup{idle: true})
		p.start(steady)
		p.out = unless(socket, 1)
		p.awaitStep(socket)
		var gap time.Duration
		for range 5 {
			before := p.lost
			waited := p.Await(time.Minute, "a retry", func() bool { return p.verdict().Trying })
			p.Pass(2 * time.Second)
			if cost := time.Duration(p.lost-before) * steady.gap; waited <= gap || cost > 100*ms || p.verdict().Steps != socket {
				p.Fatalf("a retry came after %v, then %v, cost %v and left %+v", gap, waited, cost, p.verdict())
			}
			gap = waited
		}
		p.out = nil
		return p.Await(time.Minute, "the return", func() bool { return p.verdict() == stepdown.Verdict{} })
	})
}

func TestIdlePathReturns(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.out = unless(socket, 1)
		for p.steps == 0 {
			p.send(1)
			p.Pass(steady.gap)
		}
		p.Pass(time.Second)
		return p.Await(time.Minute, "the return", func() bool { return p.verdict() == stepdown.Verdict{} })
	})
}

// requireNoStep runs for a minute. Any warning must give one of the causes, or none yet.
func (p *path) requireNoStep(causes ...stepdown.Cause) time.Duration {
	return p.Keep(time.Minute, fmt.Sprintf("no step is kept, and the cause is among %v", causes), func() bool {
		blamed := p.verdict().Cause
		for _, cause := range causes {
			if blamed == cause {
				blamed = stepdown.Unknown
			}
		}
		return p.steps == 0 && blamed == stepdown.Unknown
	})
}

func TestRandomLossTakesNoStep(t *testing.T) {
	for _, share := range []float64{0.01, 0.1, 0.3} {
		for _, pattern := range patterns {
			t.Run(fmt.Sprint(share, "/", pattern.name), func(t *testing.T) {
				simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, setup{idle: true})
					p.start(pattern)
					w.Loss = share
					return p.requireNoStep(stepdown.Path)
				})
			})
		}
	}
}

func TestDelayAndReorderingAreNoLoss(t *testing.T) {
	reordering := func(*rand.Rand) simpath.Impairment { return simpath.Impairment{Delay: 50 * ms, Jitter: 100 * ms} }
	for _, pattern := range patterns {
		t.Run(pattern.name, func(t *testing.T) {
			simpath.Each(t, 20, reordering, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true})
				p.start(pattern)
				return p.Keep(time.Minute, "all is well", func() bool { return p.verdict() == stepdown.Verdict{} })
			})
		})
	}
}

func TestFullQueueThatSparesProbesIsCongestion(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(steady)
		p.out = p.inSeries(unless(0, 0.8), func(datagram) (float64, time.Duration) { return 0, 20 * ms })
		p.requireNoStep(stepdown.Congestion)
		if v := p.verdict(); v.Cause != stepdown.Congestion || p.trials > 0 {
			p.Fatalf("%+v after %d trials", v, p.trials)
		}
		return 0
	})
}

func TestStepThatOnlySendsLessIntoAPolicerIsNotKept(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(traffic{gap: ms, train: 10, size: 200})
		p.out, p.socketShare = unless(socket, 0.7), 0.3
		return p.requireNoStep(stepdown.DataOnly)
	})
}

func TestLossThatThePeerOwnsUpToIsNotOursToCure(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(trains)
		p.peerDrops = 0.5
		p.requireNoStep(stepdown.Receiver)
		if v := p.verdict(); v.Cause != stepdown.Receiver || p.trials > 0 {
			p.Fatalf("%+v after %d trials", v, p.trials)
		}
		return 0
	})
}

func TestFailingLegTakesNoStep(t *testing.T) {
	for _, reportOnly := range []bool{false, true} {
		simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
			p := newPath(w, setup{reportOnly: reportOnly, legs: 4})
			killLeg(p)
			p.Keep(8*time.Second, "no trial starts", func() bool { return p.trials == 0 })
			if v := p.verdict(); v.Lost != reportOnly || reportOnly && v.Cause != stepdown.Legs {
				p.Fatalf("%+v", v)
			}
			return 0
		})
	}
}

func TestPeersOwnDropsDoNotHideAFault(t *testing.T) {
	for _, pattern := range []traffic{steady, large} {
		simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
			p := newPath(w, setup{idle: true})
			p.start(pattern)
			p.Every(25*pattern.gap, func() { p.sent.Packets, p.counts.Dropped = p.sent.Packets+1, p.counts.Dropped+1 })
			p.Pass(5 * time.Second)
			p.out = unless(socket, 1)
			took := p.awaitStep(socket)
			if took > 3*time.Second {
				p.Fatalf("cured after %v", took)
			}
			return took
		})
	}
}

func TestBurstsOfLossKeepNoStepAndBlameNoFilter(t *testing.T) {
	for _, longest := range []time.Duration{20 * ms, 100 * ms, 500 * ms} {
		for _, pattern := range []traffic{call, busy, trains} {
			t.Run(fmt.Sprint(longest, "/", pattern.name), func(t *testing.T) {
				simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, setup{idle: true})
					p.start(pattern)
					p.out = p.bursts(20*ms, longest, between(w.Rand, 0.05, 0.4))
					if p.requireNoStep(stepdown.Path); p.lost < p.data/50 {
						p.Fatalf("only %d packets of %d were lost", p.lost, p.data)
					}
					return 0
				})
			})
		}
	}
}

func TestPausedPeerIsNoFault(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		p.Every(5*time.Second, func() { p.pausedUntil = p.Now().Add(time.Second) })
		p.answers.SetBurst(2000)
		return p.Keep(20*time.Second, "all is well", func() bool { return p.trials == 0 && !p.verdict().Lost && p.quiet() && p.sendsZero() })
	})
}

func TestEndThatOnlyReceivesStaysUpBehindAPolicer(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{bothEnds: true, idle: true})
		p.start(busy)
		p.out = p.policer(100, 5)
		return p.Keep(time.Minute, "both ends are up", func() bool { return p.up() && p.far.up() })
	})
}

func TestWorstPathsAreNeverHealthy(t *testing.T) {
	for name, fault := range map[string]func(*path){
		"a tenth passes":    func(p *path) { p.out = p.policer(0.1/p.traffic.gap.Seconds(), 5) },
		"75% lost each way": evenLoss(0.75),
		"a queue of seconds": func(p *path) {
			p.out = p.link(float64(headers+p.traffic.size)/p.traffic.gap.Seconds()/2, 4*time.Second)
		},
	} {
		for _, pattern := range []traffic{call, busy} {
			t.Run(name+"/"+pattern.name, func(t *testing.T) {
				simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, setup{idle: true})
					p.start(pattern)
					fault(p)
					p.Pass(8 * time.Second)
					var wasDown time.Time
					p.Keep(40*time.Second, "a warning, with a loss that is true or unknown", func() bool {
						// A call earns too few probes to be sure of keeping such a path up.
						if !p.up() {
							wasDown = p.Now()
							return pattern == call
						}
						share, known := p.Counts.Share(p.Now())
						return p.Now().Sub(wasDown) < 2*time.Second || !p.healthy() && (share > 0.2 || !known || p.Counts.Unanswered(p.Now()))
					})
					p.out, p.back = nil, nil
					p.setTraffic(silence)
					return p.Await(15*time.Second, "the end of the warning", p.healthy)
				})
			})
		}
	}
}

func TestLossThatEndsByItselfDuringATrialKeepsNoStep(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.start(steady)
		p.out = unless(0, 0.5)
		p.Await(5*time.Second, "a trial", func() bool { return p.verdict().Trying })
		p.out = nil
		return p.requireNoStep()
	})
}
