package probing

import (
	"slices"
	"time"
)

// Request is a probe that a detector wants. The Prober gives it a nonce.
type Request struct {
	// Probe.Flow is a hash, and gets the entropy that data with that hash has, unless Exact is set.
	Probe
	Exact bool
	// Proven sends the probe, and its answer, the way that last worked.
	Proven bool
	// Sample says that the probe stands for data, so that its loss is news to every detector.
	Sample bool
	// Answered, if set, is told of the answer, however late.
	Answered func(now time.Time, r Reply)

	// second is set on the later probe of a pair, which never waits for the budget.
	second           bool
	pinned, answered bool
}

// Count returns a Request.Answered that counts the answers.
func Count(answers *int) func(time.Time, Reply) { return func(time.Time, Reply) { *answers++ } }

// Round is probes that are sent in order, as fast as the budget allows, and then awaited together.
type Round struct {
	// Purpose may be changed while probes wait to be sent.
	Purpose  Purpose
	Requests []Request
	// Return, if set, is how the answers come back. Explore has each probe try a new way instead.
	Return  *ReturnPath
	Explore bool
	// Done, if set, is called once no more answers are likely. heard says that there was one:
	// a silent round shows only that the path, or the way back, was out of order.
	Done func(now time.Time, heard bool)

	asker         *Asker
	generation    int
	sent, answers int
	lastSent      time.Time
	// due is when Done is called. It is unset until every probe has been sent.
	due      time.Time
	finished bool
}

// Pair appends two requests that are to be compared. A full queue drops the
// later of two packets, so neither may always be later.
func (p *Prober) Pair(requests []Request, a, b Request) []Request {
	if p.Rand.Bool() {
		a, b = b, a
	}
	b.second = true
	return append(requests, a, b)
}

// Waiting reports whether a round has probes that the budget holds back. The round may be nil.
func (r *Round) Waiting() bool { return r != nil && r.live() && r.sent < len(r.Requests) }

// Follow paces a series of rounds, of which r is the latest or nil. It reports whether to ask for the next
// now, and otherwise when to look again. While the budget holds r back, r takes on a more urgent purpose instead.
func (r *Round) Follow(now time.Time, gap time.Duration, purpose Purpose) (due bool, next time.Time) {
	switch {
	case r.Waiting():
		r.Purpose = max(r.Purpose, purpose)
		return false, next
	case r != nil && now.Sub(r.lastSent) < gap:
		return false, r.lastSent.Add(gap)
	}
	return true, next
}

// LastSent is when the round's latest probe was sent.
func (r *Round) LastSent() time.Time { return r.lastSent }

func (r *Round) cancelled() bool { return r.generation != r.asker.generation }
func (r *Round) live() bool      { return !r.finished && !r.cancelled() }

func (r *Round) probeSent(now time.Time, rtt *RoundTrip) {
	r.sent++
	r.lastSent = now
	if r.sent < len(r.Requests) {
		return
	}
	r.due = now.Add(rtt.Timeout())
	if r.answers > 0 {
		r.due = now.Add(rtt.Smoothed() + rtt.Spread())
	}
}

func (r *Round) probeAnswered(now time.Time, rtt *RoundTrip) {
	r.answers++
	switch {
	case r.answers == len(r.Requests):
		r.due = now
	case r.sent == len(r.Requests):
		expected := Latest(now, r.lastSent.Add(rtt.Smoothed()))
		r.due = Earliest(expected.Add(rtt.Spread()), r.lastSent.Add(rtt.Timeout()))
	}
}

// finishRounds also finishes those that the callbacks add, if they are due.
func (p *Prober) finishRounds(now time.Time) {
	for i := 0; i < len(p.rounds); i++ { //nolint:intrange // Callbacks append to p.rounds.
		r := p.rounds[i]
		if !r.live() || !Due(r.due, now) {
			continue
		}
		r.finished = true
		r.asker.open--
		if r.Purpose == Validation && r.answers == 0 && p.budget != nil {
			p.budget.balance[Validation] -= silentCost
		}
		for j := range r.Requests {
			if q := &r.Requests[j]; q.Sample && !q.answered {
				silent := r.answers == 0 && !p.lastAnswer.After(r.lastSent)
				p.sampleLost(now, q, silent)
			}
		}
		if r.Done != nil && !r.cancelled() {
			r.Done(now, r.answers > 0)
		}
	}
	p.rounds = slices.DeleteFunc(p.rounds, func(r *Round) bool { return !r.live() })
	if len(p.rounds) == 0 && cap(p.rounds) > 4 {
		p.rounds = nil
	}
}

// Asker asks for rounds that belong together, such as those of one test, so that they can be cancelled together.
type Asker struct {
	prober           *Prober
	generation, open int
}

// NewAsker returns an Asker with no rounds.
func (p *Prober) NewAsker() *Asker { return &Asker{prober: p} }

// Ask queues a round, which must have a request, and returns it.
func (a *Asker) Ask(r *Round) *Round {
	r.asker = a
	r.generation = a.generation
	a.open++
	a.prober.rounds = append(a.prober.rounds, r)
	return r
}

// At calls do at a time. It is for a round's Done, to wait for stragglers.
func (a *Asker) At(when time.Time, do func(now time.Time)) {
	a.Ask(&Round{due: when, Done: func(now time.Time, _ bool) { do(now) }})
}

// Busy reports whether a round is not yet done.
func (a *Asker) Busy() bool { return a.open > 0 }

// Cancel ends the rounds so far, with no more callbacks. Answers to them still show that the path is up.
func (a *Asker) Cancel() {
	a.generation++
	a.open = 0
}
