package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/record"
)

// Save puts the entropies, and the fault that led to them, in a record.
func (m *Monitor) Save(r *record.Findings) {
	f := &m.fault
	m.steering.Entropies.Save(r)
	r.LabelMode = uint8(m.cfg.Label.Mode)
	r.FixedLabel = m.cfg.Label.Label
	r.Reroutes = f.moves
	if f.active {
		r.Legs = &record.LegFault{
			Failure: uint8(f.failure), Failing: m.Legs().Failing, Entropy: f.lastFailed, Size: f.vetting.probe.Size, Zero: f.vetting.probe.Zero,
			PerLoss: f.vetting.perLoss, PerPass: f.vetting.perPass,
		}
	}
}

// resume keeps flows where an earlier daemon had them, unless entropies have changed their meaning.
func (m *Monitor) resume(now time.Time, r *record.Findings) {
	f := &m.fault
	entropies := probing.SavedEntropies(r, m.cfg.Ports)
	f.moves = r.Reroutes
	sameLabels := r.LabelMode == uint8(m.cfg.Label.Mode) && r.FixedLabel == m.cfg.Label.Label
	if entropies == nil || !r.Up || !sameLabels {
		return
	}
	m.steering.Entropies = entropies
	if m.cfg.ReportOnly {
		m.setTable(nil)
	}
	if l := r.Legs; l != nil {
		m.startFault(now, l.Entropy, vetting{perLoss: l.PerLoss, perPass: l.PerPass, probe: probing.Probe{Size: l.Size, Zero: l.Zero}})
		f.failure = Failure(l.Failure)
		f.tried = mendedEntropies
		f.failed = mendedEntropies * l.Failing
	}
}
