package reroute

import (
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// These bound the probes that this package adds to the keepalives, in probes a second.
// With its samples, a path stays under the 1,000 requests a second that a peer answers.
const (
	pathRate, pathBurst = 700, 320

	daemonUrgentRate, daemonRoutineRate, daemonBurst = 4000, 2000, 1024
	// daemonCountRate bounds the requests for counts of data.
	daemonCountRate = 2000
)

// Budget bounds the probes of all the paths of a daemon. It is safe for concurrent use.
type Budget struct {
	// Repairs have a share of their own, which the samples of many busy paths cannot use up.
	urgent, routine, counts *rate.Limiter
	// resume ends a pause; see NoteDelay.
	resume atomic.Pointer[time.Time]
}

// NewBudget returns a full Budget.
func NewBudget() *Budget {
	share := func(perSecond rate.Limit) *rate.Limiter { return rate.NewLimiter(perSecond, daemonBurst) }
	return &Budget{urgent: share(daemonUrgentRate), routine: share(daemonRoutineRate), counts: share(daemonCountRate)}
}

// NoteDelay takes the time by which a path's timer was late. A daemon that cannot keep up loses
// answers itself, and would take that for a reason to probe more. So it pauses all but keepalives.
func (b *Budget) NoteDelay(now time.Time, delay time.Duration) {
	const tolerated, pause = 100 * time.Millisecond, 250 * time.Millisecond
	if delay > tolerated {
		b.resume.Store(new(now.Add(pause)))
	}
}

func (b *Budget) paused(now time.Time) bool {
	resume := b.resume.Load()
	return resume != nil && now.Before(*resume)
}

// AllowCount reports whether a request for counts of data may be sent.
func (b *Budget) AllowCount(now time.Time) bool { return !b.paused(now) && b.counts.AllowN(now, 1) }

// budget is one path's allowance.
type budget struct {
	shared *Budget
	path   *rate.Limiter
	// booked samples may be sent from bookedFor.
	booked    int
	bookedFor time.Time
}

// reserve returns when a round of probes may be sent. Paths are served in the order in which they ask.
func (b *budget) reserve(now time.Time, probes int, urgent bool) time.Time {
	if b.path == nil {
		b.path = rate.NewLimiter(pathRate, pathBurst)
	}
	daemon := b.shared.routine
	if urgent {
		daemon = b.shared.urgent
	}
	return now.Add(max(b.path.ReserveN(now, probes).DelayFrom(now), daemon.ReserveN(now, probes).DelayFrom(now)))
}

// allowSample books a few for later if it must refuse, so that busy paths take turns.
func (b *budget) allowSample(now time.Time) bool {
	const booking = 8
	switch {
	case b.shared.paused(now):
		return false
	case b.booked == 0 && b.shared.routine.AllowN(now, 1):
		return true
	case b.booked == 0:
		b.booked, b.bookedFor = booking, now.Add(b.shared.routine.ReserveN(now, booking).DelayFrom(now))
	}
	if now.Before(b.bookedFor) {
		return false
	}
	b.booked--
	return true
}
