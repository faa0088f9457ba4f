package reroute

import (
	"math"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// A pair adds 1 to the score if only its suspect is lost, and takes away controlWeight if only
	// its control is. Where all entropies fare alike, whatever the rate and the pattern of loss,
	// the two are equally likely. The score then reaches failingScore with odds under
	// 1.839^-36, or 3 in 10^10, because x = 1.839 solves x + x^-3 = 2.
	controlWeight, failingScore = 3, 36
	// From strongScore a trial is likely to fail its suspect.
	strongScore = 8
	// A trial is given up once its score is under one for every pairsPerPoint pairs,
	// so a leg that loses less than that share is left alone.
	pairsPerPoint = 12
	// A suspect whose answers are queueDelay slower than the control's is in a full queue.
	// That is congestion, which would follow the flows if they were moved.
	queueDelay, minTimedAnswers = 4 * time.Millisecond, 4

	// Trials that find nothing may cost a probe every futileGap, and save up for futileBurst.
	// Beyond that, and on an idle path, a trial looks only for a dead leg, every quickGap at most.
	futileGap, futileBurst, quickGap = 25 * time.Millisecond, 6 * time.Second, 100 * time.Millisecond
)

// suspicion is the entropy that waits for a trial, and what paces the trials.
type suspicion struct {
	entropy      uint32
	zero, raised bool
	// lastZero is the last entropy to have lost a zero checksum.
	lastZero uint32
	// paid is when the futile trials will have been paid for, and quick when the last quick one began.
	paid, quick time.Time
}

func (s *suspicion) raise(entropy uint32, zero bool) {
	s.entropy, s.zero, s.raised = entropy, zero, true
	if zero {
		s.lastZero = entropy
	}
}

func (s *suspicion) charge(now time.Time, probes int) {
	s.paid = probing.Latest(s.paid, now.Add(-futileBurst)).Add(time.Duration(probes) * futileGap)
}

// trial asks whether one entropy fails where others pass. It sends pairs, in random order
// and with the same way back: one probe on the suspect, and a control on another entropy.
type trial struct {
	suspect uint32
	// zero sends the pairs with zero checksums. quick gives up at the suspect's first answer.
	zero, quick bool
	// lostZero is set if the suspicion is about a zero, until the keepalive Monitor has been told.
	lostZero bool
	back     wayBack
	pairs    []*pair
	// The delays add up the round trips of the suspect and of the controls.
	suspectDelay, controlDelay time.Duration
}

// pair counts the answers to its two probes.
type pair struct {
	control                      uint32
	suspectPassed, controlPassed int
}

func (m *Monitor) startTrial(now time.Time) task {
	s := &m.suspicion
	if !s.raised {
		return nil
	}
	s.raised = false
	// While zero is in use, a leg that drops it is for the keepalive Monitor to find: the fallback comes first.
	t := &trial{suspect: s.entropy, zero: s.zero && m.fellBack(), lostZero: s.zero && m.verdict.SendZero, back: m.flights.back}
	busy := m.sampler.busy(now)
	t.quick = !busy || now.Before(s.paid) || now.Before(m.fault.settled) || m.cfg.ReportOnly && m.fault.active
	switch {
	case !m.verdict.Up || !m.routes.inUse(t.suspect) || t.zero && !busy || t.quick && now.Sub(s.quick) < quickGap:
		return nil
	case t.quick:
		s.quick = now
	}
	return t
}

func (t *trial) step(m *Monitor, now time.Time, heard bool) plan {
	passed, _ := t.passed()
	if t.lostZero && passed > 0 {
		t.lostZero = false
		m.inner.Suspect(t.suspect)
	}
	score, sent := t.score(), len(t.pairs)
	switch {
	case sent == 0 && t.quick:
		return t.round(m, 1)
	case sent == 0:
		return t.round(m, 4)
	case t.failed():
		return plan{then: m.startRepair(now, t)}
	case !heard || t.quick && passed > 0 || (score+1)*pairsPerPoint <= sent || score >= failingScore:
		if !t.quick {
			m.suspicion.charge(now, 2*sent)
		}
		return plan{}
	case passed == 0 && m.cfg.ReportOnly && m.fault.active:
		return plan{} // It is known that some entropies fail.
	case sent == 1:
		return t.round(m, 4)
	case passed == 0 && score >= 4 || score >= strongScore:
		return t.round(m, maxRound/2)
	}
	return t.round(m, 8)
}

func (t *trial) round(m *Monitor, pairs int) plan {
	control, known := t.goodControl()
	requests := make([]request, 0, 2*pairs)
	for range pairs {
		p := &pair{control: control}
		switch {
		case known:
		case len(t.pairs) == 0 && m.flights.good != t.suspect:
			p.control = m.flights.good
		default:
			p.control = m.entropyFor(m.rand.Flow())
		}
		t.pairs = append(t.pairs, p)
		requests = append(requests, request{t.suspect, t.zero, &p.suspectPassed}, request{p.control, t.zero, &p.controlPassed})
		m.shuffle(requests[len(requests)-2:])
	}
	return plan{requests: requests, back: &t.back}
}

// goodControl returns the first control that passed.
func (t *trial) goodControl() (uint32, bool) {
	for _, p := range t.pairs {
		if p.controlPassed > 0 && p.control != t.suspect {
			return p.control, true
		}
	}
	return 0, false
}

func (t *trial) score() (score int) {
	for _, p := range t.pairs {
		switch {
		case p.suspectPassed < p.controlPassed:
			score++
		case p.suspectPassed > p.controlPassed:
			score -= controlWeight
		}
	}
	return score
}

func (t *trial) passed() (suspect, control int) {
	for _, p := range t.pairs {
		suspect, control = suspect+p.suspectPassed, control+p.controlPassed
	}
	return suspect, control
}

func (t *trial) took(entropy uint32, rtt time.Duration) {
	if entropy == t.suspect {
		t.suspectDelay += rtt
	} else {
		t.controlDelay += rtt
	}
}

// failed may turn false again, as late answers come in.
func (t *trial) failed() bool {
	if t.score() < failingScore {
		return false
	}
	suspect, control := t.passed()
	return suspect < minTimedAnswers || t.suspectDelay/time.Duration(suspect)-t.controlDelay/time.Duration(control) < queueDelay
}

// lossRates estimates the loss on the failing leg and on a good one, each a standard error toward the other.
func (t *trial) lossRates() (bad, good float64) {
	suspect, _ := t.passed()
	control, _ := t.goodControl()
	tried, lost := 0, 0
	for _, p := range t.pairs {
		if p.control == control {
			tried, lost = tried+1, lost+1-p.controlPassed
		}
	}
	n, k := float64(len(t.pairs)+1), float64(tried+2)
	bad, good = float64(len(t.pairs)-suspect)/n, float64(lost+1)/k
	bad -= math.Sqrt(bad * (1 - bad) / n)
	good += math.Sqrt(good * (1 - good) / k)
	// Vetting would never end if the two were close.
	return bad, min(good, bad*0.6)
}
