package probing

import "time"

const (
	// Nearly every suspicion is ordinary loss, so rounds stay small until a third
	// of the controls have come back alone, or fewer if they are full-size. Later rounds may spend a burst.
	secondRound = 3
	laterRound  = 10

	// A flow that loses both kinds is given up after maxSilentRounds in a row, or maxPairs in all.
	maxSilentRounds = 4
	maxPairs        = 72
)

// Outcome is the result of a Comparison.
type Outcome uint8

// The outcomes.
const (
	Passed Outcome = iota // the subject was answered
	Failed                // the control was, time after time, and the subject never
	Silent                // too little was answered to tell
)

// Comparison asks whether a path drops one kind of probe. It sends that kind, the subject, in
// pairs with a control that differs in one respect. Loss that treats the two alike
// fails the subject with odds under 2^-Controls, whatever its rate and pattern.
type Comparison struct {
	Subject, Control Probe
	// Controls is how many answers to the control fail the subject.
	Controls int
	// Purpose pays for the first rounds. FirstRound is the number of pairs in each.
	Purpose    Purpose
	FirstRound int
	// Urgent lets the second round spend a burst too.
	Urgent bool
	Done   func(now time.Time, o Outcome)

	*Asker
	pairs, answers, silentRounds int
	// lossDeadline is when the first subject counts as lost. A path may be slower with the subject.
	lossDeadline time.Time
}

// Compare starts a Comparison, which its Cancel method stops.
func (p *Prober) Compare(c *Comparison) *Comparison {
	c.Asker = p.NewAsker()
	c.ask()
	return c
}

func (c *Comparison) ask() {
	round := &Round{Purpose: c.Purpose}
	pairs := c.FirstRound
	if 3*c.answers >= c.Controls || c.Subject.FullSize && c.answers > secondRound {
		round.Purpose = max(c.Purpose, Burst)
		pairs = laterRound
	} else if c.answers > 0 {
		pairs = secondRound
		if c.Urgent {
			round.Purpose = max(c.Purpose, Burst)
		}
	}
	subject := Request{Probe: c.Subject, Answered: func(now time.Time, _ Reply) { c.finish(now, Passed) }}
	for range pairs {
		round.Requests = c.prober.Pair(round.Requests, subject, Request{Probe: c.Control, Answered: Count(&c.answers)})
	}
	round.Done = func(now time.Time, heard bool) {
		c.pairs += pairs
		if c.lossDeadline.IsZero() && heard {
			c.lossDeadline = round.lastSent.Add(c.prober.RTT.Timeout())
		}
		if heard {
			c.silentRounds = 0
		} else {
			c.silentRounds++
		}
		c.step(now)
	}
	c.Ask(round)
}

func (c *Comparison) step(now time.Time) {
	switch {
	case c.answers >= c.Controls:
		c.At(Latest(c.lossDeadline, now), func(now time.Time) { c.finish(now, Failed) })
	case c.silentRounds == maxSilentRounds || c.pairs >= maxPairs:
		c.finish(now, Silent)
	default:
		c.ask()
	}
}

func (c *Comparison) finish(now time.Time, o Outcome) {
	c.Cancel()
	c.Done(now, o)
}
