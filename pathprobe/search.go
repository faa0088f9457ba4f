package pathprobe

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Each round of a search tries searchSteps sizes, and each of them twice.
	searchSteps = 8
	// maxSilentRounds in a row end a search whose flow has died.
	maxSilentRounds = 4
	// A slow search lowers the MTU to the best size yet after interimDelay.
	// A quick one changes it once, which spares TCP a needlessly small size.
	interimDelay = 2 * time.Second

	// The MTU rises once verifyFlows flows have carried the new size, verifyWindow at a time.
	verifyFlows  = 96
	verifyWindow = 16
)

// search finds the MTU of one flow. An answer proves a size, while silence proves
// little; so rounds of many sizes narrow the range, taking silence for failure, and a check then proves
// that the one next size fails. If that passes after all, the search goes on.
type search struct {
	flow uint32
	// good is known to pass, bad is thought not to, and nothing above ceiling is tried.
	good, bad, ceiling int
	sizes              []int
	silentRounds       int

	// lowering is set if the present MTU has failed, and interim until the search takes too long.
	lowering bool
	interim  time.Time
}

// raise is the attempt to use a larger MTU.
type raise struct {
	// size, if set, has passed on one flow, and is being verified on others: open at present.
	size, passed, open int
	// narrowest is the flow whose limit set the MTU.
	narrowest uint32
	// largerProbes counts the tries of one byte more than the MTU.
	largerProbes int
}

func (d *Discoverer) startSearch(now time.Time, flow uint32, good, ceiling int, lowering bool) {
	d.abandon()
	d.search = &search{flow: flow, good: good, bad: ceiling + 1, ceiling: ceiling, lowering: lowering, interim: now.Add(interimDelay)}
	d.stepSearch(now, true)
}

// advanceSearch lowers the MTU during a slow search, and otherwise returns when it would.
func (d *Discoverer) advanceSearch(now time.Time) time.Time {
	switch s := d.search; {
	case s == nil || !s.lowering:
	case now.Before(s.interim):
		return s.interim
	default:
		d.prober.MTU = s.good
	}
	return time.Time{}
}

// stepSearch is called at the start and after each round.
func (d *Discoverer) stepSearch(_ time.Time, heard bool) {
	s := d.search
	s.closeRound(heard)
	switch {
	case s.good == s.ceiling:
		d.finishSearch()
	case s.silentRounds == maxSilentRounds:
		d.abandonSearch()
	case s.bad == s.good+1:
		d.proveLimit()
	default:
		s.planRound(d.hint.mtu)
		round := &probing.Round{Purpose: probing.Burst, Done: d.stepSearch}
		for _, size := range slices.Repeat(s.sizes, 2) {
			round.Requests = append(round.Requests, probing.Request{
				Probe: probing.Probe{Flow: s.flow, Size: size}, Answered: func(time.Time, probing.Reply) { s.good = max(s.good, size) },
			})
		}
		d.asker.Ask(round)
	}
}

func (d *Discoverer) proveLimit() {
	s := d.search
	size := d.search.bad
	s.sizes = nil
	d.startCheck(&check{
		flow: s.flow, size: size, controlSize: s.good, purpose: probing.Burst, inDoubt: true,
		done: func(now time.Time, o probing.Outcome) {
			switch {
			case o == probing.Passed || s.good >= size: // A round's answer may have come late.
				s.good = max(s.good, size)
				d.stepSearch(now, true)
			case o == probing.Failed:
				d.finishSearch()
			default:
				d.abandonSearch()
			}
		},
	})
}

func (s *search) closeRound(heard bool) {
	if heard {
		s.silentRounds = 0
		if i := slices.IndexFunc(s.sizes, func(size int) bool { return size > s.good }); i >= 0 {
			s.bad = s.sizes[i]
		}
	} else {
		s.silentRounds++
	}
	if s.bad <= s.good {
		s.bad = s.ceiling + 1
	}
}

// planRound spreads sizes from good, which shows that the flow is alive, to just
// under bad. A true hint ends the search in one round.
func (s *search) planRound(hint int) {
	s.sizes = s.sizes[:0]
	for i := range searchSteps + 1 {
		s.sizes = append(s.sizes, s.good+(s.bad-1-s.good)*i/searchSteps)
	}
	if s.good <= hint && hint+1 < s.bad {
		s.sizes = append(s.sizes, hint, hint+1)
	}
	slices.Sort(s.sizes)
	s.sizes = slices.Compact(s.sizes)
}

func (d *Discoverer) finishSearch() {
	s := d.search
	d.abandon()
	d.raise.narrowest = s.flow
	switch {
	case s.lowering:
		d.prober.MTU = s.good
		// Another leg may be narrower still.
		for range maxChecks {
			d.checkMTU(d.prober.Rand.Flow(), probing.Burst, false)
		}
		d.prober.NewFault()
	case s.good > d.prober.MTU:
		d.raise.size = s.good
		d.raise.passed = 0
		d.raise.open = 0
	}
}

func (d *Discoverer) abandonSearch() {
	d.abandon()
	d.watch.earn(1)
}

func (d *Discoverer) advanceRaise() {
	r := &d.raise
	if r.size == 0 {
		return
	}
	if r.passed >= verifyFlows {
		d.prober.MTU = r.size
		d.abandon()
		return
	}
	for ; r.open < verifyWindow && r.passed+r.open < verifyFlows; r.open++ {
		c := &check{flow: d.prober.Rand.Flow(), size: r.size, controlSize: d.prober.MTU, purpose: probing.Burst}
		c.done = func(now time.Time, o probing.Outcome) {
			r.open--
			switch o {
			case probing.Passed:
				r.passed++
			case probing.Failed:
				d.startSearch(now, c.flow, d.prober.MTU, c.size, false)
			}
		}
		d.startCheck(c)
	}
}
