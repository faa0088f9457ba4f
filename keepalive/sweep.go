package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Validation needs a zero to pass on sweepFlows flows, which misses one bad leg
	// in eight with odds of (7/8)^128, or 4 in 100 million.
	sweepFlows = 128
	// sweepWindow pairs are in flight at most, and every sweepFullSize'th is full-size.
	sweepWindow, sweepFullSize = 32, 16

	// In use, each data packet earns one pair, and pairs go out sampleGap apart.
	sampleGap = 50 * time.Millisecond
	// maxCredit keeps the sweep going for three seconds after a fault stalls the data.
	maxCredit = 60
	// Data that averages over smallPacket bytes earns a full-size pair for every
	// fullSizeCost bytes. Every fullSizeEvery'th pair at most is then full-size.
	smallPacket, fullSizeCost, fullSizeEvery = 128, 1024, 4
	// A report of damage buys alarmPairs full-size pairs in a row.
	alarmPairs = 20
)

// sweep paces the pairs that try fresh flows.
type sweep struct {
	// sent and passed count the flows of a validation.
	sent, passed int

	credit, fullSizeCredit, alarm uint64
	// smallToGo pairs come before the next full-size one.
	smallToGo int
	next      time.Time
}

// validate keeps the window full, and adopts zero once every flow has passed.
func (m *Monitor) validate(now time.Time) {
	inFlight := 0
	for i := range m.pairs {
		if p := &m.pairs[i]; p.role == sample && p.zero.waiting && !p.due().IsZero() {
			inFlight++
		}
	}
	s := &m.sweep
	if s.passed >= sweepFlows && inFlight == 0 && len(m.suspects) == 0 {
		m.adoptZero(now)
		return
	}
	// Suspects take up the window too, so that there is always room to track them.
	for ; inFlight+len(m.suspects) < sweepWindow && s.passed+inFlight < sweepFlows; inFlight++ {
		m.sendPair(now, sample, variant{flow: m.rand.Flow(), fullSize: s.sent%sweepFullSize == 0})
		s.sent++
	}
}

func (s *sweep) earn(now time.Time, packets, bytes uint64) {
	if packets == 0 {
		return
	}
	if bytes/packets > smallPacket {
		s.fullSizeCredit = min(s.fullSizeCredit+1+bytes/fullSizeCost, maxCredit/fullSizeEvery)
	}
	s.credit = min(s.credit+min(packets, maxCredit), maxCredit)
	s.next = probing.Latest(s.next, now)
}

func (s *sweep) raiseAlarm(now time.Time) {
	s.alarm, s.credit = alarmPairs, max(s.credit, alarmPairs)
	s.next = probing.Latest(s.next, now)
}

func (s *sweep) due() time.Time {
	if s.credit == 0 {
		return time.Time{}
	}
	return s.next
}

// spend pays for one pair, and reports whether it should be full-size.
func (s *sweep) spend(now time.Time) (fullSize bool) {
	s.credit--
	s.next = now.Add(sampleGap)
	switch {
	case s.alarm > 0:
		s.alarm--
		fullSize = true
	case s.fullSizeCredit > 0 && s.smallToGo == 0:
		s.fullSizeCredit--
		s.smallToGo = fullSizeEvery - 1
		fullSize = true
	default:
		s.smallToGo = max(s.smallToGo-1, 0)
	}
	if s.credit == 0 {
		s.fullSizeCredit, s.smallToGo = 0, 0
	}
	return fullSize
}
