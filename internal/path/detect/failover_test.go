package detect_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
)

// uplinks is a tunnel with two paths, which sends its traffic on the one that is chosen.
type uplinks struct {
	*simpath.World
	paths      [2]*path
	candidates []*failover.Candidate
	traffic    traffic
	inUse      int
	switches   int
}

// otherPath implements failover.Others.
type otherPath struct {
	*path
	answered time.Time
}

func (o *otherPath) Prompt() {
	o.After(0, func() { o.Failure.Prompt(); o.wake = o.Now() })
}

func (o *otherPath) AnsweredSince(t time.Time) bool { return !o.answered.Before(t) }

func newUplinks(w *simpath.World, t traffic) *uplinks {
	u := &uplinks{World: w, candidates: []*failover.Candidate{{}, {}}}
	for i := range u.paths {
		u.paths[i] = newEnd(w, setup{idle: true})
	}
	for i, p := range u.paths {
		other := &otherPath{path: u.paths[1-i]}
		p.Failure.Others = other
		other.Attach(probing.Detector{Answered: func(_ time.Time, r probing.Reply) { other.answered = probing.Latest(other.answered, r.Sent) }})
	}
	w.Drive(u.poll)
	w.Describe(u.paths[0].status)
	w.Await(2*time.Minute, "the start", func() bool { return u.paths[0].started() && u.paths[1].started() && u.inUse == 0 })
	u.traffic, u.switches, u.candidates[0].Worked = t, 0, true
	u.paths[0].start(t)
	return u
}

func (u *uplinks) poll() time.Time {
	next := probing.Earliest(u.paths[0].poll(), u.paths[1].poll())
	for i, p := range u.paths {
		if u.candidates[i].Fault = p.Fault(u.Now()); !p.up() {
			u.candidates[i].Fault = failover.Down
		}
	}
	if chosen := failover.Choose(u.Now(), u.candidates, u.inUse); chosen != u.inUse {
		u.paths[u.inUse].setTraffic(silence)
		u.paths[chosen].setTraffic(u.traffic)
		u.inUse, u.switches = chosen, u.switches+1
	}
	return next
}

func (u *uplinks) onFirst() bool  { return u.inUse == 0 }
func (u *uplinks) onBackup() bool { return u.inUse == 1 }

func (p *path) die()  { evenLoss(1)(p) }
func (p *path) mend() { p.out, p.back = nil, nil }

func TestFailedPathIsLeftSoonAndReturnedToLater(t *testing.T) {
	for name, c := range map[string]struct {
		fault   func(*path)
		traffic traffic
		within  time.Duration
	}{
		"dead":          {(*path).die, busy, 500 * ms},
		"dead, outward": {func(p *path) { p.out = loses(1, everything) }, busy, 500 * ms},
		"dead, a call":  {(*path).die, call, time.Second},
		"dead, idle":    {(*path).die, silence, 2 * time.Second},
		"a fifth lost":  {evenLoss(0.2), busy, 6 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
				u := newUplinks(w, c.traffic)
				c.fault(u.paths[0])
				took := u.Await(c.within, "the backup", u.onBackup)
				u.paths[0].mend()
				u.Keep(9*time.Second, "the hold-down", u.onBackup)
				u.Await(time.Minute, "the way back", u.onFirst)
				return took
			})
		})
	}
}

func TestPathThatIsOnlySlowFullOrPausedIsNotLeft(t *testing.T) {
	for name, trouble := range map[string]func(*uplinks){
		"filled by the tunnel": func(u *uplinks) { u.paths[0].out = u.paths[0].link(128_000, 200*ms) },
		"a long queue":         func(u *uplinks) { u.paths[0].out = u.paths[0].link(160_000, 2*time.Second) },
		"the peer pauses": func(u *uplinks) {
			u.Every(5*time.Second, func() {
				for _, p := range u.paths {
					p.pausedUntil = u.Now().Add(1500 * ms)
				}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
				u := newUplinks(w, busy)
				trouble(u)
				if u.Pass(time.Minute); u.switches > 0 {
					u.Fatalf("%d switches", u.switches)
				}
				return 0
			})
		})
	}
}

func TestTunnelDoesNotSwingBetweenTwoLossyPaths(t *testing.T) {
	simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newUplinks(w, busy)
		evenLoss(0.1)(u.paths[0])
		evenLoss(0.3)(u.paths[1])
		u.Pass(30 * time.Second)
		before := u.switches
		if u.Pass(time.Minute); u.switches > before+2 {
			u.Fatalf("%d more switches", u.switches-before)
		}
		return 0
	})
}

func TestFlappingPathIsLeftUntilItSteadies(t *testing.T) {
	simpath.Each(t, 10, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newUplinks(w, steady)
		for range 60 {
			u.paths[0].die()
			u.Pass(time.Second)
			u.paths[0].mend()
			u.Pass(time.Second)
		}
		if u.switches != 1 {
			u.Fatalf("%d switches", u.switches)
		}
		return u.Await(time.Minute, "the way back", u.onFirst)
	})
}

func TestHoldDownDoublesWhenAPathFailsAgain(t *testing.T) {
	simpath.Each(t, 3, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newUplinks(w, steady)
		for hold := 10 * time.Second; hold < time.Minute; hold *= 2 {
			u.paths[0].die()
			u.Await(time.Second, "the backup", u.onBackup)
			u.paths[0].mend()
			u.Keep(hold, "the hold-down", u.onBackup)
			u.Await(5*time.Second, "the way back", u.onFirst)
			u.Pass(2 * time.Second)
		}
		return 0
	})
}

func TestIdleBackupCostsOnlyKeepalives(t *testing.T) {
	simpath.Each(t, 3, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newUplinks(w, steady)
		if u.Pass(30 * time.Second); u.paths[1].probeRate(time.Minute) > 1.3 {
			u.Fatalf("%d probes in a minute", u.paths[1].probes)
		}
		return 0
	})
}
