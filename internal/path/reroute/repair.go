package reroute

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// tableSize entropies can be vetted within the wait for late answers, at the rate at which a peer answers.
	tableSize = 64

	// Telling a lossy leg from a good one takes many probes for each entropy. A repair then seeks only
	// as many as vettingProbes pay for, but minEntropies at least, and the table repeats them.
	vettingProbes = 1280
	minEntropies  = 16

	// A repair makes do with what it has after trying maxFresh entropies, or sending maxRepairProbes.
	maxFresh        = 1024
	maxRepairProbes = 6000
)

// repair follows a leg test that failed. It vets the table's entries, if there is a table, and
// fresh entropies to replace those that fail.
type repair struct {
	vetting
	test *legTest
	// confirmed is when any late answer that could overturn the test will have come.
	confirmed time.Time
	// entries has each of the table's entropies once, but not the test's suspect.
	entries, fresh []*candidate
	// entropies is how many different ones the table should have.
	entropies int
}

func (m *Monitor) startRepair(now time.Time, t *legTest) {
	bad, good := t.lossRates()
	r := &repair{vetting: newVetting(bad, good, t.suspect), test: t, confirmed: t.lossDeadline}
	if passed, _ := t.passed(); passed > 0 {
		r.confirmed = now.Add(m.prober.RTT.Grace())
	}
	r.control, _ = t.goodControl()
	r.back = t.back
	r.entropies = min(max(int(vettingProbes*r.perPass/passLimit), minEntropies), tableSize)
	for _, entropy := range slices.Compact(slices.Sorted(slices.Values(m.table()))) {
		if entropy != t.suspect.Flow {
			r.entries = append(r.entries, &candidate{entropy: entropy, limit: strictLimit})
		}
	}
	m.stepRepair(now, r, false)
}

func (m *Monitor) stepRepair(now time.Time, r *repair, heard bool) {
	goOn := r.endRound(m, heard)
	if !goOn || !r.test.failed() {
		m.noteNothingFound(now)
		return
	}
	// Data with zero checksums needs entropies that pass them. After a fallback of the whole path, none does.
	r.probe.Zero = r.test.suspect.Zero || m.verdict.SendZero
	open := r.openCandidates(m)
	switch {
	case len(open) > 0 && r.probes < maxRepairProbes:
		m.urgent.Ask(r.round(m, open, probing.Burst, func(now time.Time, heard bool) { m.stepRepair(now, r, heard) }))
	case now.Before(r.confirmed):
		m.urgent.At(r.confirmed, func(now time.Time) { m.stepRepair(now, r, false) })
	default:
		m.finishRepair(now, r)
	}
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
		r.fresh = append(r.fresh, c)
		open = append(open, c)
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
	table := make([]uint32, tableSize)
	used := 0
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
	table := r.table(m.table())
	if table == nil {
		m.noteNothingFound(now)
		return
	}
	m.cancelProbes()
	m.prober.NewFault()
	m.sampler.lossGap = probing.Backoff{}
	m.suspicion.quickOnly = probing.Backoff{}
	if !m.cfg.ReportOnly {
		m.fault.noteMove(now)
	}
	if m.onlyTunnelPortPasses(r, table) {
		m.fault.end(now)
		m.resetPorts()
		m.postponeProof(now)
		return
	}
	m.recordFault(now, r)
	if !m.cfg.ReportOnly {
		m.setTable(table)
		m.fault.moves++
	}
}
