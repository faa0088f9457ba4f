package stepdown

import (
	"time"

	"github.com/udptund/udptund/internal/path/loss"
)

const (
	// The gap between retries doubles from firstRetry up to maxRetry, which lets a mended path
	// return within a minute. It starts afresh once no step has been needed for stableAfter.
	firstRetry  = 4 * time.Second
	maxRetry    = 45 * time.Second
	stableAfter = 5 * time.Minute

	// A retry lifts the steps for pulseLength, and puts them back until the counts are in.
	// So a fault that remains costs that much data, however long the round trip.
	pulseLength = 50 * time.Millisecond

	// A pulse waits pulseTimeout for data, and for its counts. The return that follows it is final after returnTimeout.
	pulseTimeout  = 2 * time.Second
	returnTimeout = 8 * time.Second

	// Partial loss often ends by itself, as TCP backs off or a burst passes. Steps get
	// the credit only if it returns in a pulse. On a path that loses probes
	// too, it must do so in this many, and stay away between them.
	confirmations = 3
)

// pulse is the data that was sent while the steps were lifted.
type pulse struct {
	began time.Time
	// from and to are the counts of packets sent. to is zero while the pulse lasts.
	from, to uint64
	// usual is the share that was being lost anyway.
	usual float64
}

func (m *Monitor) startRetry(now time.Time) {
	usual, _ := m.counts.Share(now)
	if m.unconfirmed > 0 {
		usual = m.cured.background
	}
	m.trial = &trial{hypotheses: m.cured, kind: pulsing, pulse: pulse{began: now, from: m.counts.Sent, usual: usual}}
	m.setSteps(0)
}

func (m *Monitor) advancePulse(now time.Time) {
	switch p := &m.trial.pulse; {
	case p.to != 0 && now.Sub(p.began) > 2*pulseTimeout+m.prober.RTT.Timeout():
		m.endRetry(now, false)
	case p.to != 0:
	case m.counts.Sent > p.from && now.Sub(p.began) >= pulseLength:
		p.to = m.counts.Sent
		m.setSteps(m.kept)
	case now.Sub(p.began) >= pulseTimeout:
		m.startReturn(now)
	}
}

func (m *Monitor) judgePulse(now time.Time, i loss.Interval) {
	t := m.trial
	p := m.trial.pulse
	if i.To <= p.from {
		return
	}
	t.seen.add(i)
	if p.to == 0 || i.To < p.to {
		return
	}
	if t.seen.lost-p.usual*t.seen.sent >= t.fault/2*float64(p.to-p.from) {
		m.endRetry(now, false)
	} else {
		m.startReturn(now)
	}
}

// startReturn lifts the steps for good, unless the loss comes back at once.
func (m *Monitor) startReturn(now time.Time) {
	m.trial = &trial{hypotheses: m.cured, kind: returning, deadline: now.Add(returnTimeout)}
	m.setSteps(0)
}

func (m *Monitor) endRetry(now time.Time, mended bool) {
	switch {
	case mended:
		m.endTrial(0)
		m.unconfirmed = 0
	case m.unconfirmed > 1:
		m.unconfirmed--
		m.trial = &trial{hypotheses: m.cured, kind: confirming, deadline: now.Add(returnTimeout)}
		m.setSteps(m.kept)
	default:
		m.endTrial(m.kept)
		m.confirm(now)
	}
}

// confirm notes that the kept steps are needed.
func (m *Monitor) confirm(now time.Time) {
	if m.unconfirmed > 0 {
		m.unconfirmed = 0
		m.cause = Unknown
		m.counts.Cured()
		m.prober.NewFault()
	}
	m.retry.ResetIfCalm(now, stableAfter)
	m.retry.Start(now, firstRetry, maxRetry)
}
