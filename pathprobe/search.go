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
	verifyFlows, verifyWindow = 96, 16
)

// search finds the MTU of one flow. An answer proves a size, while silence proves
// little; so rounds of many sizes narrow the range, taking silence for failure, and a trial then proves
// that the one next size fails. If that passes after all, the search goes on.
type search struct {
	flow uint32
	// good is known to pass, bad is thought not to, and nothing above ceiling is tried.
	good, bad, ceiling int
	sizes              []int
	heard              bool
	silentRounds       int
	// due ends the round. It is unset during the closing trial.
	due time.Time

	// lowering is set if the present MTU has failed, and interim until the search takes too long.
	lowering bool
	interim  time.Time
}

// raise is the attempt to use a larger MTU.
type raise struct {
	// size, if set, has passed on one flow, and is being verified on others.
	size, passed int
	// narrowest is the flow whose limit set the MTU.
	narrowest uint32
	reaches   int
}

func (d *Discoverer) startSearch(now time.Time, flow uint32, good, ceiling int) {
	d.search = &search{flow: flow, good: good, bad: ceiling + 1, ceiling: ceiling, due: now, heard: true}
}

func (d *Discoverer) searchAnswered(now time.Time, size int) {
	s := d.search
	s.good = max(s.good, min(size, s.ceiling))
	if !s.due.IsZero() && (len(s.sizes) == 0 || size >= s.sizes[0]) {
		s.heard, s.due = true, now.Add(d.rtt.Spread())
	}
}

func (d *Discoverer) advanceSearch(now time.Time) {
	s := d.search
	if s == nil {
		return
	}
	if probing.Due(s.interim, now) {
		s.interim = time.Time{}
	}
	if s.lowering && s.interim.IsZero() {
		d.mtu = s.good
	}
	if !probing.Due(s.due, now) {
		return
	}
	s.closeRound()
	switch {
	case s.good == s.ceiling:
		d.finishSearch(now)
	case s.silentRounds == maxSilentRounds:
		d.abandonSearch(now)
	case s.bad == s.good+1:
		s.due, s.sizes = time.Time{}, nil
		d.startTrial(now, trial{purpose: proof, flow: s.flow, size: s.bad, controlSize: s.good, inDoubt: true})
	default:
		s.planRound(d.hint.mtu)
		s.heard, s.due = false, now.Add(d.rtt.Timeout())
		for range 2 {
			for _, size := range s.sizes {
				d.send(now, s.flow, size)
			}
		}
	}
}

func (s *search) closeRound() {
	if !s.heard {
		s.silentRounds++
		return
	}
	s.silentRounds = 0
	if i := slices.IndexFunc(s.sizes, func(size int) bool { return size > s.good }); i >= 0 {
		s.bad = s.sizes[i]
	}
	if s.bad <= s.good {
		s.bad = s.ceiling + 1
	}
}

// planRound spreads sizes from good, which shows that the flow is alive, to just
// under bad. A true hint ends the search in one round.
func (s *search) planRound(hint int) {
	// A late answer may have come since the last round that was heard.
	if s.bad <= s.good {
		s.bad = s.ceiling + 1
	}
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

func (d *Discoverer) finishSearch(now time.Time) {
	s := d.search
	d.abandon()
	d.raise.narrowest = s.flow
	switch {
	case s.lowering:
		d.mtu = s.good
		// Another leg may be narrower still.
		d.watch.earn(now, maxCredit)
	case s.good > d.mtu:
		d.raise.size, d.raise.passed = s.good, 0
	}
}

func (d *Discoverer) abandonSearch(now time.Time) {
	d.abandon()
	d.watch.earn(now, 1)
}

func (d *Discoverer) advanceRaise(now time.Time) {
	r := &d.raise
	if r.size == 0 {
		return
	}
	open := d.countTrials(verify)
	if r.passed >= verifyFlows {
		d.mtu = r.size
		d.abandon()
		return
	}
	for ; open < verifyWindow && r.passed+open < verifyFlows; open++ {
		d.startTrial(now, trial{purpose: verify, flow: d.rand.Flow(), size: r.size, controlSize: d.mtu})
	}
}
