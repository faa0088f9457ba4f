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

	// The gap between further checks doubles so often. A peer that may need an introduction is not kept waiting as long.
	maxDoublings         = 5
	introducingDoublings = 3

	// Without checks, a path is silent once this long has passed too, which is enough for a second request for counts.
	uncheckedSilence = 1200 * time.Millisecond

	// A path is unclean while it has lost uncleanLosses of its last 32 samples.
	uncleanLosses = 5

	// For probation after a failure, probes go out at random, sampleGap apart on
	// average. Keepalives are regular, and could miss every one of a flapping link's faults.
	probation = time.Minute
	sampleGap = 700 * time.Millisecond
)

// Others are the other paths of the same tunnels.
type Others interface {
	// Prompt has each of them send a probe.
	Prompt()
	// AnsweredSince reports whether one has had the answer to a probe that was sent after a time.
	AnsweredSince(time.Time) bool
	// DeliveredSince reports whether their answers show that this path has delivered data after a time.
	DeliveredSince(time.Time) bool
}

// Watch notices quickly that one path has stopped answering. It is not safe for concurrent use.
type Watch struct {
	// Others is nil if there are none. Introduces says that the peer lets us roam, so that a check may be what it needs to find us.
	// With neither, the Watch sends nothing.
	Others     Others
	Introduces bool

	prober  *probing.Prober
	asker   *probing.Asker
	silence silence
	retest  retest
	// prompted asks for one probe.
	prompted bool
	// losses has a bit for each of the latest samples, set if it was lost.
	losses uint32
	// failed is when the path was last stalled or went down, and wasUp is for noticing the latter.
	failed, nextSample time.Time
	wasUp              bool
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
	// began is when the present round of checks did. late says that data was delivered during an earlier one.
	began time.Time
	late  bool
	// silentAt is when enough has gone unanswered to look for another way, and silent says that that has come.
	silentAt time.Time
	silent   bool
}

// Attach returns a Watch that asks p for its probes. data is called whenever it needs to know how the path's data fares.
func Attach(p *probing.Prober, data func(now time.Time) Data) *Watch {
	w := &Watch{prober: p, asker: p.NewAsker(), retest: retest{prober: p, asker: p.NewAsker(), data: data}}
	p.Attach(probing.Detector{
		Advance:  w.advance,
		DataLost: w.retest.dataLost,
		Answered: func(_ time.Time, r probing.Reply) {
			w.silence = silence{}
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
func (w *Watch) Overdue() bool { return w.silence.checks > 0 || w.silence.late }

// Silent reports whether answers have been missing for longer than loss or a queue would explain.
func (w *Watch) Silent() bool { return w.silence.silent }

// Checks reports whether the Watch sends checks when an answer is late.
func (w *Watch) Checks() bool { return w.Others != nil || w.Introduces }

// Unclean reports whether the path loses many probes, or has lost data and has yet to pass probes like it.
// That is all that is known of a path with no data.
func (w *Watch) Unclean() bool {
	return w.Others != nil && (bits.OnesCount32(w.losses) >= uncleanLosses || w.retest.needed)
}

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
	if p.Down {
		w.silence = silence{}
		w.prompted = false
		return next
	}
	if w.prompted && w.Checks() {
		w.ask(probing.Request{Probe: probing.Probe{Unanswered: w.silence.silent}})
	}
	w.prompted = false
	if w.Others != nil {
		next = w.retest.advance(now)
	}
	if since := p.AwaitedSince(); !since.IsZero() {
		next = probing.Earliest(next, w.followSilence(now, since))
		return probing.Earliest(next, w.noteSilent(now))
	}
	if w.Others == nil {
		return next
	}
	return probing.Earliest(next, w.followProbation(now))
}

func (w *Watch) followProbation(now time.Time) (next time.Time) {
	if now.Sub(w.failed) > probation {
		return next
	}
	if !now.Before(w.nextSample) {
		w.ask(probing.Request{Sample: true})
		w.nextSample = now.Add(time.Duration(w.prober.Rand.Int64N(int64(2 * sampleGap))))
	}
	return w.nextSample
}

// noteSilent returns when the path will be silent, if it is not yet.
func (w *Watch) noteSilent(now time.Time) (next time.Time) {
	s := &w.silence
	s.silentAt = w.prober.ExtendDeadline(s.silentAt)
	if s.silent || probing.Due(s.silentAt, now) {
		s.silent = true
		return next
	}
	return s.silentAt
}

// followSilence sends the checks that are due, and returns when more will be.
func (w *Watch) followSilence(now, since time.Time) (next time.Time) {
	p := w.prober
	s := &w.silence
	if !w.Checks() {
		*s = silence{silent: s.silent, silentAt: since.Add(p.RTT.Timeout() + uncheckedSilence)}
		return next
	}
	wait := p.RTT.Smoothed() + 4*p.RTT.Variation() + min(p.Interval, maxAnswerDelay)
	if s.checks == 0 && !s.alarmed && !s.late {
		s.next = since.Add(wait)
	}
	if w.Others == nil {
		s.stalled = false
		s.stallDeadline = time.Time{}
		s.othersAnswered = false
	}
	s.stallDeadline = p.ExtendDeadline(s.stallDeadline)
	switch {
	case s.stalled:
		return next // Keepalives go on, and will find it again.
	case probing.Due(s.stallDeadline, now):
		return w.judge(now, since, wait)
	case !s.stallDeadline.IsZero():
		return s.stallDeadline
	case now.Before(s.next):
		return s.next
	}
	return w.check(now, since, wait)
}

// judge ends a round of checks that were all lost, while the peer answered on another path.
func (w *Watch) judge(now, since time.Time, wait time.Duration) (next time.Time) {
	s := &w.silence
	if w.Others.DeliveredSince(s.began) {
		*s = silence{late: true, othersAnswered: true, next: now.Add(wait)}
		return s.next
	}
	s.stalled = true
	s.silent = true
	w.prober.Decided("found the path stalled, while another answers", "silent_for", now.Sub(since).String(), "checks_lost", s.checks)
	return next
}

func (w *Watch) check(now, since time.Time, wait time.Duration) (next time.Time) {
	p := w.prober
	s := &w.silence
	needed := leastChecks
	if p.RTT.Queued() && p.Busy() {
		needed = queuedChecks
	}
	if s.checks == 0 {
		s.began = now
	}
	// Some checks go the way that last worked, since a dead leg is no reason to leave the path. The others can introduce us.
	proven := s.checks%2 == 0 && (s.checks < needed || s.checks%4 == 0)
	w.ask(probing.Request{Proven: proven, Probe: probing.Probe{Unanswered: !proven}})
	s.checks++
	enough := s.checks >= needed
	if enough && s.silentAt.IsZero() && !s.late {
		s.silentAt = now.Add(wait)
	}
	if w.Others != nil {
		s.othersAnswered = s.othersAnswered || w.Others.AnsweredSince(since)
		// If there is data to move, the first and the last check prompt the others in any case.
		// That shows which of them have failed too, and whether this one has delivered anything in between.
		if !s.othersAnswered || p.Busy() && (s.checks == 1 || enough) {
			w.Others.Prompt()
		}
	}
	if enough && s.othersAnswered {
		s.stallDeadline = now.Add(wait)
		return s.stallDeadline
	}
	most := maxDoublings
	if w.Introduces && p.Busy() {
		most = introducingDoublings
	}
	s.next = now.Add((wait / leastChecks) << min(max(s.checks-needed, 0), most))
	return s.next
}
