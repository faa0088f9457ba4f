package detect_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
)

// Packages keepalive and pathprobe test their rules by themselves. These tests run them on the daemon's budget.

func TestVerdictOnABudget(t *testing.T) {
	zeros := func(d datagram) bool { return d.zero }
	tooLarge := func(d datagram) bool { return d.size > 1400 }
	fellBack := func(p *path) bool { return p.up() && !p.sendsZero() }
	exactMTU := func(p *path) bool { return p.MTU == 1400 }
	for _, c := range []struct {
		name    string
		peer    peerKind
		traffic traffic
		fault   network
		reached func(*path) bool
		limit   time.Duration
	}{
		{"zeros dropped, busy", current, busy, loses(1, zeros), fellBack, time.Second},
		{"zeros dropped, a call", current, call, loses(1, zeros), fellBack, 3 * time.Second},
		{"zeros dropped, idle", current, silence, loses(1, zeros), fellBack, 3 * time.Second},
		{"zeros dropped, standard peer", standard, busy, loses(1, zeros), fellBack, time.Second},
		{"half the zeros dropped", current, busy, loses(0.5, zeros), fellBack, 10 * time.Second},
		{"a third of the zeros dropped", current, busy, loses(0.33, zeros), fellBack, 30 * time.Second},
		{"large zeros damaged", current, large, loses(1, func(d datagram) bool { return d.zero && d.size > 1000 && !d.data }), fellBack, 1500 * ms},
		{"the path dies", current, busy, loses(1, everything), func(p *path) bool { return !p.up() }, 3100 * ms},
		{"black hole, busy", current, large, loses(1, tooLarge), exactMTU, 3 * time.Second},
		{"black hole, one stalled flow", current, traffic{gap: time.Second, train: 1, size: 1444}, loses(1, tooLarge), exactMTU, 6 * time.Second},
		{"black hole, idle", current, silence, loses(1, tooLarge), exactMTU, 25 * time.Second},
		{"black hole, standard peer", standard, large, loses(1, tooLarge), exactMTU, 3 * time.Second},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{idle: true, peer: c.peer})
				p.start(c.traffic)
				p.out = c.fault
				return p.Await(c.limit, "the verdict", func() bool { return c.reached(p) })
			})
		})
	}
}

func TestPathThatWidensIsUsed(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true, noStart: true})
		p.out = loses(1, func(d datagram) bool { return d.size > 1400 })
		p.Await(5*time.Second, "the MTU", func() bool { return p.MTU == 1400 })
		p.Drift(time.Minute)
		p.out = nil
		return p.Await(40*time.Second, "a rise", func() bool { return p.MTU == 1500 })
	})
}

func TestAdoptsZeroOnABudget(t *testing.T) {
	for name, profile := range map[string]simpath.Profile{"calm": simpath.Calm, "rough": simpath.Rough} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 20, profile, func(w *simpath.World) time.Duration {
				return w.Await(2*time.Minute, "zero", newPath(w, setup{idle: true, noStart: true}).sendsZero)
			})
		})
	}
}
