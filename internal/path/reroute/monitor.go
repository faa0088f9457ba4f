package reroute

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/keepalive"
)

// maxRound is about the most probes that are asked for at once.
const maxRound = 64

// Config sets up a Monitor.
type Config struct {
	// ReportOnly finds failing legs, but moves no flow.
	ReportOnly bool
	Label      flowlabel.Policy
	Ports      probing.Ports
}

// Monitor watches the legs of a path, and sets the entropies in its prober's Steering.
// It is not safe for concurrent use.
type Monitor struct {
	cfg      Config
	prober   *probing.Prober
	steering *probing.Steering
	// verdict is what readVerdict last returned.
	readVerdict func() keepalive.Verdict
	verdict     keepalive.Verdict

	// urgent asks for a leg test and its repair. routine proves ports, and rechecks a fault.
	urgent, routine *probing.Asker
	// test is the latest leg test.
	test *legTest

	sampler   sampler
	suspicion suspicion
	silence   silence
	// portRetry spaces the tries of source ports that are unproven.
	portRetry probing.Backoff
	fault     fault
}

// Attach returns a Monitor that asks p for its probes. p must have a Steering.
func Attach(p *probing.Prober, cfg Config, verdict func() keepalive.Verdict, now time.Time) *Monitor {
	m := &Monitor{cfg: cfg, prober: p, steering: p.Steering, readVerdict: verdict, urgent: p.NewAsker(), routine: p.NewAsker(), test: &legTest{}}
	m.sampler.asker = p.NewAsker()
	m.silence.asker = p.NewAsker()
	m.steering.Entropies = probing.NewEntropies(cfg.Ports)
	m.forgetLegs(now)
	if p.Inherited != nil {
		m.resume(now, p.Inherited)
	}
	p.Attach(probing.Detector{Advance: m.advance, Answered: m.answered, SampleLost: m.sampleLost, DataLost: m.dataLost})
	return m
}

// Reconfigure applies a new Config. What is known of the legs is kept unless entropies change their meaning.
func (m *Monitor) Reconfigure(now time.Time, cfg Config) {
	old := m.cfg
	m.cfg = cfg
	switch {
	case cfg.Label != old.Label || !cfg.Ports.Equal(old.Ports):
		m.forgetLegs(now)
	case cfg.ReportOnly != old.ReportOnly:
		m.forgetFault(now)
	}
}

// cancelProbes ends what is in flight, which is about entropies that may be out of use.
func (m *Monitor) cancelProbes() {
	m.urgent.Cancel()
	m.routine.Cancel()
	m.sampler.asker.Cancel()
	m.suspicion.raised = false
	m.sampler.forLoss = 0
}

func (m *Monitor) forgetFault(now time.Time) {
	m.cancelProbes()
	m.fault.end(now)
	m.setTable(nil)
}

// forgetLegs forgets the fault and its table, and also which source ports pass.
func (m *Monitor) forgetLegs(now time.Time) {
	m.forgetFault(now)
	m.resetPorts()
	m.portRetry = probing.Backoff{}
	m.silence.downSearch = probing.Backoff{}
	m.postponeDownSearch(now)
}

// advance starts whatever is due, and returns when more will be.
func (m *Monitor) advance(now time.Time) time.Time {
	m.followVerdict(now)
	next := m.advanceSearch(now)
	if !m.verdict.Up {
		return next
	}
	m.startLegTest(now)
	next = probing.Earliest(next, m.advanceSamples(now))
	switch {
	case m.routine.Busy():
	case probing.Due(m.proofDue(now), now):
		m.provePorts(now, proofRounds)
	case probing.Due(m.fault.recheck, now):
		m.startRecheck(now)
	}
	if m.routine.Busy() {
		return next
	}
	return probing.Earliest(next, probing.Earliest(m.proofDue(now), m.fault.recheck))
}

// followVerdict reads the keepalive Monitor's verdict, and acts on a change in it.
func (m *Monitor) followVerdict(now time.Time) {
	before := m.verdict
	m.verdict = m.readVerdict()
	switch {
	case before.Up && !m.verdict.Up:
		m.forgetLegs(now)
	case m.fellBack() && before.Reason == keepalive.Validating:
		m.routine.Cancel()
		m.portRetry = probing.Backoff{} // The ports were tried with zero checksums.
	case m.fellBack() && before.Reason != m.verdict.Reason && m.suspicion.lastZero.Zero && !m.prober.Quiet:
		// It may be only one leg that drops zero checksums.
		m.suspicion.quickOnly = probing.Backoff{}
		m.suspicion.Probe = m.suspicion.lastZero
		m.suspicion.raised = true
	}
}

func (m *Monitor) fellBack() bool {
	return m.verdict.Reason == keepalive.PathDropsZero || m.verdict.Reason == keepalive.PathCorrupts
}

// request asks for a probe on an entropy, with a zero checksum only if both ends' port lists allow one.
func (m *Monitor) request(p probing.Probe, entropy uint32, answered func(time.Time, probing.Reply)) probing.Request {
	zeroAllowed := m.verdict.SendZero || m.verdict.Reason == keepalive.Validating || m.fellBack()
	zero := p.Zero && zeroAllowed
	return probing.Request{Probe: probing.Probe{Flow: entropy, Size: p.Size, Zero: zero}, Exact: true, Answered: answered}
}

// fresh draws an entropy such as data has without a table.
func (m *Monitor) fresh() uint32 {
	return m.steering.Confine(m.steering.Entropies.WithoutTable(m.prober.Rand.Flow()))
}

func (m *Monitor) table() []uint32 { return m.steering.Entropies.Table }

func (m *Monitor) setTable(table []uint32) {
	if !slices.Equal(table, m.table()) {
		entropies := *m.steering.Entropies
		entropies.Table = table
		m.steering.Entropies = &entropies
	}
}

// Heard notes a request from the peer.
func (m *Monitor) Heard() { m.silence.heard = !m.verdict.Up }

// Rerouting reports whether a leg is under strong suspicion, or flows have only just
// been moved. Data lost meanwhile says nothing about how it was sent.
func (m *Monitor) Rerouting(now time.Time) bool {
	stronglySuspected := m.urgent.Busy() && m.test.score() >= strongScore
	justMoved := now.Sub(m.fault.moved) < time.Second+m.prober.RTT.Timeout()
	return stronglySuspected || justMoved
}
