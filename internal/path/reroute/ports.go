package reroute

import (
	"slices"
	"time"

	"github.com/udptund/udptund/keepalive"
)

const (
	// A proof tries each unproven port on up to proofRounds labels.
	proofRounds = 3
	// Ports that stay unproven are tried again only under traffic, after a gap that
	// starts at retryUnits and doubles up to maxDoublings times.
	retryUnits = 4
)

// proofSchedule says when to try the source ports that are unproven.
type proofSchedule struct {
	due   time.Time
	tries int
}

func (s *proofSchedule) postpone(now time.Time, unit time.Duration) {
	s.due, s.tries = now.Add(retryUnits*unit<<min(s.tries, maxDoublings)), s.tries+1
}

// resetPorts drops the table, and whatever was proven of the source ports.
func (m *Monitor) resetPorts() {
	routes := newRoutes(m.cfg.Ports)
	if old := m.routes; len(old.Table) > 0 || !old.ports.equal(routes.ports) || old.unproven != routes.unproven {
		m.routes = routes
	}
}

func (m *Monitor) proofDue() time.Time {
	p := &m.proof
	switch {
	case m.routes.unproven == 0 || !m.verdict.Up:
	case m.verdict.Reason == keepalive.Validating && p.tries == 0:
		// The proof must use the checksum that data will.
	case p.tries == 0 || m.sampler.busy(p.due):
		return p.due
	}
	return time.Time{}
}

// proof sends a probe from each unproven source port. A firewall or NAT may refuse them.
type proof struct {
	rounds int
	passed [64]int
}

func (p *proof) step(m *Monitor, now time.Time, _ bool) plan {
	routes := *m.routes
	var requests []request
	for port := range routes.ports.Numbers {
		switch {
		case routes.standIn(port) == port:
		case p.passed[port] > 0:
			routes.unproven &^= 1 << port
		default:
			requests = append(requests, request{withPort(m.fresh(), port), m.verdict.SendZero, &p.passed[port]})
		}
	}
	if routes.unproven != m.routes.unproven {
		m.routes = &routes
	}
	if p.rounds++; p.rounds > proofRounds || len(requests) == 0 {
		m.proof.postpone(now, m.timeUnit())
		return plan{}
	}
	return plan{requests: requests, back: new(m.flights.back)}
}

// onlyTunnelPortPasses reports whether a repair found that the tunnel port works, on every label,
// and the others do not. That is a firewall's doing, and no fault of a leg.
func (m *Monitor) onlyTunnelPortPasses(r *repair, table []uint32) bool {
	otherPort := func(entropy uint32) bool { return m.routes.portOf(entropy) != 0 }
	_, failed, _ := r.sort(r.fresh)
	failedFromTunnelPort := len(slices.DeleteFunc(failed, func(c *candidate) bool { return otherPort(c.entropy) }))
	return m.cfg.Ports.Prove && otherPort(r.trial.suspect) && !slices.ContainsFunc(table, otherPort) && failedFromTunnelPort < r.entropies/8
}
