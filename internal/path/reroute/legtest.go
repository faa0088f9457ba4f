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
	controlWeight = 3
	failingScore  = 36

	// From strongScore a test is likely to fail its suspect.
	strongScore = 8
	// A test is given up once its score is under one for every pairsPerPoint pairs,
	// so a leg that loses less than that share is left alone.
	pairsPerPoint = 12
	// It may spend a burst only while it gains a point for every pairsPerBurstPoint.
	pairsPerBurstPoint = 8

	// A suspect whose answers are queueDelay slower than the control's is in a full queue.
	// That is congestion, which would follow the flows if they were moved.
	queueDelay      = 4 * time.Millisecond
	minTimedAnswers = 4

	// After a test that finds nothing, others look only for a dead leg. That
	// lasts for a time which doubles up to maxQuickOnly, and starts afresh after quickOnlyCalm.
	firstQuickOnly = 50 * time.Millisecond
	maxQuickOnly   = 4 * time.Second
	quickOnlyCalm  = 10 * time.Second

	// A leg that answers none of narrowPairs large probes has a small MTU, which is for package pathprobe to find.
	narrowPairs = 28
)

// suspicion is the lost sample that waits for a leg test.
type suspicion struct {
	probing.Probe
	raised bool
	// lastZero is the last small sample with a zero checksum to be lost.
	lastZero probing.Probe
	// quickOnly runs after a test that found nothing. Meanwhile tests look only for a dead leg.
	quickOnly probing.Backoff
}

func (s *suspicion) raise(p probing.Probe) {
	if !s.raised || p.Size <= s.Size {
		s.Probe = p
		s.raised = true
	}
	if p.Zero && p.Size == 0 {
		s.lastZero = p
	}
}

// legTest asks whether one entropy fails where others pass. It sends pairs, in random order
// and with the same way back: one probe on the suspect, and a control on another entropy.
type legTest struct {
	// suspect also has the size and the checksum of all the probes.
	suspect probing.Probe
	// quick gives up at the suspect's first answer.
	quick bool
	back  probing.ReturnPath
	pairs []*pair
	// singles counts the pairs that were sent one by one.
	singles int
	// lossDeadline is when the suspect's first probe counts as lost.
	lossDeadline time.Time
	// The delays add up the round trips of the suspect and of the controls.
	suspectDelay, controlDelay time.Duration
}

// pair counts the answers to its two probes.
type pair struct {
	control                      uint32
	suspectPassed, controlPassed int
}

func (m *Monitor) startLegTest(now time.Time) {
	s := &m.suspicion
	if !s.raised || m.urgent.Busy() {
		return
	}
	s.raised = false
	t := &legTest{suspect: s.Probe, back: m.steering.Return}
	busy := m.sampler.busy(now)
	// While zero is in use, a leg that drops it is for package keepalive to find: the fallback comes first.
	t.suspect.Zero = s.Zero && m.fellBack()
	harmless := !m.dataSuffers(now) && !t.suspect.Zero
	backingOff := s.quickOnly.Waiting(now) || m.fault.chaseRest.Waiting(now)
	alreadyReported := m.cfg.ReportOnly && m.fault.active
	t.quick = harmless || backingOff || alreadyReported

	zeroWhileIdle := t.suspect.Zero && !busy
	quickButLarge := t.quick && s.Size > 0
	if !m.steering.Entropies.InUse(s.Flow) || zeroWhileIdle || quickButLarge {
		return
	}
	m.test = t
	if t.quick {
		m.askPairs(t, 1, probing.Suspicion)
	} else {
		m.askPairs(t, 4, probing.Suspicion)
	}
}

func (m *Monitor) stepLegTest(now time.Time, t *legTest, heard bool) {
	passed, controls := t.passed()
	score := t.score()
	sent := len(t.pairs)
	decided := func(decision string) {
		m.prober.Decided(decision, "entropy", t.suspect.Flow, "zero", t.suspect.Zero, "size", t.suspect.Size, "pairs", sent, "suspect_passed", passed, "control_passed", controls)
	}
	switch {
	case passed == 0 && t.suspect.Size > 0 && sent >= narrowPairs:
		decided("left a narrow leg to the MTU search")
		m.noteNothingFound(now)
	case t.failed() && passed > 0 && m.fault.chasing(now):
		decided("took a loss that follows the flows for congestion")
		m.giveUpChase(now)
	case t.failed() && m.fault.chasing(now) && t.singles < chasePairs:
		m.askSinglePair(now, t)
	case t.failed():
		decided("found a failing leg")
		m.startRepair(now, t)
	case !heard || (score+1)*pairsPerPoint <= sent || score >= failingScore:
		if !t.quick {
			decided("found a leg no worse than the others")
			m.noteNothingFound(now)
		}
	case passed == 0 && m.cfg.ReportOnly && m.fault.active:
		// It is known that some entropies fail.
	case sent == 1:
		m.askPairs(t, 4, probing.Suspicion)
	case score >= strongScore && m.fault.chasing(now):
		m.askSinglePair(now, t)
	case score >= strongScore && score*pairsPerBurstPoint >= sent:
		m.askPairs(t, maxRound/2, probing.Burst)
	default:
		m.askPairs(t, 8, probing.Suspicion)
	}
}

func (m *Monitor) noteNothingFound(now time.Time) {
	m.suspicion.quickOnly.ResetIfCalm(now, quickOnlyCalm)
	m.suspicion.quickOnly.Start(now, firstQuickOnly, maxQuickOnly)
}

func (m *Monitor) askPairs(t *legTest, pairs int, purpose probing.Purpose) {
	control, known := t.goodControl()
	round := &probing.Round{Purpose: purpose, Return: &t.back}
	for range pairs {
		p := &pair{control: control}
		switch {
		case known:
		case len(t.pairs) == 0 && m.steering.Good != t.suspect.Flow:
			p.control = m.steering.Good
		default:
			p.control = m.steering.For(m.prober.Rand.Flow())
		}
		t.pairs = append(t.pairs, p)
		round.Requests = m.prober.Pair(round.Requests,
			m.request(t.suspect, t.suspect.Flow, func(now time.Time, r probing.Reply) {
				p.suspectPassed = 1
				t.suspectDelay += now.Sub(r.Sent)
				if t.quick {
					m.urgent.Cancel()
				}
			}),
			m.request(t.suspect, p.control, func(now time.Time, r probing.Reply) {
				p.controlPassed = 1
				t.controlDelay += now.Sub(r.Sent)
			}))
	}
	round.Done = func(now time.Time, heard bool) {
		if t.lossDeadline.IsZero() {
			t.lossDeadline = round.LastSent().Add(m.prober.RTT.Timeout())
		}
		m.stepLegTest(now, t, heard)
	}
	m.urgent.Ask(round)
}

// goodControl returns the first control that passed.
func (t *legTest) goodControl() (uint32, bool) {
	for _, p := range t.pairs {
		if p.controlPassed > 0 && p.control != t.suspect.Flow {
			return p.control, true
		}
	}
	return 0, false
}

func (t *legTest) score() (score int) {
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

func (t *legTest) passed() (suspect, control int) {
	for _, p := range t.pairs {
		suspect += p.suspectPassed
		control += p.controlPassed
	}
	return suspect, control
}

// failed may turn false again, as late answers come in.
func (t *legTest) failed() bool {
	if t.score() < failingScore {
		return false
	}
	suspect, control := t.passed()
	if suspect < minTimedAnswers {
		return true
	}
	extraDelay := t.suspectDelay/time.Duration(suspect) - t.controlDelay/time.Duration(control)
	return extraDelay < queueDelay
}

// lossRates estimates the loss on the failing leg and on a good one, each a standard error toward the other.
func (t *legTest) lossRates() (bad, good float64) {
	suspect, _ := t.passed()
	control, _ := t.goodControl()
	tried := 0
	lost := 0
	for _, p := range t.pairs {
		if p.control == control {
			tried++
			lost += 1 - p.controlPassed
		}
	}
	n := float64(len(t.pairs) + 1)
	k := float64(tried + 2)
	bad = float64(len(t.pairs)-suspect) / n
	good = float64(lost+1) / k
	bad -= math.Sqrt(bad * (1 - bad) / n)
	good += math.Sqrt(good * (1 - good) / k)
	// Vetting would never end if the two were close.
	return bad, min(good, bad*0.6)
}
