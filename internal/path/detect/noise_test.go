package detect_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
)

// congest puts every leg behind one queue, which other traffic keeps nearly full. It drops the tail of a burst.
func congest(p *path) {
	const perPacket, depth = time.Millisecond, 50 * ms
	var drained time.Time
	enqueue := func() (float64, time.Duration) {
		wait := max(drained.Sub(p.Now()), 0)
		if wait > depth {
			return 1, 0
		}
		drained = p.Now().Add(wait + perPacket)
		return 0, wait
	}
	p.Every(10*ms, func() {
		for range p.Rand.IntN(26) {
			enqueue()
		}
	})
	p.out = func(datagram) (float64, time.Duration) { return enqueue() }
}

func evenLoss(share float64) func(*path) {
	return func(p *path) { p.out, p.back = loses(share, everything), loses(share, everything) }
}

func TestEvenLossMovesNothing(t *testing.T) {
	for _, legs := range []int{2, 8, 64} {
		for name, noise := range map[string]func(*path){
			"1%": evenLoss(0.01), "10%": evenLoss(0.1), "30%": evenLoss(0.3), "congestion": congest,
		} {
			t.Run(fmt.Sprint(legs, " legs, ", name), func(t *testing.T) {
				simpath.Each(t, 3, simpath.Calm, func(w *simpath.World) time.Duration {
					p := newPath(w, setup{legs: legs, noZero: w.Rand.IntN(2) == 0})
					entropies := p.Steering.Entropies
					noise(p)
					p.probes = 0
					p.Keep(time.Minute, "no move", func() bool { return p.quiet() && p.Steering.Entropies == entropies })
					if rate := p.probes / 60; rate > 400 {
						p.Fatalf("%d probes a second", rate)
					}
					return 0
				})
			})
		}
	}
}

func TestNoiseIsNotAFailingLeg(t *testing.T) {
	for _, c := range []struct {
		name    string
		profile simpath.Profile
		noise   func(*path)
	}{
		{"a rough path", simpath.Rough, func(*path) {}},
		{"a dead leg on the way back", simpath.Calm, func(p *path) { p.back = loses(1, onLeg(0)) }},
		{"one leg left on the way back", simpath.Calm, func(p *path) { p.back = loses(1, offLeg(0)) }},
		{"legs of different lengths", simpath.Calm, func(p *path) {
			p.out = func(d datagram) (float64, time.Duration) { return 0, time.Duration(d.leg/7) * 120 * ms }
		}},
		{"one full queue among fair ones", simpath.Calm, func(p *path) {
			p.out = func(d datagram) (float64, time.Duration) {
				return float64(d.leg/7) * 0.4, time.Duration(d.leg/7) * 10 * ms
			}
		}},
		{"short outages", simpath.Calm, func(p *path) {
			p.Every(700*ms, func() {
				p.out = loses(1, everything)
				p.After(time.Duration(p.Rand.IntN(500))*ms, func() { p.out = nil })
			})
		}},
		{"a policer that passes one of a burst", simpath.Calm, func(p *path) {
			var last time.Time
			p.out = loses(1, func(datagram) bool {
				again := last.Equal(p.Now())
				last = p.Now()
				return again
			})
		}},
		{"all zeros dropped", simpath.Calm, func(p *path) { p.out = loses(1, func(d datagram) bool { return d.zero }) }},
		{"half of the zeros dropped", simpath.Calm, func(p *path) { p.out = loses(0.5, func(d datagram) bool { return d.zero }) }},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 4, c.profile, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{})
				c.noise(p)
				return p.Keep(time.Minute, "no move", p.quiet)
			})
		})
	}
}
