package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Validation needs a zero to pass on sweepFlows flows, which misses one bad leg
	// in eight with odds of (7/8)^128, or 4 in 100 million.
	sweepFlows = 128
	// Data that waits for no proof tries every leg by itself, and may already fill the link. So until a fault, ungatedFlows will do.
	ungatedFlows = 2

	// sweepWindow pairs are awaited at most, and every sweepFullSize'th is full-size.
	sweepWindow   = 32
	sweepFullSize = 16

	// In use, each data packet earns one pair, and pairs go out sampleGap apart. That is not needed
	// toward a peer that counts: its counts show loss, and the path's other probes try zero for damage.
	sampleGap = 50 * time.Millisecond
	// maxCredit keeps the sweep going for three seconds after a fault stalls the data.
	maxCredit = 60

	// Data that averages over smallPacket bytes earns a full-size pair for every
	// fullSizeCost bytes. Every fullSizeEvery'th pair at most is then full-size.
	smallPacket   = 128
	fullSizeCost  = 1024
	fullSizeEvery = 4

	// A report of damage earns urgentPairs full-size pairs. Lost data earns as many small ones at most.
	urgentPairs = 20
)

// sweep paces the pairs that try fresh flows.
type sweep struct {
	// sent and passed count the flows of a validation. awaited counts the samples whose zero may yet be answered.
	sent, passed, awaited int

	// credit counts the pairs that are earned. forDamage and forLoss count those that are urgent.
	credit, fullSizeCredit uint64
	forDamage, forLoss     int
	// smallToGo pairs come before the next full-size one.
	smallToGo int
	last      *probing.Round
}

// validate keeps the window full, and adopts zero once every flow has passed.
func (m *Monitor) validate(now time.Time) {
	s := &m.sweep
	needed := sweepFlows
	if m.prober.Ungated && m.fault.reason == "" {
		needed = ungatedFlows
	}
	if m.bias >= biasDoubt {
		needed = max(needed, s.passed+sweepWindow)
	}
	if s.passed >= needed && s.awaited == 0 && len(m.suspects) == 0 {
		m.adoptZero(now)
		return
	}
	// Suspects take up the window too, so that there is always room to track them.
	for ; s.awaited+len(m.suspects) < sweepWindow && s.passed+s.awaited < needed; s.sent++ {
		m.sendSample(probing.Validation, variant{flow: m.prober.Rand.Flow(), fullSize: s.sent%sweepFullSize == 0})
	}
}

func (s *sweep) earn(packets, bytes uint64) {
	if packets > 0 && bytes/packets > smallPacket {
		s.fullSizeCredit = min(s.fullSizeCredit+1+bytes/fullSizeCost, maxCredit/fullSizeEvery)
	}
	s.credit = min(s.credit+min(packets, maxCredit), maxCredit)
}

func (m *Monitor) dataLost(_ time.Time, packets, size int) {
	s := &m.sweep
	s.forLoss = min(s.forLoss+packets, urgentPairs)
	if size < m.prober.MTU/2 {
		s.fullSizeCredit = 0
	}
}

// advanceSweep sends a pair if one is due, and returns when the next will be.
func (m *Monitor) advanceSweep(now time.Time) time.Time {
	s := &m.sweep
	purpose := probing.Sweep
	gap := sampleGap
	switch {
	case m.bias >= biasStrong:
		purpose = probing.Burst
		gap /= 4
	case m.prober.Budgeted() && len(m.suspects) > 0 && m.suspects[0].fullSize:
		return time.Time{} // The allowance is better spent on that suspect.
	case s.forDamage > 0, s.forLoss > 0 && m.bias > biasZeroLost:
		purpose = probing.Suspicion
	case s.forLoss > 0:
		purpose = probing.Suspicion
		gap = m.prober.LossGap(gap)
	case s.credit == 0 || m.prober.PeerCounts:
		return time.Time{}
	}
	due, next := s.last.Follow(now, gap, purpose)
	if due {
		fullSize := s.spend()
		s.last = m.sendSample(purpose, variant{flow: m.prober.Rand.Flow(), fullSize: fullSize})
	}
	return next
}

// spend pays for one pair, and reports whether it should be full-size.
func (s *sweep) spend() (fullSize bool) {
	s.credit = max(s.credit, 1) - 1
	s.forLoss = max(s.forLoss-1, 0)
	switch {
	case s.forDamage > 0:
		s.forDamage--
		fullSize = true
	case s.fullSizeCredit > 0 && s.smallToGo == 0:
		s.fullSizeCredit--
		s.smallToGo = fullSizeEvery - 1
		fullSize = true
	default:
		s.smallToGo = max(s.smallToGo-1, 0)
	}
	if s.credit == 0 {
		s.fullSizeCredit = 0
		s.smallToGo = 0
	}
	return fullSize
}
