package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// variant is what a middlebox may tell probes apart by, besides the checksum.
type variant struct {
	flow     uint32
	fullSize bool
}

func (v variant) probe(zero bool) probing.Probe {
	return probing.Probe{Flow: v.flow, Zero: zero, FullSize: v.fullSize}
}

// sendPair asks for a probe of each kind. answered is told which kind came back.
func (m *Monitor) sendPair(purpose probing.Purpose, v variant, answered func(now time.Time, zero bool)) *probing.Round {
	forValidation := m.phase == validating || purpose == probing.Validation
	request := func(zero bool) probing.Request {
		return probing.Request{
			Probe:    v.probe(zero),
			Sample:   zero && !v.fullSize && !forValidation,
			Answered: func(now time.Time, _ probing.Reply) { answered(now, zero) },
		}
	}
	m.damage.probes++
	return m.tests.Ask(&probing.Round{Purpose: purpose, Requests: m.prober.Pair(nil, request(false), request(true))})
}

// sample is a pair that tries a fresh flow.
type sample struct {
	variant
	zeroPassed, checksummedPassed, closed bool
}

func (m *Monitor) sendSample(purpose probing.Purpose, v variant) *probing.Round {
	s := &sample{variant: v}
	m.sweep.awaited++
	round := m.sendPair(purpose, v, func(_ time.Time, zero bool) {
		if !zero {
			s.checksummedPassed = true
			return
		}
		s.zeroPassed = true
		if !s.closed {
			m.sweep.awaited--
		}
		m.sweep.passed++
		m.clearSuspect(v)
	})
	round.Done = func(now time.Time, _ bool) {
		if s.checksummedPassed && !s.zeroPassed {
			m.suspect(v)
		}
		closes := now
		if !s.checksummedPassed || !s.zeroPassed {
			closes = round.LastSent().Add(m.prober.RTT.Timeout())
		}
		m.tests.At(closes, func(now time.Time) { m.closeSample(now, s, round.LastSent()) })
	}
	return round
}

// closeSample adds a sample's outcome to the statistics that span all flows.
func (m *Monitor) closeSample(now time.Time, s *sample, sent time.Time) {
	s.closed = true
	if !s.zeroPassed {
		m.sweep.awaited--
		// Unless the peer has answered this pair or a later probe, it may just be slow.
		if s.checksummedPassed || m.newestAnswered.After(sent) {
			m.damage.lostProbes++
		}
	}
	m.addToBias(now, s)
}
