package survey

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	// Of eight equal legs, this many labels miss a given one twice in ten thousand.
	labels = 64
)

// findings is what the steps so far have learnt.
type findings struct {
	result Result
	// working are the flows on which checksummed probes arrive, and dead the others.
	working, dead []Probe
	// damagedBefore is the peer's count of damage when the survey began.
	damagedBefore uint64
	// linkFits is false once the path has proved narrower than the first link.
	linkFits, sawTooBig bool
}

// begin starts the steps, each of which names the next:
// labels, traffic classes, the MTU, zero checksums, and the routers.
func (s *Survey) begin() {
	s.linkFits = true
	flows := make([]Probe, labels)
	for i := range flows {
		flows[i].Flow = s.random.Uint32()&^packet.LabelMask | (1 + s.random.Uint32N(packet.LabelMask))
	}
	if s.cfg.Peer == Silent {
		s.followTooBig(flows[0], s.cfg.LinkMTU)
		return
	}
	s.round(flows, s.recordLabels)
}

func (s *Survey) recordLabels(trials []*trial) {
	s.working, s.dead = split(trials)
	s.result.Labels = len(trials)
	s.result.ChecksummedPassed = len(s.working)
	if len(s.working) == 0 {
		s.tryUnlabelled(trials[0].Probe)
		return
	}
	if s.cfg.Peer == Udptund {
		changed := func(t *trial) bool { return t.answer.Label != s.cfg.LabelSent(t.Flow&packet.LabelMask) }
		s.result.LabelPreserved = finding(!anyArrived(trials, changed))
	}
	s.tryClasses()
}

func (s *Survey) tryUnlabelled(flow Probe) {
	flow.Unlabelled = true
	s.round([]Probe{flow}, func(trials []*trial) {
		s.result.UnlabelledPassed = finding(trials[0].arrived)
		if !trials[0].arrived {
			s.findLoss(flow, func() {})
			return
		}
		s.working = []Probe{flow}
		s.tryClasses()
	})
}

// tryZero uses the largest size that every IPv6 path takes, so that damage has room to show.
func (s *Survey) tryZero() {
	if !s.cfg.Zero {
		s.walk(nil)
		return
	}
	probes := vary(s.working, func(p *Probe) {
		p.Zero = true
		p.Covered = true
		p.Size = min(packet.MinMTU, s.result.PathMTU)
	})
	s.round(probes, func(trials []*trial) {
		passed, lost := split(trials)
		s.result.ZeroTried = len(trials)
		s.result.ZeroPassed = len(passed)
		if s.cfg.Peer == Udptund && len(passed) > 0 {
			s.result.ZeroRewritten = finding(anyArrived(trials, func(t *trial) bool { return !t.answer.Zero }))
		}
		s.tryFullSizeZero(passed, lost)
	})
}

func (s *Survey) tryFullSizeZero(passed, lost []Probe) {
	if len(passed) == 0 || s.result.PathMTU == 0 {
		s.askAboutDamage(lost)
		return
	}
	probe := passed[0]
	probe.Covered = false
	probe.Size = s.result.PathMTU
	s.round([]Probe{probe}, func(trials []*trial) {
		s.result.FullSizeZeroPassed = finding(trials[0].arrived)
		if !trials[0].arrived {
			lost = append(lost, probe)
		}
		s.askAboutDamage(lost)
	})
}

// askAboutDamage reads the peer's count again, since a damaged probe gets no answer of its own.
func (s *Survey) askAboutDamage(lost []Probe) {
	if s.cfg.Peer != Udptund {
		s.walk(lost)
		return
	}
	s.round(s.working[:1], func(trials []*trial) {
		damaged := trials[0].answer.Damaged > s.damagedBefore
		if trials[0].arrived && (damaged || s.result.ZeroPassed > 0) {
			s.result.ZeroDamaged = finding(damaged)
		}
		if s.result.ZeroDamaged == Yes {
			lost = nil // They reach the peer, so no router is the last to see them.
		}
		s.walk(lost)
	})
}

func split(trials []*trial) (arrived, lost []Probe) {
	for _, t := range trials {
		if t.arrived {
			arrived = append(arrived, t.Probe)
		} else {
			lost = append(lost, t.Probe)
		}
	}
	return arrived, lost
}

func anyArrived(trials []*trial, and func(*trial) bool) bool {
	return slices.ContainsFunc(trials, func(t *trial) bool { return t.arrived && and(t) })
}

func vary(probes []Probe, change func(*Probe)) []Probe {
	probes = slices.Clone(probes)
	for i := range probes {
		change(&probes[i])
	}
	return probes
}
