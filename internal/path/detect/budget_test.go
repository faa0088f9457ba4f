package detect_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/probing"
)

// The budget is so many bytes a second, and a share of the data.
const baseBudget, cleanShare, lossyShare = 625, 0.05, 0.15

// requireBudget runs for some minutes, and checks the control traffic of both ends over each minute, every ten seconds.
func (p *path) requireBudget(minutes int, share float64, run func(time.Duration)) {
	p.requireBudgetPlus(0, minutes, share, run)
}

// requireBudgetPlus is requireBudget with some more bytes allowed in each minute.
func (p *path) requireBudgetPlus(extra, minutes int, share float64, run func(time.Duration)) {
	var history [][2]tally
	for i := range 6*minutes + 1 {
		if history = append(history, [2]tally{p.tally, p.far.tally}); i >= 6 {
			from, to := history[i-6], history[i]
			data := max(to[0].dataBytes-from[0].dataBytes, to[1].dataBytes-from[1].dataBytes)
			control := max(to[0].controlBytes-from[0].controlBytes, to[1].controlBytes-from[1].controlBytes)
			if limit := extra + 60*baseBudget + int(share*float64(data)); control > limit || control == 0 {
				p.Fatalf("%d bytes of control traffic in a minute, beside %d of data; the budget is %d", control, data, limit)
			}
		}
		run(10 * time.Second)
	}
}

func (p *path) setTrafficBothWays(t traffic) {
	p.setTraffic(t)
	p.far.setTraffic(t)
}

func TestBudget(t *testing.T) {
	for _, traffic := range []traffic{silence, pings, call, steady, busy, trains} {
		for _, lost := range []float64{0, 0.002, 0.02, 0.1, 0.3} {
			t.Run(fmt.Sprint(traffic.name, "/", lost), func(t *testing.T) {
				simpath.Each(t, 2, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, setup{idle: true, bothEnds: true, noZero: w.Rand.IntN(4) == 0})
					p.setTrafficBothWays(traffic)
					if w.Loss = lost; lost == 0 {
						p.requireBudget(2, cleanShare, p.Pass)
						return 0
					}
					p.Pass(20 * time.Second)
					p.requireBudget(2, lossyShare, p.Pass)
					return 0
				})
			})
		}
	}
}

func TestEchoesToAStandardPeerKeepToTheBudget(t *testing.T) {
	for _, traffic := range []traffic{silence, pings, call, busy, large} {
		t.Run(traffic.name, func(t *testing.T) {
			simpath.Each(t, 2, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true, peer: standard})
				p.far = &path{}
				p.setTraffic(traffic)
				p.requireBudget(1, cleanShare, p.Pass)
				return 0
			})
		})
	}
}

func TestIdlePathWakesOnlyForKeepalives(t *testing.T) {
	for name, refused := range map[string]network{"open": nil, "behind a firewall": loses(1, otherPorts)} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 2, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true, noStart: true})
				p.out = refused
				p.Pass(10 * time.Second)
				p.Wakeups = 0
				if rate := p.probeRate(time.Minute); rate > 1.3 || p.Wakeups > 80 || !p.sendsZero() {
					p.Fatalf("%.2f probes a second, and %d wake-ups in a minute", rate, p.Wakeups)
				}
				return 0
			})
		})
	}
}

func TestIdlePathWakesOnlyWhenOthersDo(t *testing.T) {
	simpath.Each(t, 4, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true})
		p.Pass(10 * time.Second)
		p.probes = 0
		const seconds, look = 120, 10 * ms
		for range seconds * time.Second / look {
			if next := p.Next(); next.Sub(p.Now()) < look && next.UnixNano()%int64(125*ms) != 0 {
				p.Fatalf("a wake-up is due at %v, between two slots", next.Format(time.StampMilli))
			}
			p.Pass(look)
		}
		if p.probes <= seconds+1 {
			p.Fatalf("%d probes in %d s, so the MTU was never checked", p.probes, seconds)
		}
		return 0
	})
}

func TestHalfFullSlowLinkLosesNothingFromTheStart(t *testing.T) {
	for _, kbits := range []float64{128, 256, 512, 1000, 2000} {
		t.Run(fmt.Sprint(kbits), func(t *testing.T) {
			simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
				p, bytes := newPath(w, setup{idle: true, bothEnds: true, noStart: true}), kbits*125
				half := call
				half.gap = time.Duration(float64(headers+half.size) / (bytes / 2) * float64(time.Second))
				p.setTrafficBothWays(half)
				var waits []time.Duration
				link := p.link(bytes, 200*ms)
				p.back, p.out = p.link(bytes, 200*ms), func(d datagram) (float64, time.Duration) {
					lost, wait := link(d)
					if d.data {
						waits = append(waits, wait-half.gap/2)
					}
					return lost, wait
				}
				p.Pass(10 * time.Second)
				p.lost, waits = 0, nil
				p.Pass(10 * time.Second)
				if slices.Sort(waits); waits[len(waits)/2] > 25*ms {
					p.Fatalf("the median packet waits %v in the queue", waits[len(waits)/2])
				}
				took := 20*time.Second + p.Await(5*time.Minute, "zero", p.sendsZero)
				if p.Pass(time.Minute); p.lost > 0 {
					p.Fatalf("%d packets were lost", p.lost)
				}
				return took
			})
		})
	}
}

func TestProbesYieldToDataThatFillsALink(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		const bytes = 128 * 125
		p := newPath(w, setup{idle: true, bothEnds: true, noStart: true})
		p.out, p.back = p.link(bytes, 200*ms), p.link(bytes, 200*ms)
		p.setTraffic(traffic{gap: 85 * ms, train: 1, size: 1444, flows: 1})
		p.Pass(10 * time.Second)
		p.controlBytes = 0
		if p.Pass(30 * time.Second); p.controlBytes > 30*bytes*8/100 || p.lost == 0 {
			p.Fatalf("control traffic takes %d%% of the link, and %d packets were lost", 100*p.controlBytes/(30*bytes), p.lost)
		}
		return 0
	})
}

func TestHeldPathSendsOnlyKeepalives(t *testing.T) {
	simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		p.out, p.Held = loses(1, everything), true
		if rate := p.probeRate(4 * time.Second); rate > 7 || p.up() {
			p.Fatalf("%.0f probes a second", rate)
		}
		return 0
	})
}

func TestPathsShareTheDaemonsLimit(t *testing.T) {
	const paths, seconds = 100, 3
	simpath.Each(t, 1, simpath.Calm, func(w *simpath.World) time.Duration {
		limiter := probing.NewLimiter()
		var all []*path
		for range paths {
			all = append(all, newPath(w, setup{limiter: limiter, noZero: true, noStart: true}))
		}
		// Each path is polled every 10 ms, since the simulation has one timer.
		w.Drive(func() time.Time { return w.Now().Add(time.Hour) })
		w.Every(10*ms, func() {
			for _, p := range all {
				p.poll()
			}
		})
		w.Pass(2 * time.Second)
		for _, p := range all {
			killLeg(p)
			p.probes = 0
		}
		w.Pass(seconds * time.Second)
		probes := 0
		for _, p := range all {
			probes += p.probes
		}
		if limit := (8000+2*paths)*seconds + 3*1024; probes > limit || probes < limit/2 {
			w.Fatalf("%d probes in %d s, want at most %d", probes, seconds, limit)
		}
		w.Pass(10 * time.Second)
		for i, p := range all {
			if !p.whole() {
				w.Fatalf("path %d has not healed", i)
			}
		}
		return 0
	})
}
