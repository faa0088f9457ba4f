package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// silentProbes lost in a row start a search, well before the path would go down.
	silentProbes = 4
	// With one leg in eight left each way, a probe is answered with odds of 1 in 64.
	// A busy path's search then fails once in ten million times, and an idle one's 2% of the time.
	busySearch, idleSearch = 1024, 256
	// searchGap is the time between the rounds of a search.
	searchGap = 100 * time.Millisecond
	// A path that is down searches with downSearch probes, or idleSearch if the peer has been
	// heard. The gap starts at downGapUnits, and doubles up to maxDownDoublings times.
	downSearch, downGapUnits, maxDownDoublings = 8, 2, 5
)

// silence is the state of a path whose probes go unanswered.
type silence struct {
	// lost counts the samples that have timed out since the last answer.
	lost int
	// searched is the time of the last answer before the last search. One silence gets one search.
	searched time.Time
	// lastKeepalive is when the keepalive Monitor last had an answer.
	lastKeepalive time.Time

	// search is when a path that is down searches next, after searches in vain.
	search   time.Time
	searches int
	heard    bool
}

func (s *silence) startOutage(now time.Time, unit time.Duration) {
	s.search, s.searches = now.Add(downGapUnits*unit), 0
}

func (s *silence) endOutage() { s.search, s.heard = time.Time{}, false }

// search looks for any entropy, and any way back, on which a probe is answered.
type search struct {
	left, sent int
	began      time.Time
}

func (m *Monitor) startSearch(now time.Time) task {
	s := &m.silence
	switch {
	case m.verdict.Up:
		s.endOutage()
		if s.lost < silentProbes || s.searched.Equal(m.flights.answered) {
			return nil
		}
		s.searched = m.flights.answered
		if m.sampler.busy(now) {
			return &search{left: busySearch, began: now}
		}
		return &search{left: idleSearch, began: now}
	case !probing.Due(s.search, now):
		return nil
	}
	s.searches++
	s.search = now.Add(m.rand.Jitter(downGapUnits * max(m.timeUnit(), m.cfg.Keepalive.Interval) << min(s.searches, maxDownDoublings)))
	if s.heard {
		s.heard = false
		return &search{left: idleSearch, began: now}
	}
	return &search{left: downSearch, began: now}
}

func (s *search) step(m *Monitor, now time.Time, _ bool) plan {
	if m.flights.answered.After(s.began) {
		m.flights.unpin = now.Add(pinTime)
		m.inner.Heard(now)
		m.inner.Prompt(now)
		return plan{}
	}
	requests := make([]request, min(s.left, max(s.sent, 16), maxRound))
	for i := range requests {
		// Half go from any port, since the tunnel port's own leg may be the dead one.
		requests[i].entropy = m.fresh()
		if m.rand.Bool() {
			requests[i].entropy = withPort(requests[i].entropy, m.rand.IntN(len(m.cfg.Ports.Numbers)))
		}
	}
	s.left, s.sent = s.left-len(requests), s.sent+len(requests)
	if s.left == 0 {
		return plan{requests: requests}
	}
	return plan{requests: requests, patience: searchGap}
}

// keepalivesStranded reports whether keepalives have gone unanswered for over an interval, while
// some other probe has just been answered. They then follow that one, which keeps the path up.
func (m *Monitor) keepalivesStranded(now time.Time) bool {
	interval := max(m.timeUnit(), m.cfg.Keepalive.Interval)
	last, answered := m.silence.lastKeepalive, m.flights.answered
	return answered.After(last) && now.Sub(answered) < interval+m.flights.rtt.Timeout() &&
		(!m.verdict.Up || now.Sub(last) > interval*5/4+m.flights.rtt.Smoothed())
}
