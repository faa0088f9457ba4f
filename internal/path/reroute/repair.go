package reroute

import (
	"slices"
	"time"
)

const (
	// tableSize entropies can be vetted within the wait for late answers, at the rate at which a peer answers.
	tableSize = 64
	// Telling a lossy leg from a good one takes many probes for each entropy. A repair then seeks only
	// as many as vettingProbes pay for, but minEntropies at least, and the table repeats them.
	vettingProbes, minEntropies = 1280, 16
	// A repair makes do with what it has after trying maxFresh entropies, or sending maxRepairProbes.
	maxFresh, maxRepairProbes = 1024, 6000
)

// repair follows a trial that failed. It vets the table's entries, if there is a table, and
// fresh entropies to replace those that fail.
type repair struct {
	vetting
	trial *trial
	// confirmed is when any late answer that could overturn the trial will have come.
	confirmed time.Time
	// entries has each of the table's entropies once, but not the trial's suspect.
	entries, fresh []*candidate
	// entropies is how many different ones the table should have.
	entropies int
}

func (m *Monitor) startRepair(now time.Time, t *trial) *repair {
	bad, good := t.lossRates()
	r := &repair{vetting: newVetting(bad, good, t.zero), trial: t, confirmed: now.Add(m.flights.rtt.Grace())}
	r.control, _ = t.goodControl()
	r.back = t.back
	r.entropies = min(max(int(vettingProbes*r.perPass/passLimit), minEntropies), tableSize)
	for _, entropy := range slices.Compact(slices.Sorted(slices.Values(m.routes.Table))) {
		if entropy != t.suspect {
			r.entries = append(r.entries, &candidate{entropy: entropy, limit: strictLimit})
		}
	}
	return r
}

func (r *repair) took(entropy uint32, rtt time.Duration) {
	// The suspect's late answers are the slowest, and must count toward its delay.
	if entropy == r.trial.suspect {
		r.trial.took(entropy, rtt)
	}
}

func (r *repair) step(m *Monitor, now time.Time, heard bool) plan {
	if !r.endRound(m, heard) || !r.trial.failed() {
		m.suspicion.charge(now, 2*len(r.trial.pairs)+r.probes)
		return plan{}
	}
	// Data with zero checksums needs entropies that pass them. After a fallback of the whole path, none does.
	r.zero = r.trial.zero || m.verdict.SendZero
	if open := r.openCandidates(m); len(open) > 0 && r.probes < maxRepairProbes {
		return r.round(m, open)
	}
	if now.Before(r.confirmed) {
		return plan{pauseUntil: r.confirmed}
	}
	m.finishRepair(now, r)
	return plan{}
}

// openCandidates returns those that need more probes, with enough fresh ones to fill the table.
func (r *repair) openCandidates(m *Monitor) []*candidate {
	kept, _, unsure := r.sort(r.entries)
	passed, failed, open := r.sort(r.fresh)
	// Even if the table needs few, minEntropies are tried, to learn what share fails.
	missing := max(r.entropies-len(kept)-len(unsure), minEntropies) - len(passed)
	if missing <= 0 {
		return unsure
	}
	alive := len(r.fresh) - len(failed)
	wanted := min(missing*(len(r.fresh)+1)/(alive+1), maxRound)
	for len(open) < wanted && len(r.fresh) < maxFresh {
		c := &candidate{entropy: m.fresh(), limit: freshLimit}
		r.fresh, open = append(r.fresh, c), append(open, c)
	}
	return append(unsure, open...)
}

// table returns the old table with its failed entries replaced, or nil if nothing has passed.
func (r *repair) table(old []uint32) []uint32 {
	passed, _, _ := r.sort(r.fresh)
	if len(passed) == 0 {
		passed, _, _ = r.sort(r.entries)
	}
	if len(passed) == 0 {
		return nil
	}
	table, used := make([]uint32, tableSize), 0
	for i := range table {
		if len(old) > 0 && slices.ContainsFunc(r.entries, func(c *candidate) bool { return c.entropy == old[i] && !r.fails(c) }) {
			table[i] = old[i]
			continue
		}
		table[i] = passed[used%len(passed)].entropy
		used++
	}
	return table
}

func (m *Monitor) finishRepair(now time.Time, r *repair) {
	table := r.table(m.routes.Table)
	if table == nil {
		m.suspicion.charge(now, r.probes)
		return
	}
	// What is in flight, or being rechecked, is about entropies that may be out of use.
	m.flights.disown()
	m.routine, m.suspicion.raised = runner{}, false
	if !m.cfg.ReportOnly {
		m.fault.moved = now
	}
	if m.onlyTunnelPortPasses(r, table) {
		m.fault.end(now)
		m.resetPorts()
		m.proof.postpone(now, m.timeUnit())
		return
	}
	m.recordFault(now, r)
	if !m.cfg.ReportOnly {
		m.setTable(table)
		m.fault.moves++
	}
}
