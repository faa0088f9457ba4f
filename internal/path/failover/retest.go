package failover

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// A path passes its retest with retestProbes answers in a row. One that loses a tenth does so once in 150 attempts.
	retestProbes = 48
	retestRound  = 4
	// The wait after a failed attempt doubles.
	firstRetestWait   = 5 * time.Second
	longestRetestWait = 2 * time.Minute
)

// Data is how a path's data fares.
type Data struct {
	// Lossy is as in Fault. Flowing says that some has just been sent.
	Lossy, Flowing bool
}

// retest keeps a tunnel from going back to a path that it left for losing data, until probes as large as the lost packets pass.
// Keepalives are small, and may pass where data does not.
type retest struct {
	prober *probing.Prober
	asker  *probing.Asker
	data   func(now time.Time) Data

	needed bool
	// size is the largest that has been lost, and passed counts the probes of the present attempt.
	size, passed int
	wait         probing.Backoff
}

func (r *retest) dataLost(_ time.Time, _, size int) { r.size = max(r.size, size) }

// Retest has the path pass probes of a size before a tunnel goes to it, because a path much like it has lost such data.
func (w *Watch) Retest(size int) {
	w.retest.size = max(w.retest.size, size)
	w.retest.begin()
}

// RetestSize returns the size that the path has yet to pass, or 0.
func (w *Watch) RetestSize() int {
	if !w.retest.needed {
		return 0
	}
	return max(w.retest.size, 1)
}

func (r *retest) begin() {
	r.needed = true
	r.passed = 0
	r.asker.Cancel()
}

func (r *retest) advance(now time.Time) (next time.Time) {
	switch data := r.data(now); {
	case data.Lossy:
		r.begin()
	case !r.needed || r.asker.Busy():
	case data.Flowing || r.passed >= retestProbes: // Data that arrives is the better test.
		*r = retest{prober: r.prober, asker: r.asker, data: r.data}
	case r.wait.Waiting(now):
		return r.wait.Ends
	default:
		r.ask()
	}
	return next
}

func (r *retest) ask() {
	p := r.prober
	answers := 0
	round := &probing.Round{Purpose: probing.Validation}
	for range retestRound {
		probe := probing.Probe{Flow: p.Rand.Flow(), Size: min(r.size, p.MTU), Zero: p.SendZero}
		round.Requests = append(round.Requests, probing.Request{Probe: probe, Answered: probing.Count(&answers)})
	}
	judge := func(now time.Time) {
		r.passed += answers
		if answers < retestRound {
			p.Decided("the path still loses probes as large as its lost data", "size", r.size, "passed_before", r.passed)
			r.passed = 0
			r.wait.Start(now, firstRetestWait, longestRetestWait)
		}
	}
	round.Done = func(now time.Time, _ bool) {
		if answers < retestRound {
			r.asker.At(round.LastSent().Add(p.RTT.Timeout()), judge)
		} else {
			judge(now)
		}
	}
	r.asker.Ask(round)
}
