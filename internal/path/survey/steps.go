package survey

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	// Of eight equal legs, this many labels miss a given one twice in ten thousand.
	labels = 64
	// lastChance is the tries that each label gets before nothing is said to pass.
	// With 90% loss each way, they and the first ones all fail twice in ten million.
	lastChance = 16
)

// findings is what the steps so far have learnt.
type findings struct {
	result Result
	// working are the flows on which checksummed probes arrive, and dead the others.
	working, dead []Probe
	// labelChanged is whether a flow's label arrived as another.
	labelChanged bool
	// firstTries counts the trials whose first try was answered. sawLoss is set by any that needed more.
	firstTries int
	sawLoss    bool
	// damagedBefore is the peer's count of damage when the survey began.
	damagedBefore uint64
	// linkFits is false once the path has proved narrower than the first link.
	linkFits, sawTooBig bool
}

// begin starts the steps, each of which names the next:
// labels, loss, traffic classes, the MTU, zero checksums, and the routers.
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
	s.result.Labels = labels
	s.last = s.confirmLoss
	s.round(flows, func(trials []*trial) {
		s.recordLabels(trials)
		switch {
		case len(s.working) == 0:
			s.tryUnlabelled(flows[0])
		case s.firstTries < labels:
			s.weighLabels()
		default:
			s.concludeLabels()
		}
	})
}

// recordLabels takes trials of the flows that are not yet known to work.
func (s *Survey) recordLabels(trials []*trial) {
	passed, lost := split(trials)
	if len(passed) > 0 && s.result.UnlabelledPassed == Yes {
		s.working = nil // Labels pass after all.
	}
	if len(passed) > 0 {
		s.result.UnlabelledPassed = Unknown
	}
	s.working = append(s.working, passed...)
	s.dead = lost
	s.result.ChecksummedPassed += len(passed)
	if anyArrived(trials, func(t *trial) bool { return t.answer.Label != s.cfg.LabelSent(t.Flow&packet.LabelMask) }) {
		s.labelChanged = true
	}
	for _, t := range trials {
		if t.arrived && s.cfg.Peer == Udptund {
			s.waysBack = append(s.waysBack, t.answer.Nonce)
		}
	}
}

func (s *Survey) recordRetriedLabels(trials []*trial) {
	s.recordLabels(trials)
	s.concludeLabels()
}

func (s *Survey) concludeLabels() {
	if s.cfg.Peer == Udptund && s.result.ChecksummedPassed > 0 {
		s.result.LabelPreserved = finding(!s.labelChanged)
	}
	s.tryClasses()
}

func (s *Survey) tryUnlabelled(flow Probe) {
	flow.Unlabelled = true
	s.round([]Probe{flow}, func(trials []*trial) {
		s.result.UnlabelledPassed = finding(trials[0].arrived)
		switch {
		case trials[0].arrived:
			s.working = []Probe{flow}
			s.weighLabels()
		case s.result.RefusedBy.IsValid():
			s.findLoss(flow, func() {})
		default:
			s.insist(flow)
		}
	})
}

// insist tells a path that passes nothing from one that loses nearly everything.
func (s *Survey) insist(unlabelled Probe) {
	s.roundOf(lastChance, s.dead, func(trials []*trial) {
		s.recordLabels(trials)
		if len(s.working) == 0 {
			s.findLoss(unlabelled, func() {})
			return
		}
		s.weighLabels()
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
