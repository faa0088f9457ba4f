package reroute

import "time"

// These times are in units of Monitor.timeUnit.
const (
	// The hold-down starts at holdUnits, and doubles each time that a fault returns within stableUnits.
	holdUnits, maxDoublings, stableUnits = 10, 6, 300
	// An idle path rechecks a fault every idleRecheckUnits, and a busy one every unit.
	idleRecheckUnits = 5
)

const (
	// A recheck tries the entropy that failed, and recheckFresh random ones. Rechecks are
	// spaced so that they cost a probe every recheckGap at most.
	recheckFresh, recheckGap = 8, 20 * time.Millisecond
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
	// Mending says that every entropy tried has passed lately, and the hold-down is running.
	Mending bool
	// Moves counts the times that flows were moved off a leg.
	Moves uint64
}

// Legs returns what is known of the legs.
func (m *Monitor) Legs() Legs {
	f := &m.fault
	if !f.active {
		return Legs{Moves: f.moves}
	}
	return Legs{Failure: f.failure, Failing: f.failed / f.tried, Mending: !f.passingSince.IsZero(), Moves: f.moves}
}

// fault is the state of a path on which some entropies fail, and the record that damps flapping.
type fault struct {
	active  bool
	failure Failure
	// entropy failed last, and vetting tells its like.
	entropy uint32
	vetting vetting
	// tried and failed count random entropies.
	tried, failed float64
	recheck       time.Time
	// passed entropies in a row have passed, since passingSince.
	passed       int
	passingSince time.Time

	moves        uint64
	moved, ended time.Time
	returns      int
	// Loss may be the flows' own doing, and follow them from leg to leg. So after lossyMoves
	// for loss, of which the last was at movedForLoss, only a dead leg counts until settled.
	lossyMoves            int
	movedForLoss, settled time.Time
}

func (f *fault) end(now time.Time) {
	if f.active {
		f.active, f.recheck, f.ended = false, time.Time{}, now
	}
}

func (m *Monitor) recordFault(now time.Time, r *repair) {
	f, unit := &m.fault, m.timeUnit()
	if !f.active {
		if f.returns++; now.Sub(f.ended) > stableUnits*unit {
			f.returns = 0
		}
	}
	f.active, f.entropy, f.recheck = true, r.trial.suspect, now.Add(unit)
	f.vetting = vetting{perLoss: r.perLoss, perPass: r.perPass}
	f.passed, f.passingSince = 0, time.Time{}
	passed, failed, _ := r.sort(r.fresh)
	f.tried, f.failed = float64(len(passed)+len(failed)+1), float64(len(failed)+1)

	answers, _ := r.trial.passed()
	switch {
	case r.trial.zero:
		f.failure = DropsZero
	case float64(answers) < (1-deadLoss)*float64(len(r.trial.pairs)):
		f.failure = Dead
	default:
		f.failure = Lossy
	}
	if answers > 0 {
		f.dampLossyMoves(now, unit)
	}
}

func (f *fault) dampLossyMoves(now time.Time, unit time.Duration) {
	if now.Sub(f.movedForLoss) > 2*stableUnits*unit {
		f.lossyMoves = 0
	}
	if f.lossyMoves > 0 {
		f.settled = now.Add(4 * unit << min(f.lossyMoves-1, maxDoublings))
	}
	f.lossyMoves, f.movedForLoss = f.lossyMoves+1, now
}

// recheck asks whether a fault is still there, and on what share of entropies.
type recheck struct {
	vetting
	// The first candidate is the entropy that failed.
	candidates []*candidate
}

func (m *Monitor) startRecheck() *recheck {
	f := &m.fault
	r := &recheck{vetting: f.vetting, candidates: []*candidate{{entropy: f.entropy, limit: strictLimit}}}
	r.zero = f.failure == DropsZero || m.verdict.SendZero
	r.control, r.back = m.flights.good, m.flights.back
	if len(m.routes.Table) > 0 {
		r.control = m.entropyFor(m.rand.Flow())
	}
	return r
}

func (r *recheck) step(m *Monitor, now time.Time, heard bool) plan {
	f, busy := &m.fault, m.sampler.busy(now)
	if r.endRound(m, heard) {
		// An idle path tries the rest only once the entropy that failed has passed.
		if len(r.candidates) == 1 && (busy || r.passes(r.candidates[0])) {
			for range recheckFresh {
				r.candidates = append(r.candidates, &candidate{entropy: m.fresh(), limit: strictLimit})
			}
		}
		if _, _, open := r.sort(r.candidates); len(open) > 0 && r.probes < maxRepairProbes {
			return r.round(m, open)
		}
		r.record(f, now)
	}

	unit := m.timeUnit()
	gap := max(unit, time.Duration(r.probes)*recheckGap)
	if !busy && f.passingSince.IsZero() {
		gap *= idleRecheckUnits
	}
	f.recheck = now.Add(gap)
	if f.passed >= mendedEntropies && now.Sub(f.passingSince) >= holdUnits*unit<<min(f.returns, maxDoublings) {
		f.end(now)
		m.setTable(nil)
	}
	return plan{}
}

func (r *recheck) record(f *fault, now time.Time) {
	passed, failed, _ := r.sort(r.candidates[1:])
	f.tried, f.failed = f.tried+float64(len(passed)+len(failed)), f.failed+float64(len(failed))
	if f.tried > shareMemory {
		f.tried, f.failed = shareMemory, f.failed*shareMemory/f.tried
	}
	if _, failed, _ = r.sort(r.candidates); len(failed) > 0 {
		f.entropy, f.passed, f.passingSince = failed[0].entropy, 0, time.Time{}
		return
	}
	if f.passed += len(passed); f.passingSince.IsZero() {
		f.passingSince = now
	}
}
