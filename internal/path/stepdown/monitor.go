package stepdown

import (
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/record"
)

// Input is the state of the path, as the Monitor's caller knows it.
type Input struct {
	// LastByKernel is how many packets had been sent when the kernel path last sent any.
	LastByKernel uint64
	// Zero says that probes have proven zero checksums.
	Zero bool
	// Changing says that the path is down, or that another remedy is at work or has only just been applied.
	Changing bool
	// Legs is the cause of a loss on some legs that flows are not moved from, and otherwise Unknown.
	Legs Cause
}

// Cause is why data is lost.
type Cause uint8

// The causes.
const (
	Unknown    Cause = iota
	Path             // probes are lost alike
	Congestion       // probes wait in a full queue, or the loss follows a flow from leg to leg
	Legs             // some legs fail
	Receiver         // the peer drops the data itself
	DataOnly         // probes pass, and no step helps
)

func (c Cause) String() string {
	return [...]string{Unknown: "unknown", Path: "path", Congestion: "congestion", Legs: "legs", Receiver: "receiver", DataOnly: "data only"}[c]
}

// Verdict is what a Monitor has concluded.
type Verdict struct {
	// Steps are in force. Trying says that they are on trial, or that the kept ones are lifted for a retry.
	Steps  Steps
	Trying bool
	// Cured is the share of loss that the kept steps ended.
	Cured float64
	// Lost says that loss is lasting, and Cause why.
	Lost  bool
	Cause Cause
}

// Monitor watches the data that one path sends. It is not safe for concurrent use.
type Monitor struct {
	prober *probing.Prober
	asker  *probing.Asker
	counts *loss.Exchange
	input  func(now time.Time) Input
	in     Input
	// pending is data whose fate is known, but that is too little to judge by itself.
	pending loss.Interval

	// steps have been in force since stepsSince packets were sent. kept are those that have passed a trial.
	steps, kept Steps
	stepsSince  uint64
	// cured describes the loss that was seen before the kept steps were taken.
	cured hypotheses
	// unconfirmed counts the times that the loss must yet return without the steps, before they get the credit.
	unconfirmed int

	examination examination
	// cause was concluded from a loss of restShare, and no other is sought during rest.
	cause     Cause
	rest      probing.Backoff
	restShare float64
	// trial is nil unless steps differ from kept, or a retry awaits its counts.
	trial *trial
	retry probing.Backoff
}

// Attach returns a Monitor that asks p for its probes, and judges the counts of an Exchange of its own.
// input is called whenever the Monitor needs the state of the path.
func Attach(p *probing.Prober, input func(now time.Time) Input, now time.Time) (*Monitor, *loss.Exchange) {
	m := &Monitor{prober: p, asker: p.NewAsker(), input: input}
	p.Attach(probing.Detector{Advance: m.advance})
	m.counts = loss.NewExchange(p)
	m.counts.Observe = m.observe
	if r := p.Inherited; r != nil && r.Steps != 0 {
		m.steps = Steps(r.Steps)
		m.kept = Steps(r.Steps)
		m.cured = newHypotheses(r.Cured, 0)
		m.retry.Start(now, firstRetry, maxRetry)
	}
	return m, m.counts
}

// Save puts the steps that have proved themselves in a record.
func (m *Monitor) Save(r *record.Findings) {
	if m.kept != 0 && m.unconfirmed == 0 {
		r.Steps = uint8(m.kept)
		r.Cured = min(max(m.cured.measured, 0), 1)
	}
}

func (m *Monitor) advance(now time.Time) (next time.Time) {
	m.in = m.input(now)
	if m.in.Changing {
		m.restart(now)
	}
	m.advanceTrial(now)
	if m.trial == nil {
		next = m.examine(now)
	}
	fresh := m.counts.Fresh(now) && m.examination.data.lossy > 0
	retryDue := m.trial == nil && m.kept != 0 && !m.retry.Waiting(now)
	probesOut := fresh && m.examination.asked != 0
	if retryDue && !probesOut {
		m.startRetry(now)
	}
	m.counts.Examining = fresh && !m.rest.Waiting(now)
	m.counts.OnTrial = m.trial != nil
	switch {
	case m.trial != nil:
		return m.trial.due(now)
	case fresh:
		return probing.Earliest(next, now.Add(loss.CloseGap)) // A trickle's next packet should be counted at once.
	case m.kept != 0:
		return probing.Earliest(next, m.retry.Ends)
	}
	return next
}

// observe takes an interval of data whose fate is known. Counts may come more often than
// the rules here are made for, so short intervals are joined.
func (m *Monitor) observe(now time.Time, i loss.Interval) {
	if m.trial != nil && m.trial.kind == pulsing {
		m.judgePulse(now, i)
		return
	}
	if i.From < m.stepsSince {
		return
	}
	if m.pending.Duration > 0 {
		i = m.pending.Join(i)
	}
	m.pending = i
	if i.Duration < loss.CloseGap*3/4 && !m.counts.Settled(m.counts.Sent) {
		return
	}
	m.pending = loss.Interval{}
	// What the peer says that it dropped is not ours to cure.
	lossy := isLossy(i)
	i.Lost -= min(float64(i.Dropped), max(i.Lost, 0))
	if lossy && !isLossy(i) && m.examination.data.lossy == 0 {
		m.cause = Receiver
	}
	if m.trial != nil {
		m.judgeTrial(now, i)
	} else {
		m.examineInterval(now, i)
	}
}

func (m *Monitor) setSteps(steps Steps) {
	m.steps = steps
	m.stepsSince = m.counts.Sent
	m.pending = loss.Interval{}
}

// restart sets aside the evidence so far, because something else about the path has changed.
func (m *Monitor) restart(now time.Time) {
	if m.unconfirmed > 0 {
		m.kept = 0
		m.unconfirmed = 0
	}
	if m.kept != 0 && (m.trial != nil || !m.retry.Waiting(now)) {
		m.retry.Ends = now.Add(firstRetry)
	}
	m.trial = nil
	m.rest = probing.Backoff{}
	m.endExamination()
	m.setSteps(m.kept)
}

// NeedsExactCount reports whether the steps may change next, so that it must be known which packets went before.
func (m *Monitor) NeedsExactCount() bool {
	return m.examination.data.lossy > 0 || m.trial != nil || m.kept != 0
}

// Verdict returns the present conclusion.
func (m *Monitor) Verdict(now time.Time) Verdict {
	v := Verdict{Steps: m.steps, Trying: m.steps != m.kept || m.unconfirmed > 0, Lost: m.counts.Lasting(now) > 0}
	if m.kept != 0 {
		v.Cured = m.cured.measured
	}
	if v.Lost {
		v.Cause = m.cause
	}
	return v
}
