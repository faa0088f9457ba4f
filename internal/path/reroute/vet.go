package reroute

import (
	"math"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// Vetting is Wald's sequential test. These are its limits, as logarithms of the odds that an entropy is on a failing leg.
const (
	passLimit = -7

	// A fresh entropy is cheap to give up. To fail one that flows use, or to say that
	// a fault remains, takes much more.
	freshLimit  = 2.5
	strictLimit = 12
)

// vetting tells the entropies on a failing leg from the rest, by the rates of loss that a leg test measured.
type vetting struct {
	// perLoss and perPass are what one probe adds to the logarithm of the odds.
	perLoss, perPass float64
	// probe has the size and the checksum to try.
	probe probing.Probe
	// control is an entropy that works, and back a way back.
	control uint32
	back    probing.ReturnPath

	// inRound has an element for each probe of the round under way.
	inRound []*candidate
	// silentRounds in a row have had no answer. probes counts all that were sent.
	silentRounds, probes int
}

// maxSilentRounds end a vetting without a result.
const maxSilentRounds = 3

// candidate is an entropy being vetted.
type candidate struct {
	entropy      uint32
	limit        float64
	sent, passed int
}

func newVetting(bad, good float64, probe probing.Probe) vetting {
	return vetting{perLoss: math.Log(bad / good), perPass: math.Log((1 - bad) / (1 - good)), probe: probe}
}

func (v *vetting) logOdds(c *candidate) float64 {
	return float64(max(c.sent-c.passed, 0))*v.perLoss + float64(c.passed)*v.perPass
}

func (v *vetting) passes(c *candidate) bool { return v.logOdds(c) <= passLimit }
func (v *vetting) fails(c *candidate) bool  { return v.logOdds(c) >= c.limit }

// sort divides candidates into those that have passed, have failed, and need more probes.
func (v *vetting) sort(candidates []*candidate) (passed, failed, open []*candidate) {
	for _, c := range candidates {
		switch {
		case v.passes(c):
			passed = append(passed, c)
		case v.fails(c):
			failed = append(failed, c)
		default:
			open = append(open, c)
		}
	}
	return passed, failed, open
}

// endRound counts the last round's probes as sent, unless none was answered. It reports whether to go on.
func (v *vetting) endRound(m *Monitor, heard bool) bool {
	switch {
	case heard:
		v.silentRounds = 0
		for _, c := range v.inRound {
			c.sent++
		}
	case len(v.inRound) > 0:
		v.silentRounds++
		v.control = m.steering.Good
		v.back = m.steering.Return
	}
	v.inRound = nil
	return v.silentRounds < maxSilentRounds
}

// round probes the first of the open candidates. One that has passed so far gets several
// probes if there is room, which saves round trips.
func (v *vetting) round(m *Monitor, open []*candidate, purpose probing.Purpose, done func(time.Time, bool)) *probing.Round {
	const maxCopies = 4
	open = open[:min(len(open), maxRound)]
	requests := []probing.Request{m.request(v.probe, v.control, nil), m.request(v.probe, v.control, nil)}
	for _, c := range open {
		copies := 1
		if c.passed > 0 {
			needed := int(math.Ceil((passLimit - v.logOdds(c)) / v.perPass))
			copies = max(min(needed, maxRound/len(open), maxCopies), 1)
		}
		for range copies {
			v.inRound = append(v.inRound, c)
			requests = append(requests, m.request(v.probe, c.entropy, probing.Count(&c.passed)))
		}
	}
	// A full queue drops the last of a burst, and must not pick on any one entropy.
	m.prober.Rand.Shuffle(len(requests), func(i, j int) { requests[i], requests[j] = requests[j], requests[i] })
	v.probes += len(requests)
	return &probing.Round{Purpose: purpose, Requests: requests, Return: &v.back, Done: done}
}
