package detect_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/keepalive"
)

// between draws evenly on a logarithmic scale.
func between[T ~int64 | ~float64](r *rand.Rand, least, most T) T {
	return T(float64(least) * math.Pow(float64(most)/float64(least), r.Float64()))
}

// drawNetwork gives a path traffic, and a network with no fault that the tunnel could cure. It returns their
// description, and whether the network loses nothing but what overflows its queue.
func drawNetwork(p *path) (description string, clean bool) {
	r := p.Rand
	t := traffic{gap: between(r, ms, 2*time.Second), train: 1, size: int(between(r, 60.0, 1444)), flows: 1 + r.IntN(flowCount)}
	if p.setTraffic(t); p.Chance(0.5) {
		p.far.setTraffic(t)
	}
	packets := 1 / t.gap.Seconds()
	bytes, queue := max(packets*float64(headers+t.size)*between(r, 0.5, 100), 16000), between(r, 10*ms, time.Second)
	what := fmt.Sprintf("%+v over %.0f B/s with a queue of %v", t, bytes, queue)
	out, back := []network{p.link(bytes, queue)}, []network{p.link(bytes, queue)}
	if p.Chance(0.4) {
		share := between(r, 0.001, 0.3)
		out, back = append(out, loses(share, everything)), append(back, loses(share, everything))
		what += fmt.Sprintf(", %.3f lost", share)
	}
	if p.Chance(0.4) {
		longest, share := between(r, 20*ms, 500*ms), between(r, 0.02, 0.3)
		out, what = append(out, p.bursts(20*ms, longest, share)), what+fmt.Sprintf(", %.2f lost in bursts up to %v", share, longest)
	}
	if p.Chance(0.2) {
		passed := max(packets*between(r, 0.2, 2), 20)
		out, what = append(out, p.policer(passed, 5+passed/20)), what+fmt.Sprintf(", policed to %.0f a second", passed)
	}
	p.out, p.back = p.inSeries(out...), p.inSeries(back...)
	return what, len(out) == 1
}

func TestRandomPathsWithNoFaultToCure(t *testing.T) {
	delays := func(r *rand.Rand) simpath.Impairment {
		return simpath.Impairment{Delay: between(r, 100*time.Microsecond, 150*ms), Jitter: between(r, time.Microsecond, 2*ms)}
	}
	simpath.Each(t, 150, delays, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true, bothEnds: true, legs: 1 << w.Rand.IntN(6), noZero: w.Rand.IntN(3) == 0})
		drawn, clean := drawNetwork(p)
		w.Describe(func() string { return drawn + "; " + p.status() })
		tenSeconds := func(time.Duration) {
			before, alwaysHealthy := p.tally, true
			p.Keep(10*time.Second, "no step, no table, and no filter blamed", func() bool {
				alwaysHealthy = alwaysHealthy && p.healthy()
				reason := p.Keepalive.Verdict().Reason
				return reason != keepalive.PathDropsZero && p.steps == 0 && p.quiet() && p.verdict().Cause != stepdown.DataOnly && p.MTU == 1500
			})
			// Among a few packets, a share over a tenth may be one or two.
			if data, lost := p.data-before.data, p.lost-before.lost; alwaysHealthy && lost > data/10+3+data/50 {
				p.Fatalf("healthy through the loss of %d packets in %d", lost, data)
			}
		}
		tenSeconds(0)
		tenSeconds(0)
		switch {
		case clean && p.lost == 0 && p.far.lost == 0 && p.LastLoss().IsZero():
			p.requireBudget(1, cleanShare, tenSeconds)
		case p.LastLoss().IsZero():
			// Its first loss may come in the minute that is measured, and a new fault gets a grant on top of the budget.
			const grant = 64 << 10
			p.requireBudgetPlus(grant, 1, lossyShare, tenSeconds)
		default:
			p.requireBudget(1, lossyShare, tenSeconds)
		}
		return 0
	})
}
