package detect_test

import (
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
)

// uplinks is a tunnel with several paths, which sends its traffic on the one that is chosen.
type uplinks struct {
	*simpath.World
	paths      []*path
	candidates []*failover.Candidate
	traffic    traffic
	inUse      int
	switches   int
}

// otherPaths implements failover.Others.
type otherPaths struct {
	paths    []*path
	answered time.Time
}

func (o *otherPaths) Prompt() {
	for _, p := range o.paths {
		p.After(0, func() { p.Failure.Prompt(); p.wake = p.Now() })
	}
}

func (o *otherPaths) AnsweredSince(t time.Time) bool { return !o.answered.Before(t) }

func (*otherPaths) DeliveredSince(time.Time) bool { return false }

func newUplinks(w *simpath.World, t traffic) *uplinks { return newPaths(w, 2, t) }

func newPaths(w *simpath.World, count int, t traffic) *uplinks {
	u := &uplinks{World: w}
	for range count {
		u.paths, u.candidates = append(u.paths, newEnd(w, setup{idle: true})), append(u.candidates, &failover.Candidate{})
	}
	for i, p := range u.paths {
		others := &otherPaths{paths: slices.Concat(u.paths[:i], u.paths[i+1:])}
		p.Failure.Others = others
		for _, other := range others.paths {
			other.Attach(probing.Detector{Answered: func(_ time.Time, r probing.Reply) { others.answered = probing.Latest(others.answered, r.Sent) }})
		}
	}
	w.Drive(u.poll)
	w.Describe(u.paths[0].status)
	w.Await(2*time.Minute, "the start", func() bool {
		return u.inUse == 0 && !slices.ContainsFunc(u.paths, func(p *path) bool { return !p.started() })
	})
	u.traffic, u.switches, u.candidates[0].Worked = t, 0, true
	u.paths[0].start(t)
	return u
}

func (u *uplinks) poll() (next time.Time) {
	for i, p := range u.paths {
		next = probing.Earliest(next, p.poll())
		c := u.candidates[i]
		if c.Fault, c.Overdue = p.Fault(u.Now()), p.Failure.Overdue(); !p.up() {
			c.Fault = failover.Down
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

// With two addresses at each end, the first two of the four paths leave by the same uplink.
func TestPathsThatFailTogetherAreLeftAndHeldDownTogether(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newPaths(w, 4, busy)
		onThird := func() bool { return u.inUse == 2 }
		u.paths[0].die()
		u.paths[1].die()
		took := u.Await(500*ms, "the other uplink", onThird)
		if u.switches != 1 {
			u.Fatalf("%d switches", u.switches)
		}
		u.Pass(time.Second)
		u.paths[0].mend()
		u.paths[1].mend()
		u.Keep(9*time.Second, "the hold-down", onThird)
		u.Await(time.Minute, "the way back", u.onFirst)
		return took
	})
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

func TestPeerThatRebootsIsHeldAgainstNoPath(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newUplinks(w, call)
		for range 3 {
			u.paths[0].die()
			u.paths[1].die()
			u.Keep(8*time.Second, "the first path", u.onFirst)
			u.paths[1].mend()
			u.Await(2*time.Second, "the backup, which answers first", u.onBackup)
			u.paths[0].mend()
			u.Await(2*time.Second, "the way back", u.onFirst)
			u.Pass(2 * time.Second)
		}
		return 0
	})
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

// A lost answer prompts the other paths, whose own lost answers must not keep that going.
func TestManyLossyPathsDoNotKeepPromptingEachOther(t *testing.T) {
	simpath.Each(t, 2, simpath.Calm, func(w *simpath.World) time.Duration {
		u := newPaths(w, 16, call)
		for _, p := range u.paths {
			evenLoss(0.1)(p)
		}
		u.Pass(20 * time.Second)
		if rate := u.paths[15].probeRate(30 * time.Second); rate > 3.5 {
			u.Fatalf("an idle backup sent %.1f probes a second", rate)
		}
		return 0
	})
}
