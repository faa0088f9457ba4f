package keepalive

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// A variant has failed once this many checksummed probes, and no zero, have come back.
	failingAnswers = 20

	// maxSuspects are tracked, and maxTesting of them are tested at a time.
	maxSuspects = 64
	maxTesting  = 8

	// The bias is a cumulative sum over pairs on all flows. It catches a path that
	// loses more than about a sixth of the zeros, on which no single variant fails.
	// Where both kinds fare alike it falls, at any rate of loss.
	biasZeroLost        = 5
	biasChecksummedLost = -15
	biasNoneLost        = -1

	// Validation goes on while the bias is over biasDoubt. In use, the sweep hurries while it is over biasStrong.
	// At biasLimit the path falls back to calculated checksums.
	biasDoubt  = 30
	biasStrong = 45
	biasLimit  = 180
)

// suspect is a variant on which a zero went missing.
type suspect struct {
	variant
	// test is nil while the suspect waits for its turn.
	test *probing.Comparison
}

func (m *Monitor) findSuspect(v variant) int {
	return slices.IndexFunc(m.suspects, func(s *suspect) bool { return s.variant == v })
}

func (m *Monitor) suspect(v variant) {
	if len(m.suspects) < maxSuspects && m.findSuspect(v) < 0 {
		m.suspects = append(m.suspects, &suspect{variant: v})
	}
}

func (m *Monitor) clearSuspect(v variant) {
	if i := m.findSuspect(v); i >= 0 {
		if test := m.suspects[i].test; test != nil {
			test.Cancel()
		}
		m.suspects = slices.Delete(m.suspects, i, i+1)
	}
}

// sampleLost takes a lost zero-checksum probe that was sent without a checksummed twin.
// That is weak evidence, so it becomes a suspect only if there is no other.
func (m *Monitor) sampleLost(_ time.Time, p probing.Probe, _ bool) {
	if p.Zero && m.phase == inUse && len(m.suspects) == 0 {
		m.suspect(variant{flow: p.Flow, fullSize: p.Size > 0})
	}
}

// suspectPurpose chooses the allowance that pays for testing suspects.
func (m *Monitor) suspectPurpose() probing.Purpose {
	switch {
	case m.phase == validating:
		return probing.Validation
	case m.damage.reported() > 0:
		return probing.Burst // A missing zero and a report of damage bear each other out.
	case m.prober.Ungated && !m.prober.Busy():
		return probing.Burst // A trickle earns too little, and is being lost meanwhile if the suspicion is true.
	default:
		return probing.Suspicion
	}
}

func (m *Monitor) testSuspects() {
	purpose := m.suspectPurpose()
	for _, s := range m.suspects[:min(len(m.suspects), maxTesting)] {
		if s.test != nil {
			continue
		}
		s.test = m.prober.Compare(&probing.Comparison{
			Subject: s.probe(true), Control: s.probe(false), Controls: failingAnswers, Purpose: purpose, FirstRound: 2,
			Done: func(now time.Time, o probing.Outcome) {
				m.clearSuspect(s.variant)
				if o == probing.Failed {
					m.markFailed(now, s.variant, "zero-checksum probes vanished, time after time, while their checksummed twins arrived")
				}
			},
		})
	}
}

func (m *Monitor) addToBias(now time.Time, s *sample) {
	switch {
	case s.zeroPassed && s.checksummedPassed:
		m.bias += biasNoneLost
	case s.zeroPassed:
		m.bias += biasChecksummedLost
	case s.checksummedPassed:
		m.bias += biasZeroLost
	}
	m.bias = max(m.bias, 0)
	if m.bias >= biasLimit {
		m.markFailed(now, s.variant, "zero-checksum probes vanished far more often than their checksummed twins")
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
