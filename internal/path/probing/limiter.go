package probing

import (
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// These limits are in probes a second, and spare the two daemons rather than the path.
const (
	// With its keepalives and counts, a path stays under the 1,000 requests a second that a peer answers.
	pathRate  = 850
	pathBurst = 400

	// All the paths together keep to these: for the peer's counts, for routine checks, and for looking into faults.
	daemonCountRate   = 2000
	daemonRoutineRate = 2000
	daemonUrgentRate  = 4000
	daemonBurst       = 1024
)

// Limiter bounds the probes of all the paths of a daemon. It is safe for concurrent use.
type Limiter struct {
	// Each kind has a share of its own, so that many busy paths cannot hold up a repair.
	counts, routine, urgent *rate.Limiter
	// resume ends a pause; see NoteDelay.
	resume atomic.Pointer[time.Time]
}

// NewLimiter returns a Limiter that has sent nothing.
func NewLimiter() *Limiter {
	share := func(perSecond rate.Limit) *rate.Limiter { return rate.NewLimiter(perSecond, daemonBurst) }
	return &Limiter{counts: share(daemonCountRate), routine: share(daemonRoutineRate), urgent: share(daemonUrgentRate)}
}

// NoteDelay takes the time by which a path's timer was late. A daemon that cannot keep up loses
// answers itself, and would take that for a reason to probe more. So it pauses all but keepalives and validation.
func (l *Limiter) NoteDelay(now time.Time, delay time.Duration) {
	const (
		tolerated = 100 * time.Millisecond
		pause     = 250 * time.Millisecond
	)
	if delay > tolerated {
		l.resume.Store(new(now.Add(pause)))
	}
}

// limits are the rate limits on one path's probes: its own, and those that it shares with the daemon's other paths.
type limits struct {
	daemon *Limiter
	path   *rate.Limiter
}

func newLimits(daemon *Limiter) limits { return limits{daemon, rate.NewLimiter(pathRate, pathBurst)} }

// take counts a probe and returns 0, or else returns how long to wait.
func (l limits) take(now time.Time, purpose Purpose) time.Duration {
	const (
		pathWait   = 8 * time.Millisecond
		daemonWait = 100 * time.Millisecond
	)
	shared := l.daemon.routine
	if purpose <= Confirm {
		shared = l.daemon.counts
	} else if purpose >= Suspicion {
		shared = l.daemon.urgent
	}
	resume := l.daemon.resume.Load()
	switch {
	case purpose > Confirm && l.path.TokensAt(now) < 1:
		return pathWait
	case purpose == Validation: // The daemon lets only a few paths validate at once.
	case resume != nil && now.Before(*resume) || !shared.AllowN(now, 1):
		return daemonWait
	}
	l.path.AllowN(now, 1)
	return 0
}
