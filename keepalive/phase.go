package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// phase is how far zero checksums have got.
//
//	disabled → validating → inUse
//	              ↑   ↓       ↓
//	        holding ← failing ┘
type phase uint8

const (
	disabled   phase = iota // the path is down, or an end does not allow zero
	validating              // sweeping flows before use
	inUse                   // in use, and still swept
	failing                 // waiting for the variant that failed to pass a zero again
	holding                 // it did; waiting out the hold-down
)

func (p phase) testing() bool { return p == validating || p == inUse }

// A unit of time is the interval, or one second if that is shorter.
const (
	recheckIntervals = 3
	// The hold-down starts at holdUnits. It doubles with each fallback from use,
	// and less far with each failed attempt to return.
	holdUnits                           = 4
	maxFlapDoublings, maxRetryDoublings = 6, 2
	// stableUnits of use wipe the record of flaps.
	stableUnits = 300
)

// maxSilentRechecks with no answer of either kind mean that the failed leg is gone.
const maxSilentRechecks = 3

// fault is the last fallback and the way back from it.
type fault struct {
	// reason is empty unless a fault keeps zero checksums out of use.
	reason Reason
	cause  string
	failed variant
	// due is the next recheck while failing, and the end of the hold-down while holding.
	due            time.Time
	silentRechecks int
	flaps, retries int
	inUseSince     time.Time
}

func (m *Monitor) timeUnit() time.Duration { return min(m.interval, time.Second) }

// enter starts a phase with no evidence from the one before.
func (m *Monitor) enter(next phase) {
	m.phase, m.suspects = next, nil
	for _, pairs := range [][]pair{m.pairs, m.unanswered} {
		for i := range pairs {
			p := &pairs[i]
			p.role, p.timeout, p.overdue = single, time.Time{}, time.Time{}
		}
	}
}

// followPermission disables zero checksums, or lets their validation start.
func (m *Monitor) followPermission(now time.Time) {
	switch allowed := m.up && m.sendZero && m.peerAccepts; {
	case !allowed && m.phase != disabled:
		m.enter(disabled)
		m.outbox = nil
		if m.up {
			// Whoever changed a port list expects a fresh start.
			m.fault = fault{}
		}
	case allowed && m.phase == disabled && m.fault.reason != "":
		m.enter(failing)
		m.fault.due = now
	case allowed && m.phase == disabled:
		m.startValidating()
	}
}

func (m *Monitor) startValidating() {
	m.enter(validating)
	m.sweep, m.bias = sweep{}, 0
	m.damage.forget()
}

func (m *Monitor) adoptZero(now time.Time) {
	m.enter(inUse)
	m.fault = fault{flaps: m.fault.flaps, inUseSince: now}
}

func (m *Monitor) fallBack(now time.Time, reason Reason, failed variant, cause string) {
	f := &m.fault
	switch {
	case m.phase == inUse && now.Sub(f.inUseSince) >= stableUnits*m.timeUnit():
		f.flaps = 1
	case m.phase == inUse:
		f.flaps++
	case f.reason != "":
		f.retries++
	}
	f.reason, f.cause, f.failed = reason, cause, failed
	f.due, f.silentRechecks = now.Add(m.recheckGap()), 0
	m.enter(failing)
}

func (m *Monitor) recheckGap() time.Duration { return m.rand.Jitter(recheckIntervals * m.interval) }

func (m *Monitor) recheckAnswered(now time.Time, zero bool) {
	m.fault.silentRechecks = 0
	if zero {
		m.hold(now)
	}
}

func (m *Monitor) hold(now time.Time) {
	f := &m.fault
	doublings := max(min(f.flaps-1, maxFlapDoublings), min(f.retries, maxRetryDoublings))
	f.due, f.silentRechecks = now.Add(holdUnits*m.timeUnit()<<doublings), 0
	m.enter(holding)
}

func (m *Monitor) phaseDue() time.Time {
	switch m.phase {
	case inUse:
		return m.sweep.due()
	case failing, holding:
		return m.fault.due
	default:
		return time.Time{}
	}
}

func (m *Monitor) advancePhase(now time.Time) {
	if m.phase == validating && !m.deferred {
		m.validate(now)
	}
	if !probing.Due(m.phaseDue(), now) {
		return
	}
	switch {
	case m.phase == inUse:
		m.sendPair(now, sample, variant{flow: m.rand.Flow(), fullSize: m.sweep.spend(now)})
	case m.phase == holding:
		m.startValidating()
		m.sendPair(now, sample, m.fault.failed)
		m.validate(now)
	case m.fault.silentRechecks >= maxSilentRechecks:
		m.hold(now)
	default:
		m.fault.silentRechecks++
		m.fault.due = now.Add(m.recheckGap())
		m.sendPair(now, recheck, m.fault.failed)
	}
}
