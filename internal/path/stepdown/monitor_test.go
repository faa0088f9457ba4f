package stepdown_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/stepdown"
)

func TestTheStepThatCuresIsKept(t *testing.T) {
	for _, c := range []struct {
		zero bool
		cure stepdown.Steps
	}{{true, socket}, {true, checksummed}, {true, socket | unsegmented | checksummed}, {false, socket}, {false, socket | unsegmented}} {
		for _, pattern := range patterns {
			t.Run(fmt.Sprint(c.cure, "/", pattern.name), func(t *testing.T) {
				simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, c.zero)
					p.start(pattern)
					p.fault = unless(c.cure, 1)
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

func TestPartialFaultIsCured(t *testing.T) {
	for _, share := range []float64{0.25, 0.5} {
		simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
			p := newPath(w, true)
			p.start(traffic{gap: ms, train: 1})
			p.fault = unless(socket, share)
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
		p := newPath(w, true)
		p.start(steady)
		p.fault = unless(socket, 1)
		return p.Await(10*time.Second, "the step", func() bool { return p.verdict().Steps.Has(socket) && !p.verdict().Trying })
	})
}

func TestTCPThatBacksOffIsCured(t *testing.T) {
	simpath.Each(t, 30, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.fault = unless(checksummed, 1)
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
				p := newPath(w, true)
				p.start(pattern)
				p.fault = unless(0, 1)
				took := p.Await(pattern.warns, "the warning", func() bool { return p.verdict().Cause == stepdown.DataOnly })
				p.Keep(time.Minute, "the warning stands", func() bool { return p.verdict().Lost && p.steps == 0 })
				if p.trials > 3 {
					p.Fatalf("%d rounds of trials in a minute", p.trials)
				}
				p.fault = nil
				p.Await(4*time.Second, "the end of the warning", func() bool { return !p.verdict().Lost })
				return took
			})
		})
	}
}

func TestRetriesAreBriefAndEverRarerAndAMendedPathReturns(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		w.Delay += time.Duration(w.Rand.IntN(150)) * ms
		p := newPath(w, true)
		p.start(steady)
		p.fault = unless(socket, 1)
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
		p.fault = nil
		return p.Await(time.Minute, "the return", func() bool { return p.verdict() == stepdown.Verdict{} })
	})
}

func TestIdlePathReturnsAndSendsNothing(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.fault = unless(socket, 1)
		for p.steps == 0 {
			p.send(1)
			p.Pass(steady.gap)
		}
		p.Pass(time.Second)
		probes := p.probes
		took := p.Await(time.Minute, "the return", func() bool { return p.verdict() == stepdown.Verdict{} })
		p.Keep(time.Hour, "no probe is sent", func() bool { return p.probes == probes })
		return took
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
					p := newPath(w, true)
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
				p := newPath(w, true)
				p.start(pattern)
				return p.Keep(time.Minute, "all is well", func() bool { return p.verdict() == stepdown.Verdict{} })
			})
		})
	}
}

func TestFullQueueThatSparesProbesIsCongestion(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.start(steady)
		p.fault, p.queue = unless(0, 0.8), 20*ms
		p.requireNoStep(stepdown.Congestion)
		if v := p.verdict(); v.Cause != stepdown.Congestion || p.trials > 0 {
			p.Fatalf("%+v after %d trials", v, p.trials)
		}
		return 0
	})
}

func TestStepThatOnlySendsLessIntoAPolicerIsNotKept(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.start(traffic{gap: ms, train: 10})
		p.fault, p.socketShare = unless(socket, 0.7), 0.3
		return p.requireNoStep(stepdown.DataOnly)
	})
}

func TestLossThatThePeerOwnsUpToIsNotOursToCure(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.start(trains)
		p.peerDrops = 0.5
		p.requireNoStep(stepdown.Receiver)
		if v := p.verdict(); v.Cause != stepdown.Receiver || p.trials > 0 {
			p.Fatalf("%+v after %d trials", v, p.trials)
		}
		return 0
	})
}

func TestReroutingComesFirst(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.start(steady)
		p.fault, p.in.Rerouting = unless(socket, 1), true
		p.Keep(5*time.Second, "no trial starts", func() bool { return p.trials == 0 })
		p.in.Rerouting, p.in.OnFailingLegs = false, true
		p.Await(time.Second, "the legs to be blamed", func() bool { return p.verdict().Cause == stepdown.Legs })
		return p.Keep(5*time.Second, "no trial starts", func() bool { return p.trials == 0 })
	})
}

func TestLossThatEndsByItselfDuringATrialKeepsNoStep(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, true)
		p.start(steady)
		p.fault = unless(0, 0.5)
		p.Await(5*time.Second, "a trial", func() bool { return p.verdict().Trying })
		p.fault = nil
		return p.requireNoStep()
	})
}
