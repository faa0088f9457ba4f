// Package reroute moves a path's flows off a failing leg of a multipath route.
//
// A router picks a leg by hashing the flow label, the source port or both. The pair is
// a flow's entropy, as package flowlabel defines it. Say that one leg in eight dies
// under 1,000 packets a second, with a round trip of 1 ms:
//
//	  0 ms  Samples, 80 a second, try entropies such as data uses.     sample.go
//	100 ms  One is lost where a later one is answered.
//	110 ms  A trial sends pairs, on that entropy and on one that       trial.go
//	        works. In 36 pairs, only the suspect's probe is lost.
//	135 ms  A repair vets fresh entropies until 64 have passed.        repair.go
//	335 ms  No answer was merely late, so they become the table
//	        from which every flow takes its entropy.
//
// Samples then try the table's entries in turn, and a later repair replaces only those
// that fail. The table goes when fresh entropies have passed for a hold-down (fault.go).
//
// A probe also chooses the entropy of its answer (flight.go), so a failing leg on the way
// back does not hide the state of the way out.
//
// Like package keepalive, whose Monitor it wraps, it has no socket, goroutine or clock.
package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/keepalive"
)

// Config sets up a Monitor.
type Config struct {
	Keepalive keepalive.Config
	// ReportOnly finds failing legs, but moves no flow.
	ReportOnly bool
	Label      flowlabel.Policy
	// LabelSent, if set, gives the label that really leaves when a probe asks for one.
	LabelSent func(label uint32) uint32
	Ports     Ports
}

// Probe is a request to send now. Its Flow is the entropy to send it with, and picks
// among all the source ports, proven or not.
type Probe struct {
	keepalive.Probe
	// AnyPort asks that the nonce also pick the answer's source port. See Routes.Answer.
	AnyPort bool
}

// Monitor is a keepalive.Monitor that also watches the legs of the path. The keepalive
// Monitor's flows are given entropy just as data's are, so its verdict is about the
// legs in use. It is not safe for concurrent use.
type Monitor struct {
	cfg     Config
	inner   *keepalive.Monitor
	verdict keepalive.Verdict
	rand    probing.Rand
	budget  budget
	routes  *Routes

	// deferred says that the path waits for its turn to validate, and adds no probes meanwhile.
	deferred bool

	outbox  []Probe
	flights flights
	sampler sampler
	// urgent runs a search, a trial or a repair. routine proves ports, and rechecks a fault.
	urgent, routine runner

	suspicion suspicion
	silence   silence
	proof     proofSchedule
	fault     fault
}

// New returns a Monitor whose path is down. All the paths of a daemon share one Budget.
func New(cfg Config, shared *Budget, now time.Time) *Monitor {
	m := &Monitor{cfg: cfg, inner: keepalive.New(cfg.Keepalive, now), rand: probing.NewRand(cfg.Keepalive.Random)}
	m.budget.shared, m.routes = shared, newRoutes(cfg.Ports)
	m.verdict = m.inner.Verdict()
	m.forgetLegs(now)
	return m
}

// Reconfigure applies a new Config. What is known of the legs is kept unless entropies change their meaning.
func (m *Monitor) Reconfigure(now time.Time, cfg Config) {
	old := m.cfg
	m.cfg = cfg
	if cfg.Keepalive != old.Keepalive {
		m.inner.Reconfigure(now, cfg.Keepalive)
	}
	switch {
	case cfg.Label != old.Label || !cfg.Ports.equal(old.Ports):
		m.forgetLegs(now)
	case cfg.ReportOnly != old.ReportOnly:
		m.forgetFault(now)
	}
	m.followVerdict(now)
}

func (m *Monitor) forgetFault(now time.Time) {
	m.urgent, m.routine, m.suspicion = runner{}, runner{}, suspicion{}
	m.flights.disown()
	m.fault.end(now)
	m.setTable(nil)
}

// forgetLegs also forgets which source ports pass.
func (m *Monitor) forgetLegs(now time.Time) {
	m.forgetFault(now)
	m.resetPorts()
	m.proof = proofSchedule{due: now}
	m.silence.startOutage(now, m.timeUnit())
}

// timeUnit scales the hold-downs, as in package keepalive.
func (m *Monitor) timeUnit() time.Duration {
	if interval := m.cfg.Keepalive.Interval; interval > 0 && interval < time.Second {
		return interval
	}
	return time.Second
}

// Poll returns the next probe to send now, or false when there is none.
func (m *Monitor) Poll(now time.Time) (Probe, bool) {
	if len(m.outbox) == 0 {
		m.advance(now)
	}
	if len(m.outbox) == 0 {
		m.outbox = nil
		return Probe{}, false
	}
	probe := m.outbox[0]
	m.outbox = m.outbox[1:]
	return probe, true
}

// advance acts on every deadline that has come, and fills the outbox.
func (m *Monitor) advance(now time.Time) {
	m.expireFlights(now)
	m.run(now, &m.urgent, m.nextUrgent)
	m.run(now, &m.routine, m.nextRoutine)
	m.sendSamples(now)
	for p, ok := m.inner.Poll(now); ok; p, ok = m.inner.Poll(now) {
		m.sendKeepalive(now, p)
	}
	m.followVerdict(now)
	// A new verdict may call for new tasks.
	m.run(now, &m.urgent, m.nextUrgent)
	m.run(now, &m.routine, m.nextRoutine)
}

func (m *Monitor) nextUrgent(now time.Time) task {
	if m.deferred || m.budget.shared.paused(now) {
		m.suspicion.raised, m.silence.lost = false, 0
		if probing.Due(m.silence.search, now) {
			m.silence.search = now.Add(m.rand.Jitter(downGapUnits * m.timeUnit()))
		}
		return nil
	}
	if s := m.startSearch(now); s != nil {
		return s
	}
	return m.startTrial(now)
}

func (m *Monitor) nextRoutine(now time.Time) task {
	switch {
	case probing.Due(m.proofDue(), now):
		return &proof{}
	case probing.Due(m.fault.recheck, now):
		return m.startRecheck()
	}
	return nil
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (m *Monitor) Next() time.Time {
	next := probing.Earliest(m.inner.Next(), m.flights.due())
	next = probing.Earliest(next, m.samplesDue())
	next = probing.Earliest(next, m.urgent.dueOr(m.silence.search))
	return probing.Earliest(next, m.routine.dueOr(probing.Earliest(m.proofDue(), m.fault.recheck)))
}

// Answered takes the peer's answer, and reports whether it was to a probe from Poll.
// If it was not, nonce is what the probe had before Steer.
func (m *Monitor) Answered(now time.Time, answer keepalive.Answer) (nonce uint64, asked bool) {
	f, known := m.flights.answer(now, answer.Nonce)
	if known {
		answer.Nonce = f.ownerNonce
		m.flightAnswered(now, &f)
	}
	if m.inner.Answered(now, answer) {
		m.silence.lastKeepalive, asked = now, true
		m.followVerdict(now)
	}
	return answer.Nonce, asked || known && f.own
}

// followVerdict acts on a change of the keepalive Monitor's mind.
func (m *Monitor) followVerdict(now time.Time) {
	before := m.verdict
	m.verdict = m.inner.Verdict()
	switch {
	case before.Up && !m.verdict.Up:
		m.forgetLegs(now)
	case !before.Up && m.verdict.Up:
		m.silence.endOutage()
	case m.fellBack() && before.Reason != m.verdict.Reason:
		// The losses that led here may have used up the allowance for futile trials.
		m.suspicion.paid, m.suspicion.quick = time.Time{}, time.Time{}
		m.suspicion.raise(m.suspicion.lastZero, true)
	}
}

func (m *Monitor) fellBack() bool {
	return m.verdict.Reason == keepalive.PathDropsZero || m.verdict.Reason == keepalive.PathCorrupts
}

// Sent is as keepalive.Monitor.Sent. The rate of data also sets the rate of samples.
func (m *Monitor) Sent(now time.Time, total keepalive.Traffic) {
	m.inner.Sent(now, total)
	m.sampler.recordSent(now, total.Packets)
}

// Heard is as keepalive.Monitor.Heard.
func (m *Monitor) Heard(now time.Time) {
	m.inner.Heard(now)
	m.silence.heard = !m.verdict.Up
}

// Prompt is as keepalive.Monitor.Prompt.
func (m *Monitor) Prompt(now time.Time) { m.inner.Prompt(now) }

// DeferValidation is as keepalive.Monitor.DeferValidation.
func (m *Monitor) DeferValidation(deferred bool) {
	m.deferred = deferred
	m.inner.DeferValidation(deferred)
}

// Verdict is as keepalive.Monitor.Verdict.
func (m *Monitor) Verdict() keepalive.Verdict { return m.verdict }

// Routes says which entropies to use. The pointer changes only when they do.
func (m *Monitor) Routes() *Routes { return m.routes }

// DataLost notes that data is being lost, which calls for samples at the full rate.
// However often it is called, that rate is not exceeded.
func (m *Monitor) DataLost(now time.Time) { m.sampler.boost(now) }

// Rerouting reports whether a leg is under strong suspicion, or flows have only just
// been moved. Data lost meanwhile says nothing about how it was sent.
func (m *Monitor) Rerouting(now time.Time) bool {
	switch t := m.urgent.task.(type) {
	case *repair:
		return true
	case *trial:
		if t.score() >= strongScore {
			return true
		}
	}
	return now.Sub(m.fault.moved) < time.Second+m.flights.rtt.Timeout()
}
