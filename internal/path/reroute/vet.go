package reroute

import "math"

// Vetting is Wald's sequential test. These are its limits, as logarithms of the odds that an entropy is on a failing leg.
const (
	passLimit = -7
	// A fresh entropy is cheap to give up. To fail one that flows use, or to say that
	// a fault remains, takes much more.
	freshLimit, strictLimit = 2.5, 12
)

// vetting tells the entropies on a failing leg from the rest, by the rates of loss that a trial measured.
type vetting struct {
	// perLoss and perPass are what one probe adds to the logarithm of the odds.
	perLoss, perPass float64
	zero             bool
	// control is an entropy that works, and back a way back.
	control uint32
	back    wayBack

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

func newVetting(bad, good float64, zero bool) vetting {
	return vetting{perLoss: math.Log(bad / good), perPass: math.Log((1 - bad) / (1 - good)), zero: zero}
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
		v.control, v.back = m.flights.good, m.flights.back
	}
	v.inRound = nil
	return v.silentRounds < maxSilentRounds
}

// round probes the first of the open candidates. One that has passed so far gets several
// probes if there is room, which saves round trips.
func (v *vetting) round(m *Monitor, open []*candidate) plan {
	const maxCopies = 4
	open = open[:min(len(open), maxRound)]
	requests := []request{{v.control, v.zero, nil}, {v.control, v.zero, nil}}
	for _, c := range open {
		copies := 1
		if c.passed > 0 {
			needed := int(math.Ceil((passLimit - v.logOdds(c)) / v.perPass))
			copies = max(min(needed, maxRound/len(open), maxCopies), 1)
		}
		for range copies {
			v.inRound = append(v.inRound, c)
			requests = append(requests, request{c.entropy, v.zero, &c.passed})
		}
	}
	m.shuffle(requests)
	v.probes += len(requests)
	return plan{requests: requests, back: &v.back}
}
