package stepdown

import (
	"math"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
)

// A trial is Wald's sequential test. These are its limits, as logarithms of the odds that the loss is cured.
// Giving up a good step costs only time, so that takes far less evidence than keeping one.
const (
	curedLimit   = 9
	uncuredLimit = -1.5

	// After maxIntervals, a trial takes the likelier answer.
	maxIntervals = 20
	// Goodput is compared only if minGoodput packets got through before the trial.
	minGoodput = 50
	totalLoss  = 0.95
)

// hypotheses are the shares of loss to expect with a fault, and without it.
type hypotheses struct {
	fault, cured float64
	// measured and background are the shares that data and probes lost.
	measured, background float64
}

func newHypotheses(dataShare, probeShare float64) hypotheses {
	fault := min(max(dataShare, loss.Threshold), 0.9)
	return hypotheses{
		fault:      fault,
		cured:      min(max(fault/5, probeShare), fault*2/3),
		measured:   dataShare,
		background: probeShare,
	}
}

// trial asks whether the steps in force are free of a fault.
type trial struct {
	hypotheses
	kind trialKind
	seen tally
	// deadline ends a trial that gets no data.
	deadline time.Time

	// before is the data that called for a stepping trial, and next the steps still to be tried.
	before tally
	next   []Steps
	// pulse is a retry's first part.
	pulse pulse
}

type trialKind uint8

const (
	stepping   trialKind = iota // new steps are in force
	pulsing                     // the kept steps are lifted for a moment
	returning                   // they are lifted for good, unless the loss comes back
	confirming                  // they are back after a pulse, and have yet to get the credit
)

// due is when to look for new data.
func (t *trial) due(now time.Time) time.Time {
	if t.kind == pulsing && t.pulse.to == 0 {
		return now.Add(pulseLength - now.Sub(t.pulse.began)%pulseLength)
	}
	return now.Add(loss.CloseGap)
}

func (m *Monitor) startTrial(now time.Time, h hypotheses) {
	// Some packets always go by socket, so the kernel path is a suspect if it sent any of the examined data.
	inKernel := m.in.LastByKernel > m.examination.from
	m.trial = &trial{hypotheses: h, before: m.examination.data, next: candidates(m.kept, inKernel, m.in.Zero)}
	m.endExamination()
	m.tryNextSteps(now)
}

func (m *Monitor) tryNextSteps(now time.Time) {
	t := m.trial
	if len(t.next) == 0 {
		m.endTrial(m.kept)
		if m.pathLoses(now) && t.measured < totalLoss {
			m.conclude(now, Path, t.measured)
		} else {
			m.conclude(now, DataOnly, t.measured)
		}
		return
	}
	m.setSteps(t.next[0])
	t.next = t.next[1:]
	t.seen = tally{}
	t.deadline = now.Add(staleAfter)
}

func (m *Monitor) endTrial(keep Steps) {
	m.trial = nil
	m.kept = keep
	if m.steps != keep {
		m.setSteps(keep)
	}
}

func (m *Monitor) advanceTrial(now time.Time) {
	switch t := m.trial; {
	case t == nil:
	case t.kind == pulsing:
		m.advancePulse(now)
	case !probing.Due(t.deadline, now):
	case t.kind != stepping:
		m.endRetry(now, true)
	default:
		m.endTrial(m.kept)
	}
}

func (m *Monitor) judgeTrial(now time.Time, i loss.Interval) {
	t := m.trial
	t.seen.add(i)
	cured, known := t.outcome(m.counts.Settled(m.counts.Sent))
	if !known {
		return
	}
	m.prober.Decided("tried a way of sending", "steps", m.steps.String(), "works", cured, "data_sent", t.seen.sent, "data_lost", t.seen.lost, "loss_before", t.measured)
	switch {
	case t.kind == returning:
		m.endRetry(now, cured)
	case t.kind == confirming && cured:
		m.startRetry(now)
	case t.kind == confirming:
		m.endRetry(now, true)
		m.conclude(now, Path, t.measured)
	case cured && t.raisedGoodput():
		m.endTrial(m.steps)
		m.cured = t.hypotheses
		m.unconfirmed = 1
		if m.pathLoses(now) {
			m.unconfirmed = confirmations
		}
		if t.measured < totalLoss {
			m.startRetry(now)
		} else {
			m.confirm(now)
		}
	default:
		m.tryNextSteps(now)
	}
}

// outcome reports whether the loss is cured, and whether that is known yet.
// exact says that no data is in flight, so that the counts have no error.
func (t *trial) outcome(exact bool) (cured, known bool) {
	failures := t.seen.weighedFailures()
	odds := failures*math.Log(t.cured/t.fault) + (t.seen.trials-failures)*math.Log((1-t.cured)/(1-t.fault))
	// A change of steps can hold up packets for an interval. A trickle has no queue, and no packets to spare.
	trickle := exact && t.seen.sent <= minLossy && t.background == 0
	switch {
	case odds <= uncuredLimit && (t.seen.lossy >= 2 || trickle):
		return false, true
	case odds >= curedLimit && t.seen.intervals >= minLossy:
		return true, true
	}
	return odds > 0, t.seen.intervals >= maxIntervals
}

// raisedGoodput tells a cure from a step that merely sends less into a bottleneck.
// The one multiplies goodput by 1/(1-fault) and the other by 1, so the line is drawn between them.
func (t *trial) raisedGoodput() bool {
	return t.before.sent-t.before.lost < minGoodput || t.seen.goodput() > t.before.goodput()/math.Sqrt(1-t.fault)
}
