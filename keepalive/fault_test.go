package keepalive_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/keepalive"
)

func TestAdoptsZero(t *testing.T) {
	for name, c := range map[string]struct {
		profile simpath.Profile
		limit   time.Duration
	}{
		"calm": {simpath.Calm, 200 * ms}, "lossy": {simpath.Lossy, 5 * time.Second}, "rough": {simpath.Rough, 30 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 200, c.profile, func(w *simpath.World) time.Duration {
				return w.Await(c.limit, "zero", newPath(w, idle).sendsZero)
			})
		})
	}
}

func TestFallsBack(t *testing.T) {
	const drops, corrupts = keepalive.PathDropsZero, keepalive.PathCorrupts
	for _, c := range []struct {
		name    string
		profile simpath.Profile
		load    load
		fate    fate
		match   func(packet) bool
		share   float64
		reason  keepalive.Reason
		limit   time.Duration
	}{
		{"all dropped, idle", simpath.Calm, idle, dropped, zeros, 1, drops, 1400 * ms},
		{"all dropped, busy", simpath.Calm, bulk, dropped, zeros, 1, drops, 500 * ms},
		{"all dropped, busy, lossy", simpath.Lossy, bulk, dropped, zeros, 1, drops, 1400 * ms},
		{"all dropped, busy, rough", simpath.Rough, bulk, dropped, zeros, 1, drops, 8 * time.Second},
		{"one leg drops", simpath.Calm, slowFlows, dropped, zerosOnALeg, 1, drops, 5 * time.Second},
		{"one leg drops, rough", simpath.Rough, slowFlows, dropped, zerosOnALeg, 1, drops, 20 * time.Second},
		{"half dropped", simpath.Calm, bulk, dropped, zeros, 0.5, drops, 10 * time.Second},
		{"large dropped", simpath.Calm, bulk, dropped, largeZeros, 1, drops, 1400 * ms},
		{"all damaged, idle", simpath.Calm, idle, damaged, zeros, 1, corrupts, 1400 * ms},
		{"large damaged", simpath.Calm, bulk, damaged, largeZeros, 1, corrupts, 1400 * ms},
		{"one leg damages", simpath.Calm, slowFlows, damaged, zerosOnALeg, 1, corrupts, 5 * time.Second},
		{"a tenth damaged", simpath.Calm, bulk, damaged, zeros, 0.1, corrupts, 15 * time.Second},
		{"a tenth of both kinds damaged", simpath.Calm, bulk, damaged, everything, 0.1, corrupts, 15 * time.Second},
		{"only data damaged", simpath.Calm, frames, damaged, zerosOfData, 1, corrupts, 1400 * ms},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 100, c.profile, func(w *simpath.World) time.Duration {
				p := trustedPath(w, c.load)
				p.box = treats(c.fate, p.share(c.share, c.match))
				took := p.Await(c.limit, "a fallback", p.fellBack)
				if v := p.monitor.Verdict(); v.Reason != c.reason || !v.Up {
					p.Fatalf("verdict %+v, want %s", v, c.reason)
				}
				return took
			})
		})
	}
}

func TestNeverAdoptsZeroOnABadPath(t *testing.T) {
	for name, box := range map[string]func(*path) middlebox{
		"one leg drops": func(*path) middlebox { return treats(dropped, zerosOnALeg) },
		"large damaged": func(*path) middlebox { return treats(damaged, largeZeros) },
		"half dropped":  func(p *path) middlebox { return treats(dropped, p.share(0.5, zeros)) },
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 100, simpath.Rough, func(w *simpath.World) time.Duration {
				p := newPath(w, bulk)
				p.box = box(p)
				p.Keep(time.Minute, "checksummed", p.fellBack)
				if p.is(keepalive.Validating)() {
					p.Fatalf("still no verdict")
				}
				return 0
			})
		})
	}
}

func TestReturnsAfterAFault(t *testing.T) {
	for name, share := range map[string]float64{"all dropped": 1, "half dropped": 0.5} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 100, simpath.Calm, func(w *simpath.World) time.Duration {
				p := trustedPath(w, bulk)
				p.box = treats(dropped, p.share(share, zeros))
				p.Await(10*time.Second, "a fallback", p.fellBack)
				p.Keep(time.Duration(w.Rand.IntN(90))*time.Second, "the reason", p.is(keepalive.PathDropsZero))
				p.box = nil
				return p.Await(25*time.Second, "zero", p.sendsZero)
			})
		})
	}
}

func TestReturnsWhenTheBadLegDies(t *testing.T) {
	simpath.Each(t, 50, simpath.Calm, func(w *simpath.World) time.Duration {
		p := trustedPath(w, bulk)
		p.box = treats(dropped, zerosOnALeg)
		p.Await(10*time.Second, "a fallback", p.fellBack)
		p.box = treats(dropped, oneLeg)
		return p.Await(25*time.Second, "zero", p.sendsZero)
	})
}

func TestFlappingBacksOffAndIsForgiven(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := trustedPath(w, idle)
		flap := func() time.Duration {
			p.box = treats(dropped, zeros)
			p.Await(2*time.Second, "a fallback", p.fellBack)
			p.box = nil
			return p.Await(5*time.Minute, "zero", p.sendsZero)
		}
		for _, hold := range []float64{4, 8, 16, 32, 64, 128, 256, 256} {
			if took := flap(); took.Seconds() < hold || took.Seconds() > hold+4 {
				p.Fatalf("returned after %v, want a hold-down of %v s", took, hold)
			}
		}
		p.Pass(5 * time.Minute)
		took := flap()
		if took > 8*time.Second {
			p.Fatalf("returned after %v on a path that had long been stable", took)
		}
		return took
	})
}

func TestDeadPathGoesDownAndComesBack(t *testing.T) {
	for name, c := range map[string]struct {
		profile simpath.Profile
		limit   time.Duration
	}{"calm": {simpath.Calm, 3100 * ms}, "rough": {simpath.Rough, 6 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 100, c.profile, func(w *simpath.World) time.Duration {
				p := trustedPath(w, slowFlows)
				p.box = treats(dropped, everything)
				p.Keep(2*time.Second, "zero", p.sendsZero)
				took := 2*time.Second + p.Await(c.limit-2*time.Second, "a change", p.fellBack)
				p.Keep(10*time.Second, "down", p.is(keepalive.PathDown))
				p.box = nil
				p.Await(15*time.Second, "a fresh validation", p.is(keepalive.Validating))
				p.Await(30*time.Second, "zero", p.sendsZero)
				return took
			})
		})
	}
}
