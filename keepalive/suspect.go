package keepalive

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/probing"
)

const (
	// A route is guilty once this many checksummed probes, and no zero, have come back.
	guiltyAnswers = 20
	// The first round is small, since nearly every suspicion is ordinary loss.
	firstRound, laterRound = 2, 10
	// maxEvidence pairs without a result mean that the route loses both kinds.
	maxEvidence = firstRound + 6*laterRound
	// maxSuspects are tracked, and maxInquiries of them get the later rounds at a time.
	maxSuspects, maxInquiries = 64, 4

	// The bias is a cumulative sum over pairs on all flows. It catches a path that
	// loses more than about a sixth of the zeros, on which no route looks guilty.
	// Where both kinds fare alike it falls, at any rate of loss.
	biasZeroLost, biasChecksummedLost, biasNoneLost = 5, -15, -1
	biasLimit                                       = 180
)

// suspect is a route on which a zero went missing while its twin arrived.
type suspect struct {
	route
	sent, answers int
	// due ends the present round. It is unset while the suspect waits for its turn.
	due time.Time
}

func (m *Monitor) suspect(r route) {
	if len(m.suspects) < maxSuspects {
		m.suspects = append(m.suspects, suspect{route: r})
	}
}

func (m *Monitor) acquit(r route) {
	m.suspects = slices.DeleteFunc(m.suspects, func(s suspect) bool { return s.route == r })
}

// testify counts a checksummed answer against a route.
func (m *Monitor) testify(now time.Time, r route) {
	i := slices.IndexFunc(m.suspects, func(s suspect) bool { return s.route == r })
	if i < 0 {
		return
	}
	s := &m.suspects[i]
	s.answers++
	switch {
	case s.answers == guiltyAnswers:
		s.due = now.Add(m.rtt.Grace())
	case s.answers < guiltyAnswers && s.sent < maxEvidence && !s.due.IsZero():
		s.due = probing.Earliest(s.due, now.Add(m.rtt.Spread()))
	}
}

// investigate ends the rounds that are over, and starts the next ones.
func (m *Monitor) investigate(now time.Time) {
	m.suspects = slices.DeleteFunc(m.suspects, func(s suspect) bool {
		return probing.Due(s.due, now) && s.sent >= maxEvidence && s.answers < guiltyAnswers
	})
	if len(m.suspects) == 0 {
		m.suspects = nil
	}
	inquiries := 0
	for i := range m.suspects {
		s := &m.suspects[i]
		if probing.Due(s.due, now) {
			if s.answers >= guiltyAnswers {
				m.convict(now, s.route, "zero-checksum probes vanished, time after time, while their checksummed twins arrived")
				return
			}
			s.due = time.Time{}
		}
		if s.sent > firstRound && !s.due.IsZero() {
			inquiries++
		}
	}
	for i := range m.suspects {
		switch s := &m.suspects[i]; {
		case s.sent == 0:
			m.sendRound(now, s, firstRound)
		case s.due.IsZero() && inquiries < maxInquiries:
			inquiries++
			m.sendRound(now, s, laterRound)
		}
	}
}

func (m *Monitor) sendRound(now time.Time, s *suspect, pairs int) {
	s.sent += pairs
	s.due = now.Add(m.rtt.Timeout())
	for range pairs {
		m.sendPair(now, evidence, s.route)
	}
}

// weigh adds a judged pair to the bias.
func (m *Monitor) weigh(now time.Time, p *pair) {
	switch zeroLost, checksummedLost := p.zero.waiting, p.checksummed.waiting; {
	case zeroLost && checksummedLost:
	case zeroLost:
		m.bias += biasZeroLost
	case checksummedLost:
		m.bias += biasChecksummedLost
	default:
		m.bias += biasNoneLost
	}
	m.bias = max(m.bias, 0)
	if m.bias >= biasLimit {
		m.convict(now, p.route, "zero-checksum probes vanished far more often than their checksummed twins")
	}
}

// convict falls back for lost zeros, and names damage as the cause if the peer saw some.
func (m *Monitor) convict(now time.Time, culprit route, cause string) {
	if m.damage.reported() >= minDamage {
		m.fallBack(now, PathCorrupts, culprit, "zero-checksum probes reached the peer damaged")
		return
	}
	m.fallBack(now, PathDropsZero, culprit, cause)
}
