package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// These times are in units of Prober.TimeUnit.
const (
	// The hold-down starts at holdUnits, and doubles each time that a fault returns within stableUnits.
	holdUnits    = 10
	maxHoldUnits = 640
	stableUnits  = 300

	// An idle path rechecks a fault every idleRecheckUnits, and a busy one every unit.
	idleRecheckUnits = 5
)

const (
	// A recheck tries the entropy that failed, and recheckFresh random ones. Rechecks are
	// spaced so that they cost a probe every recheckGap at most.
	recheckFresh = 8
	recheckGap   = 20 * time.Millisecond

	// A fault is over once mendedEntropies in a row have passed, and the hold-down has too.
	mendedEntropies = 64
	// The share that fails is of about the last shareMemory entropies tried.
	shareMemory = 256
	// A leg that loses over deadLoss is called dead.
	deadLoss = 0.85
)

// Failure is the way in which legs fail.
type Failure uint8

// The failures.
const (
	None Failure = iota
	Dead
	Lossy
	DropsZero
)

// Legs is what is known of a path's legs.
type Legs struct {
	// Failure is of the last leg found to fail. It is None again after the hold-down.
	Failure Failure
	// Failing is the share of all entropies that fail, from 0 to 1.
	Failing float64
	// Recovering says that every entropy tried has passed lately, and the hold-down is running.
	Recovering bool
	// Moves counts the times that flows were moved off a leg.
	Moves uint64
}

// Legs returns what is known of the legs.
func (m *Monitor) Legs() Legs {
	f := &m.fault
	if !f.active {
		return Legs{Moves: f.moves}
	}
	return Legs{Failure: f.failure, Failing: f.failed / f.tried, Recovering: !f.passingSince.IsZero(), Moves: f.moves}
}

// fault is the state of a path on which some entropies fail, and the record that damps flapping.
type fault struct {
	active  bool
	failure Failure
	// lastFailed is the entropy that a recheck tries first, and vetting has the odds by which it judges.
	lastFailed uint32
	vetting    vetting
	// tried and failed count random entropies.
	tried, failed float64
	recheck       time.Time
	// passed entropies in a row have passed, since passingSince.
	passed       int
	passingSince time.Time

	// holdDown is how long fresh entropies must pass. It ends when the fault does.
	holdDown probing.Backoff

	moves uint64
	chase
}

func (f *fault) end(now time.Time) {
	if f.active {
		f.active = false
		f.recheck = time.Time{}
		f.holdDown.Ends = now
	}
}

func (m *Monitor) startFault(now time.Time, failed uint32, v vetting) {
	f := &m.fault
	unit := m.prober.TimeUnit()
	if !f.active {
		f.holdDown.ResetIfCalm(now, stableUnits*unit)
		f.holdDown.Start(now, holdUnits*unit, maxHoldUnits*unit)
	}
	f.active = true
	f.lastFailed = failed
	f.vetting = v
	f.recheck = now.Add(unit)
	f.passed = 0
	f.passingSince = time.Time{}
}

func (m *Monitor) recordFault(now time.Time, r *repair) {
	f := &m.fault
	m.startFault(now, r.test.suspect.Flow, vetting{perLoss: r.perLoss, perPass: r.perPass, probe: r.test.suspect})
	passed, failed, _ := r.sort(r.fresh)
	f.tried = float64(len(passed) + len(failed) + 1)
	f.failed = float64(len(failed) + 1)

	answers, _ := r.test.passed()
	switch {
	case r.test.suspect.Zero:
		f.failure = DropsZero
	case float64(answers) < (1-deadLoss)*float64(len(r.test.pairs)):
		f.failure = Dead
	default:
		f.failure = Lossy
	}
}

// recheck asks whether a fault is still there, and on what share of entropies.
type recheck struct {
	vetting
	// The first candidate is the entropy that failed.
	candidates []*candidate
}

func (m *Monitor) startRecheck(now time.Time) {
	f := &m.fault
	r := &recheck{vetting: f.vetting, candidates: []*candidate{{entropy: f.lastFailed, limit: strictLimit}}}
	if m.verdict.SendZero {
		r.probe.Zero = true
	}
	r.control = m.steering.Good
	r.back = m.steering.Return
	if len(m.table()) > 0 {
		r.control = m.steering.For(m.prober.Rand.Flow())
	}
	m.stepRecheck(now, r, false)
}

func (m *Monitor) stepRecheck(now time.Time, r *recheck, heard bool) {
	f := &m.fault
	busy := m.sampler.busy(now)
	goOn := r.endRound(m, heard)
	if goOn {
		// An idle path tries the rest only once the entropy that failed has passed.
		if len(r.candidates) == 1 && (busy || r.passes(r.candidates[0])) {
			for range recheckFresh {
				r.candidates = append(r.candidates, &candidate{entropy: m.fresh(), limit: strictLimit})
			}
		}
		if _, _, open := r.sort(r.candidates); len(open) > 0 && r.probes < maxRepairProbes {
			purpose := probing.Recheck
			if !f.passingSince.IsZero() || r.passes(r.candidates[0]) {
				purpose = probing.Burst // The leg may be mended, which takes a bounded number of probes to prove.
			}
			m.routine.Ask(r.round(m, open, purpose, func(now time.Time, heard bool) { m.stepRecheck(now, r, heard) }))
			return
		}
		r.record(f, now)
	}

	unit := m.prober.TimeUnit()
	gap := max(unit, time.Duration(r.probes)*recheckGap)
	if !busy && f.passingSince.IsZero() {
		gap *= idleRecheckUnits
	}
	if f.passed >= mendedEntropies {
		gap = max(gap, f.holdDown.Wait/holdUnits)
	}
	f.recheck = now.Add(gap)
	if f.passed >= mendedEntropies && now.Sub(f.passingSince) >= f.holdDown.Wait {
		f.end(now)
		f.inARow = 0
		m.setTable(nil)
	}
}

func (r *recheck) record(f *fault, now time.Time) {
	passed, failed, _ := r.sort(r.candidates[1:])
	f.tried += float64(len(passed) + len(failed))
	f.failed += float64(len(failed))
	if f.tried > shareMemory {
		f.failed = f.failed * shareMemory / f.tried
		f.tried = shareMemory
	}
	_, failed, _ = r.sort(r.candidates)
	if len(failed) > 0 {
		f.lastFailed = failed[0].entropy
		f.passed = 0
		f.passingSince = time.Time{}
		return
	}
	f.passed += len(passed)
	if f.passingSince.IsZero() {
		f.passingSince = now
	}
}
