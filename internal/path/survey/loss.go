package survey

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// Loss is measured on the flows that are known to work, so a dead leg adds nothing to it.
// It decides how many tries a trial gets before its silence counts as a fault.

const (
	// A path that loses 5% passes so many probes in a row less than once in a million.
	cleanProbes = 280
	// lossProbes measures a loss of 10% to within 3 points, 19 times in 20.
	lossProbes = 500
	// unhealthyPercent is the least loss that is called a fault.
	unhealthyPercent = 1

	// mistake is the chance allowed that loss alone fails every try of a trial.
	mistake = 1e-7
	// A path that needs more than maxTries, or a lossy one that needs more than lossyLimit, is too lossy to survey.
	maxTries   = 64
	lossyLimit = 75 * time.Second

	// The peer's tally is asked for in batches, until it covers enough probes or too many have been sent.
	tallyBatch  = 250
	tallyEnough = 400
	tallyLimit  = 1500

	// oldReleasePercent is the round-trip loss that the 8 tries of a release up to 0.3.0 can bear.
	oldReleasePercent = 20
)

// Loss counts the probes that were lost. It is unknown if none were sent.
type Loss struct{ Lost, Sent int }

// Known reports whether the loss was measured.
func (l Loss) Known() bool { return l.Sent > 0 }

// Percent is the share that was lost, to one decimal place, or zero if that is unknown.
func (l Loss) Percent() float64 {
	if !l.Known() {
		return 0
	}
	return math.Round(1000*float64(l.Lost)/float64(l.Sent)) / 10
}

func (l Loss) unhealthy() bool { return l.Percent() >= unhealthyPercent }

func (l Loss) words() string {
	if l.Percent() > 99 {
		return "over 99%"
	}
	return fmt.Sprintf("about %.0f%%", l.Percent())
}

// triesNeeded allows for a sample that was lucky by three standard deviations (Wilson's interval).
func (l Loss) triesNeeded() int {
	const z = 3
	lost := float64(l.Lost)
	sent := float64(l.Sent)
	worst := (lost + z*z/2.0 + z*math.Sqrt(lost*(sent-lost)/sent+z*z/4.0)) / (sent + z*z)
	if math.Pow(worst, maxTries) > mistake {
		return maxTries + 1
	}
	return max(baseTries, int(math.Ceil(math.Log(mistake)/math.Log(worst))))
}

// spread returns n probes that take the working flows in turn.
func (s *Survey) spread(n int) []Probe {
	probes := make([]Probe, n)
	for i := range probes {
		probes[i] = s.working[i%len(s.working)]
	}
	return probes
}

// sample sends n probes, once each.
func (s *Survey) sample(n int, then func(Loss)) {
	s.roundOf(1, s.spread(n), func(trials []*trial) {
		_, lost := split(trials)
		then(Loss{Lost: len(lost), Sent: n})
	})
}

// measureLoss measures the loss of a round trip, and that of our direction if it can be known.
func (s *Survey) measureLoss(then func()) {
	s.sample(lossProbes, func(loss Loss) {
		s.result.RoundTripLoss = loss
		switch {
		case loss.Lost == 0:
			s.result.Loss = loss
			then()
		case s.cfg.Peer == Udptund:
			s.tally(nil, then)
		default:
			then()
		}
	})
}

// tally has the peer count the probes that reach it, so that lost answers do not count.
func (s *Survey) tally(earlier []*trial, then func()) {
	probes := vary(s.spread(tallyBatch), func(p *Probe) { p.Tally = s.tallyID })
	s.roundOf(1, probes, func(batch []*trial) {
		trials := slices.Concat(earlier, batch)
		var sent, heard, answers int
		for i, t := range trials {
			if t.arrived {
				sent = i + 1 // Of those after the last answer, nothing is known.
				heard = max(heard, t.answer.Heard)
				answers++
			}
		}
		switch {
		case heard < answers: // The peer keeps no tally, or has lost it.
			then()
		case sent >= tallyEnough:
			s.result.Loss = Loss{Lost: max(sent-heard, 0), Sent: sent}
			then()
		case len(trials) >= tallyLimit:
			then()
		default:
			s.tally(trials, then)
		}
	})
}

// weighLabels measures the loss, and gives the dead flows the tries that it calls for.
func (s *Survey) weighLabels() {
	s.measureLoss(func() {
		s.tries = s.result.RoundTripLoss.triesNeeded()
		switch {
		case s.tries > maxTries:
			s.giveUp()
		case s.sawLoss || s.result.RoundTripLoss.Lost > 0:
			s.round(s.dead, s.recordRetriedLabels)
		default:
			s.concludeLabels()
		}
	})
}

// confirmLoss ends a survey that began without loss. Its own probes are the sample, so a clean path costs no more.
func (s *Survey) confirmLoss() {
	if len(s.working) == 0 || s.result.RoundTripLoss.Known() {
		return
	}
	more := max(cleanProbes-s.firstTries, 0)
	s.sample(more, func(loss Loss) {
		if loss.Lost == 0 && !s.sawLoss {
			s.result.Loss = Loss{Sent: s.firstTries}
			s.result.RoundTripLoss = s.result.Loss
			return
		}
		s.measureLoss(func() {
			if s.result.RoundTripLoss.triesNeeded() > 2*s.tries {
				s.giveUp() // The loss set in meanwhile, and may have passed for faults.
			}
		})
	})
}

// giveUp ends the survey, with nothing known but the loss.
func (s *Survey) giveUp() {
	s.result = Result{Loss: s.result.Loss, RoundTripLoss: s.result.RoundTripLoss, TooLossy: true}
	s.open = nil
	s.then = nil
	s.last = nil
}

// Weigh returns what can be believed of the peer's result. A release up to 0.3.0 measures
// no loss and takes it for faults, so its findings are weighed against the loss that we measured.
func Weigh(inbound, outbound Result) Result {
	if !inbound.RoundTripLoss.Known() && outbound.RoundTripLoss.Percent() > oldReleasePercent {
		return Result{TooLossy: true}
	}
	return inbound
}
