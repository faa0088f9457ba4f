package keepalive

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// A variant has failed once this many checksummed probes, and no zero, have come back.
	failingAnswers = 20
	// The first round is small, since nearly every suspicion is ordinary loss.
	firstRound, laterRound = 2, 10
	// maxRetests pairs without a result mean that the variant loses both kinds.
	maxRetests = firstRound + 6*laterRound
	// maxSuspects are tracked, and maxRetesting of them get the later rounds at a time.
	maxSuspects, maxRetesting = 64, 4

	// The bias is a cumulative sum over pairs on all flows. It catches a path that
	// loses more than about a sixth of the zeros, on which no single variant fails.
	// Where both kinds fare alike it falls, at any rate of loss.
	biasZeroLost, biasChecksummedLost, biasNoneLost = 5, -15, -1
	biasLimit                                       = 180
)

// suspect is a variant on which a zero went missing while its twin arrived.
type suspect struct {
	variant
	sent, answers int
	// due ends the present round. It is unset while the suspect waits for its turn.
	due time.Time
}

func (m *Monitor) suspect(r variant) {
	if len(m.suspects) < maxSuspects {
		m.suspects = append(m.suspects, suspect{variant: r})
	}
}

func (m *Monitor) findSuspect(r variant) int {
	return slices.IndexFunc(m.suspects, func(s suspect) bool { return s.variant == r })
}

func (m *Monitor) clearSuspect(r variant) {
	m.suspects = slices.DeleteFunc(m.suspects, func(s suspect) bool { return s.variant == r })
}

// countControl counts a checksummed answer whose zero twin is still missing.
func (m *Monitor) countControl(now time.Time, r variant) {
	i := m.findSuspect(r)
	if i < 0 {
		return
	}
	s := &m.suspects[i]
	s.answers++
	switch {
	case s.answers == failingAnswers:
		s.due = now.Add(m.rtt.Grace())
	case s.answers < failingAnswers && s.sent < maxRetests && !s.due.IsZero():
		s.due = probing.Earliest(s.due, now.Add(m.rtt.Spread()))
	}
}

// retestSuspects ends the rounds that are over, and starts the next ones.
func (m *Monitor) retestSuspects(now time.Time) {
	m.suspects = slices.DeleteFunc(m.suspects, func(s suspect) bool {
		return probing.Due(s.due, now) && s.sent >= maxRetests && s.answers < failingAnswers
	})
	if len(m.suspects) == 0 {
		m.suspects = nil
	}
	retesting := 0
	for i := range m.suspects {
		s := &m.suspects[i]
		if probing.Due(s.due, now) {
			if s.answers >= failingAnswers {
				m.markFailed(now, s.variant, "zero-checksum probes vanished, time after time, while their checksummed twins arrived")
				return
			}
			s.due = time.Time{}
		}
		if s.sent > firstRound && !s.due.IsZero() {
			retesting++
		}
	}
	for i := range m.suspects {
		switch s := &m.suspects[i]; {
		case s.sent == 0:
			m.sendRound(now, s, firstRound)
		case s.due.IsZero() && retesting < maxRetesting:
			retesting++
			m.sendRound(now, s, laterRound)
		}
	}
}

func (m *Monitor) sendRound(now time.Time, s *suspect, pairs int) {
	s.sent += pairs
	s.due = now.Add(m.rtt.Timeout())
	for range pairs {
		m.sendPair(now, retest, s.variant)
	}
}

// addToBias adds a closed pair to the bias.
func (m *Monitor) addToBias(now time.Time, p *pair) {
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
		m.markFailed(now, p.variant, "zero-checksum probes vanished far more often than their checksummed twins")
	}
}

// markFailed falls back for lost zeros, and names damage as the cause if the peer saw some.
func (m *Monitor) markFailed(now time.Time, failed variant, cause string) {
	if m.damage.reported() >= minDamage {
		m.fallBack(now, PathCorrupts, failed, "zero-checksum probes reached the peer damaged")
		return
	}
	m.fallBack(now, PathDropsZero, failed, cause)
}
