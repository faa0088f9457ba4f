package survey

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	ecnMask = 3
	ecnCE   = 3

	// A code point is said to be dropped only after this many more trials, so that loss does not pass for it.
	dscpRetrials = 3
)

// tryClasses tries every code point, and then ECT(1) and ECT(0).
func (s *Survey) tryClasses() {
	var classes []uint8
	for dscp := range uint8(packet.CodePoints) {
		classes = append(classes, dscp<<2)
	}
	if s.cfg.Peer == Udptund {
		classes = append(classes, s.cfg.DSCP<<2|1, s.cfg.DSCP<<2|2)
	}
	s.round(s.withClasses(classes), func(trials []*trial) {
		var lost []uint8
		for _, t := range trials[:packet.CodePoints] {
			if !t.arrived {
				lost = append(lost, t.TrafficClass)
				s.result.DroppedDSCP = s.result.DroppedDSCP.With(t.TrafficClass >> 2)
			}
		}
		if s.cfg.Peer == Udptund {
			s.recordMarks(trials[:packet.CodePoints], trials[packet.CodePoints:])
		}
		s.round(s.withClasses(slices.Repeat(lost, dscpRetrials)), s.recordRetrials)
	})
}

func (s *Survey) withClasses(classes []uint8) []Probe {
	probes := make([]Probe, len(classes))
	for i, class := range classes {
		probes[i] = s.working[i%len(s.working)]
		probes[i].OwnClass = true
		probes[i].TrafficClass = class
	}
	return probes
}

func (s *Survey) recordMarks(dscp, ecn []*trial) {
	s.result.DSCPPreserved = finding(!anyArrived(dscp, func(t *trial) bool { return t.answer.TrafficClass&^ecnMask != t.TrafficClass }))
	s.result.ECNPreserved = finding(!slices.ContainsFunc(ecn, func(t *trial) bool {
		seen := t.answer.TrafficClass & ecnMask // A congested router is right to mark CE.
		return !t.arrived || seen != t.TrafficClass&ecnMask && seen != ecnCE
	}))
	for _, t := range slices.Concat(dscp, ecn) {
		s.damagedBefore = max(s.damagedBefore, t.answer.Damaged)
	}
}

func (s *Survey) recordRetrials(retrials []*trial) {
	for _, t := range retrials {
		if t.arrived {
			s.result.DroppedDSCP = s.result.DroppedDSCP.Without(t.TrafficClass >> 2)
		}
	}
	s.searchMTU(s.working, s.cfg.LinkMTU)
}
