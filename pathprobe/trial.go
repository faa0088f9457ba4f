package pathprobe

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// A size fails once this many control probes, and no probe of that size, have come back.
	failingControls = 12
	// After the first, a round has pairsPerRound pairs.
	pairsPerRound = 8
	// maxRounds without a result mean that the flow loses both sizes.
	maxRounds = 6
)

// purpose is why a size is on trial.
type purpose uint8

const (
	check  purpose = iota // does a flow still carry the MTU?
	reach                 // does the narrowest flow now carry one byte more?
	proof                 // does a search's flow really refuse one byte more?
	verify                // does a flow carry the size that the MTU is to rise to?
)

// trial asks whether one flow carries one size. Each probe travels with a smaller
// control probe, which tells a size limit from loss. Control probes are as large as is known
// to pass, because a full queue also favours small packets.
type trial struct {
	purpose           purpose
	flow              uint32
	size, controlSize int
	inDoubt           bool
	rounds, controls  int
	due               time.Time
}

// startTrial sends the first round. Most trials pass at once, so this has a
// control probe only if the trial is in doubt.
func (d *Discoverer) startTrial(now time.Time, t trial) {
	if t.inDoubt {
		d.sendPairs(now, &t, 1)
	} else {
		d.send(now, t.flow, t.size)
	}
	t.rounds, t.due = 1, now.Add(d.rtt.Timeout())
	d.trials = append(d.trials, t)
}

func (d *Discoverer) sendPairs(now time.Time, t *trial, pairs int) {
	for range pairs {
		// A full queue drops the later of two packets, so neither may always be later.
		first, second := t.size, t.controlSize
		if d.rand.Bool() {
			first, second = second, first
		}
		d.send(now, t.flow, first)
		d.send(now, t.flow, second)
	}
}

func (d *Discoverer) trialAnswered(now time.Time, p Probe) {
	for i := 0; i < len(d.trials); i++ {
		t := &d.trials[i]
		switch {
		case t.flow != p.Flow:
		case p.Size >= t.size:
			passed := *t
			d.trials = slices.Delete(d.trials, i, i+1)
			i--
			d.trialPassed(now, passed)
		case p.Size == t.controlSize:
			t.controls++
			if t.controls == failingControls {
				t.due = now.Add(d.rtt.Grace())
			} else if t.controls < failingControls && t.rounds < maxRounds {
				t.due = probing.Earliest(t.due, now.Add(d.rtt.Spread()))
			}
		}
	}
}

func (d *Discoverer) advanceTrials(now time.Time) {
	// A result may drop other trials, so each pass of the loop searches again.
	for {
		i := slices.IndexFunc(d.trials, func(t trial) bool { return probing.Due(t.due, now) })
		if i < 0 {
			return
		}
		t := &d.trials[i]
		if t.controls < failingControls && t.rounds < maxRounds && t.purpose != reach {
			t.rounds++
			t.due = now.Add(d.rtt.Timeout())
			d.sendPairs(now, t, t.pairsNext())
			continue
		}
		ended := *t
		d.trials = slices.Delete(d.trials, i, i+1)
		if ended.controls >= failingControls {
			d.trialFailed(now, ended)
		} else if ended.purpose == proof {
			d.abandonSearch(now)
		}
	}
}

// pairsNext keeps a trial cheap until a control probe has arrived without its probe.
func (t *trial) pairsNext() int {
	if t.controls == 0 {
		return 2
	}
	return pairsPerRound
}

func (d *Discoverer) trialPassed(now time.Time, t trial) {
	switch t.purpose {
	case reach:
		if d.search == nil && d.raise.size == 0 {
			d.startSearch(now, t.flow, t.size, d.link)
		}
	case proof:
		d.search.due = now
	case verify:
		d.raise.passed++
	case check:
	}
}

func (d *Discoverer) trialFailed(now time.Time, t trial) {
	switch t.purpose {
	case check:
		d.abandon()
		d.startSearch(now, t.flow, MinMTU, t.size)
		d.search.lowering, d.search.interim = true, now.Add(interimDelay)
	case proof:
		d.finishSearch(now)
	case verify:
		d.abandon()
		d.startSearch(now, t.flow, d.mtu, t.size)
	case reach:
	}
}

func (d *Discoverer) countTrials(why purpose) (n int) {
	for i := range d.trials {
		if d.trials[i].purpose == why {
			n++
		}
	}
	return n
}
