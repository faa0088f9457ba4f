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

// A unit of time is the interval, kept between a tenth of a second and one.
const (
	recheckIntervals = 3

	// The hold-down starts at holdUnits. It doubles with each fallback from use,
	// and less far with each failed attempt to return.
	holdUnits     = 4
	maxFlapUnits  = 256
	maxRetryUnits = 16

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
	recheck        *probing.Round
	flaps, retries probing.Backoff
	inUseSince     time.Time
}

// enter starts a phase with no evidence from the one before.
func (m *Monitor) enter(next phase) {
	for len(m.suspects) > 0 {
		m.clearSuspect(m.suspects[0].variant)
	}
	m.tests.Cancel()
	m.phase = next
	m.suspects = nil
	m.sweep = sweep{}
	m.prober.SendZero = next == inUse
	m.prober.Revalidating = false
}

// followPermission disables zero checksums, or lets their validation start.
func (m *Monitor) followPermission(now time.Time) {
	switch allowed := m.up && m.sendZero && m.peerAccepts; {
	case !allowed && m.phase != disabled:
		m.enter(disabled)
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
	m.bias = 0
	m.damage.forget()
}

func (m *Monitor) adoptZero(now time.Time) {
	m.enter(inUse)
	m.fault = fault{flaps: m.fault.flaps, inUseSince: now}
	m.prober.NewFault()
}

func (m *Monitor) fallBack(now time.Time, reason Reason, failed variant, cause string) {
	f := &m.fault
	unit := m.prober.TimeUnit()
	if m.phase == inUse {
		if now.Sub(f.inUseSince) >= stableUnits*unit {
			f.flaps = probing.Backoff{}
		}
		f.flaps.Start(now, holdUnits*unit, maxFlapUnits*unit)
		m.prober.NewFault()
	} else if f.reason != "" {
		f.retries.Start(now, 2*holdUnits*unit, maxRetryUnits*unit)
	}
	f.reason = reason
	f.cause = cause
	f.failed = failed
	f.due = now.Add(m.recheckGap())
	f.silentRechecks = 0
	m.enter(failing)
}

func (m *Monitor) recheckGap() time.Duration {
	return m.prober.Rand.Jitter(recheckIntervals * m.prober.Pace())
}

func (m *Monitor) recheckAnswered(now time.Time, zero bool) {
	m.fault.silentRechecks = 0
	if zero {
		m.hold(now)
	}
}

func (m *Monitor) hold(now time.Time) {
	f := &m.fault
	f.due = now.Add(max(holdUnits*m.prober.TimeUnit(), f.flaps.Wait, f.retries.Wait))
	f.silentRechecks = 0
	m.enter(holding)
}

// advancePhase does what is due in the present phase, and returns when more will be.
func (m *Monitor) advancePhase(now time.Time) time.Time {
	f := &m.fault
	fellBack := m.phase == failing || m.phase == holding
	switch {
	case !fellBack || now.Before(f.due):
	case m.phase == holding:
		m.startValidating()
		m.sendSample(probing.Validation, f.failed)
	case f.recheck.Waiting():
		f.due = now.Add(m.recheckGap())
	case f.silentRechecks >= maxSilentRechecks:
		m.hold(now)
	default:
		f.silentRechecks++
		f.due = now.Add(m.recheckGap())
		f.recheck = m.sendPair(probing.Recheck, f.failed, m.recheckAnswered)
	}
	if (m.phase == validating || m.prober.Revalidating) && !m.deferred {
		m.validate(now)
	}
	switch m.phase {
	case inUse:
		return m.advanceSweep(now)
	case failing, holding:
		return f.due
	default:
		return time.Time{}
	}
}
