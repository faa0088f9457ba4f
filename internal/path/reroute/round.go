package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/keepalive"
)

// maxRound is about the most probes that are sent at once.
const maxRound = 64

// task is work that is done in rounds of probes.
type task interface {
	// step is called at the start and after each round. heard says that the round had an answer;
	// a silent one shows only that the path, or the way back, was out of order.
	step(m *Monitor, now time.Time, heard bool) plan
}

// timed is a task that wants the round-trip times of its probes.
type timed interface {
	took(entropy uint32, rtt time.Duration)
}

// plan is what a task does next: a round, a pause, or another task. The zero value ends it.
type plan struct {
	requests []request
	// back is the way back for the round. If it is nil, each probe tries a new one.
	back *wayBack
	// patience, if set, is the most that the round waits for answers.
	patience time.Duration

	pauseUntil time.Time
	then       task
}

// request is one probe of a round. passed, if set, counts its answer, however late.
type request struct {
	entropy uint32
	zero    bool
	passed  *int
}

// round is a plan under way.
type round struct {
	plan
	// due is when the requests may be sent or, once they have been, when the round ends.
	due, timeout time.Time
	waiting      int
	heard        bool
}

func (r *round) answered(now time.Time, spread time.Duration) {
	r.heard, r.due = true, probing.Earliest(r.timeout, now.Add(spread))
	if r.waiting--; r.waiting == 0 {
		r.due = now
	}
}

// runner runs one task at a time.
type runner struct {
	task  task
	round *round
}

func (r *runner) dueOr(idle time.Time) time.Time {
	if r.task == nil {
		return idle
	}
	return r.round.due
}

// run takes a runner as far as it can go now. start supplies a task, or nil, whenever it has none.
func (m *Monitor) run(now time.Time, r *runner, start func(time.Time) task) {
	for {
		if r.task == nil {
			if r.task = start(now); r.task == nil {
				return
			}
			r.round = &round{due: now}
		}
		switch {
		case now.Before(r.round.due):
			return
		case len(r.round.requests) > 0:
			m.sendRound(now, r.round)
			continue
		}
		next := r.task.step(m, now, r.round.heard)
		switch {
		case len(next.requests) > 0:
			r.round = &round{plan: next, due: m.budget.reserve(now, len(next.requests), r == &m.urgent)}
		case !next.pauseUntil.IsZero():
			r.round = &round{due: next.pauseUntil}
		case next.then != nil:
			*r = runner{next.then, &round{due: now}}
		default:
			*r = runner{}
		}
	}
}

func (m *Monitor) sendRound(now time.Time, r *round) {
	for _, q := range r.requests {
		p := Probe{Probe: keepalive.Probe{Nonce: m.rand.Uint64(), Flow: q.entropy, Zero: q.zero && m.zeroAllowed()}}
		p.AnyPort = r.back == nil && m.rand.Bool()
		m.outbox = append(m.outbox, m.launch(now, flight{Probe: p, own: true, round: r, passed: q.passed}, r.back))
	}
	r.timeout = now.Add(m.flights.rtt.Timeout())
	if r.patience > 0 {
		r.timeout = now.Add(r.patience)
	}
	r.due, r.waiting, r.requests = r.timeout, len(r.requests), nil
}

// zeroAllowed reports whether both ends' port lists allow zero checksums.
func (m *Monitor) zeroAllowed() bool {
	return m.verdict.SendZero || m.verdict.Reason == keepalive.Validating || m.fellBack()
}

// shuffle keeps a full queue, which drops the last of a burst, from picking on any one entropy.
func (m *Monitor) shuffle(requests []request) {
	m.rand.Shuffle(len(requests), func(i, j int) { requests[i], requests[j] = requests[j], requests[i] })
}
