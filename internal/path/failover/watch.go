// Package failover decides which of a tunnel's paths it sends on. A Watch on each path notices
// quickly that it has failed, and Choose draws the conclusion from all of them.
//
// Say that a path with a round trip of 1 ms dies under 1,000 packets a second:
//
//	 40 ms  A request for the peer's counts goes out, and is not answered.
//	160 ms  Three checks follow, 40 ms apart. The other paths are asked for a sign of life.
//	161 ms  One gives it. So the peer is there, and is not just restarting.
//	360 ms  The last check is overdue too. The path is stalled, and the tunnel leaves it.
//
// It has no socket, goroutine or clock.
package failover

import (
	"math/bits"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// An answer is overdue after the round trip, and the keepalive interval or maxAnswerDelay, whichever is less.
	// Twice maxAnswerDelay outlasts a typical queue that a burst fills at once.
	maxAnswerDelay = 120 * time.Millisecond

	// A path is stalled once leastChecks in a row are overdue. A full link drops probes too, so it gets queuedChecks.
	leastChecks  = 3
	queuedChecks = 24

	// A path is unclean while it has lost uncleanLosses of its last 32 samples.
	uncleanLosses = 5

	// For probation after a failure, probes go out at random, trialGap apart on
	// average. Keepalives are regular, and could miss every one of a flapping link's faults.
	probation = time.Minute
	trialGap  = 700 * time.Millisecond
)

// Others are the other paths of the same tunnels.
type Others interface {
	// Prompt has each of them send a probe.
	Prompt()
	// AnsweredSince reports whether one has had the answer to a probe that was sent after a time.
	AnsweredSince(time.Time) bool
}

// Watch notices quickly that one path has stopped answering. It is not safe for concurrent use.
type Watch struct {
	// Others is nil if there are none. The Watch then sends nothing.
	Others Others

	prober  *probing.Prober
	asker   *probing.Asker
	silence silence
	// prompted asks for one probe.
	prompted bool
	// losses has a bit for each of the latest samples, set if it was lost.
	losses uint32
	// failed is when the path was last stalled or went down, and wasUp is for noticing the latter.
	failed, nextTrial time.Time
	wasUp             bool
}

// silence is what has been done since the last answer.
type silence struct {
	// alarmed skips the wait before the first check.
	alarmed bool
	checks  int
	// othersAnswered says that another path has been answered meanwhile.
	othersAnswered bool
	// next is when the next check is due. stallDeadline is set once enough have been sent: with no answer by then, the path is stalled.
	next, stallDeadline time.Time
	stalled             bool
}

// Attach returns a Watch that asks p for its probes.
func Attach(p *probing.Prober) *Watch {
	w := &Watch{prober: p, asker: p.NewAsker()}
	p.Attach(probing.Detector{
		Advance: w.advance,
		Answered: func(_ time.Time, r probing.Reply) {
			w.silence = (silence{})
			if r.Sample {
				w.losses <<= 1
			}
		},
		SampleLost: func(_ time.Time, _ probing.Probe, silent bool) {
			if !silent { // An outage says nothing of how the path is when it works.
				w.losses = w.losses<<1 | 1
			}
		},
	})
	return w
}

// Prompt asks for a probe now, as a sign of life for another path.
func (w *Watch) Prompt() { w.prompted = true }

// Alarm says that data which was arriving steadily has stopped.
func (w *Watch) Alarm() {
	w.prompted = true
	w.silence.alarmed = true
}

// Stalled reports whether the answers have stopped, though the peer answers on another path.
func (w *Watch) Stalled() bool { return w.silence.stalled }

// Overdue reports whether an answer is late. The path may be about to stall.
func (w *Watch) Overdue() bool { return w.silence.checks > 0 }

// Unclean reports whether the path loses many probes. That is all that is known of a path with no data.
func (w *Watch) Unclean() bool { return w.Others != nil && bits.OnesCount32(w.losses) >= uncleanLosses }

func (w *Watch) ask(q probing.Request) {
	q.Flow = w.prober.Rand.Flow()
	w.asker.Ask(&probing.Round{Purpose: probing.Keepalive, Requests: []probing.Request{q}})
}

func (w *Watch) advance(now time.Time) (next time.Time) {
	p := w.prober
	if w.wasUp && p.Down || w.silence.stalled {
		w.failed = now
	}
	w.wasUp = !p.Down
	if w.Others == nil || p.Down {
		w.silence = silence{}
		w.prompted = false
		return next
	}
	if w.prompted {
		w.prompted = false
		w.ask(probing.Request{})
	}
	if since := p.AwaitedSince(); !since.IsZero() {
		return w.followSilence(now, since)
	}
	if now.Sub(w.failed) > probation {
		return next
	}
	if !now.Before(w.nextTrial) {
		w.ask(probing.Request{Sample: true})
		w.nextTrial = now.Add(time.Duration(p.Rand.Int64N(int64(2 * trialGap))))
	}
	return w.nextTrial
}

func (w *Watch) followSilence(now, since time.Time) (next time.Time) {
	p := w.prober
	s := &w.silence
	wait := p.RTT.Smoothed() + 4*p.RTT.Variation() + min(p.Interval, maxAnswerDelay)
	if s.checks == 0 && !s.alarmed {
		s.next = since.Add(wait)
	}
	s.stallDeadline = p.ExtendDeadline(s.stallDeadline)
	switch {
	case s.stalled:
		return next // Keepalives go on, and will find it again.
	case !s.stallDeadline.IsZero():
		s.stalled = !now.Before(s.stallDeadline)
		if s.stalled {
			p.Decided("found the path stalled, while another answers", "silent_for", now.Sub(since).String(), "checks_lost", s.checks)
			return next
		}
		return s.stallDeadline
	case now.Before(s.next):
		return s.next
	}
	if !s.othersAnswered {
		s.othersAnswered = w.Others.AnsweredSince(since)
	}
	// If there is data to move, the first check prompts the others in any case, to learn which of them have failed too.
	if !s.othersAnswered || s.checks == 0 && p.Busy() {
		w.Others.Prompt()
	}
	// Every other check goes the way that last worked, since a dead leg is no reason to leave the path.
	w.ask(probing.Request{Proven: s.checks%2 == 0})
	needed := leastChecks
	if p.RTT.Queued() && p.Busy() {
		needed = queuedChecks
	}
	s.checks++
	if s.checks >= needed && s.othersAnswered {
		s.stallDeadline = now.Add(wait)
		return s.stallDeadline
	}
	doublings := min(max(s.checks-needed, 0), 5)
	s.next = now.Add((wait / leastChecks) << doublings)
	return s.next
}
