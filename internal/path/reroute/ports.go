package reroute

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/keepalive"
)

const (
	// A proof tries each unproven port on up to proofRounds labels.
	proofRounds = 3

	// Ports that stay unproven are tried again only under traffic, after a gap that
	// doubles from firstProofUnits to maxProofUnits.
	firstProofUnits = 4
	maxProofUnits   = 256
)

func (m *Monitor) postponeProof(now time.Time) {
	m.portRetry.Start(now, firstProofUnits*m.prober.TimeUnit(), maxProofUnits*m.prober.TimeUnit())
}

// resetPorts drops the table, and whatever was proven of the source ports.
func (m *Monitor) resetPorts() {
	unprobed := probing.NewEntropies(m.cfg.Ports)
	old := m.steering.Entropies
	if len(old.Table) > 0 || old.For(m.cfg.Ports) != old || !slices.Equal(old.SourcePorts(), unprobed.SourcePorts()) {
		m.steering.Entropies = unprobed
	}
}

func (m *Monitor) proofDue(now time.Time) time.Time {
	first := m.portRetry.Wait == 0
	switch {
	case m.steering.Entropies.AllProven():
	case first:
		return now
	case m.sampler.busy(probing.Latest(now, m.portRetry.Ends)):
		return m.portRetry.Ends
	}
	return time.Time{}
}

// provePorts sends a probe from each unproven source port. A firewall or NAT may refuse them.
func (m *Monitor) provePorts(now time.Time, rounds int) {
	round := &probing.Round{Purpose: probing.Recheck, Return: new(m.steering.Return)}
	// The proof must use the checksum that data will.
	probe := probing.Probe{Zero: m.verdict.SendZero}
	if m.portRetry.Wait == 0 {
		round.Purpose = probing.Validation
		if m.verdict.Reason == keepalive.Validating {
			probe.Zero = true
		}
	}
	var passed []int
	for port := range m.cfg.Ports.Numbers {
		if entropy := probing.WithPort(m.fresh(), port); m.steering.Entropies.Unproven(entropy) {
			answered := func(time.Time, probing.Reply) { passed = append(passed, port) }
			round.Requests = append(round.Requests, m.request(probe, entropy, answered))
		}
	}
	if rounds == 0 || len(round.Requests) == 0 {
		m.postponeProof(now)
		return
	}
	round.Done = func(now time.Time, _ bool) {
		for _, port := range passed {
			m.steering.Entropies = m.steering.Entropies.Prove(port)
		}
		m.provePorts(now, rounds-1)
	}
	m.routine.Ask(round)
}

// onlyTunnelPortPasses reports whether a repair found that the tunnel port works, on every label,
// and the others do not. That is a firewall's doing, and no fault of a leg.
func (m *Monitor) onlyTunnelPortPasses(r *repair, table []uint32) bool {
	otherPort := func(entropy uint32) bool { return m.steering.Entropies.PortOf(entropy) != 0 }
	_, failed, _ := r.sort(r.fresh)
	failedFromTunnelPort := len(slices.DeleteFunc(failed, func(c *candidate) bool { return otherPort(c.entropy) }))
	otherPortsFail := otherPort(r.test.suspect.Flow) && !slices.ContainsFunc(table, otherPort)
	tunnelPortPasses := failedFromTunnelPort < r.entropies/8
	return m.cfg.Ports.Prove && otherPortsFail && tunnelPortPasses
}
