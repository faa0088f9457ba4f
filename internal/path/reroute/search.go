package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// This many samples lost in a row start a search, well before the path would go down.
	busySilence = 2
	idleSilence = 6

	// With one leg in eight left each way, a probe is answered with odds of 1 in 64.
	// A busy path's search then fails once in ten million times, and an idle one's 2% of the time.
	busySearch = 1024
	idleSearch = 256

	// A search that has lasted for outageAfter has met more than a burst of loss, and may spend more.
	// Where silences recur it must last longer, though not so long that the path goes down.
	outageAfter    = 600 * time.Millisecond
	maxOutageAfter = 900 * time.Millisecond
	silenceCalm    = time.Minute

	// A path that is down searches with downSearch probes, or idleSearch if the peer has been
	// heard. The gap between searches doubles from firstDownGap intervals to maxDownGap.
	downSearch   = 8
	firstDownGap = 2
	maxDownGap   = 64
)

// silence is the state of a path whose probes go unanswered. A search then
// looks for any entropy, and any way back, on which a probe is answered.
type silence struct {
	// lost counts the samples that have timed out since the last answer.
	lost     int
	lastLost probing.Probe

	asker *probing.Asker
	// search is nil until this silence has had one. After beforeBurst it may spend a burst.
	beforeBurst probing.Backoff
	search      *probing.Round
	downSearch  probing.Backoff
	heard       bool
}

func (m *Monitor) answered(_ time.Time, _ probing.Reply) {
	s := &m.silence
	if s.search != nil && m.verdict.Up {
		// A test that began in the silence has no control that works.
		if _, heard := m.test.goodControl(); !heard {
			m.urgent.Cancel()
		}
		m.suspicion.raise(s.lastLost)
	}
	s.asker.Cancel()
	s.lost = 0
	s.search = nil
	s.heard = false
}

func (m *Monitor) postponeDownSearch(now time.Time) {
	interval := m.prober.Pace()
	b := &m.silence.downSearch
	b.Start(now, firstDownGap*interval, maxDownGap*interval)
	b.Ends = now.Add(m.prober.Rand.Jitter(b.Wait))
}

// advanceSearch starts a search if one is due, and returns when to look again.
func (m *Monitor) advanceSearch(now time.Time) time.Time {
	s := &m.silence
	if !m.verdict.Up {
		if !s.downSearch.Waiting(now) {
			probes := downSearch
			if s.heard {
				probes = idleSearch
				s.heard = false
			}
			m.postponeDownSearch(now)
			m.startSearch(probing.Burst, probes)
		}
		return s.downSearch.Ends
	}
	lost := idleSilence
	probes := idleSearch
	if m.sampler.busy(now) || m.prober.Busy() {
		lost = busySilence
		probes = busySearch
	}
	if s.search == nil && s.lost >= lost {
		s.beforeBurst.ResetIfCalm(now, silenceCalm)
		s.beforeBurst.Start(now, outageAfter, maxOutageAfter)
		m.startSearch(probing.Suspicion, probes)
	}
	if !s.search.Waiting() || s.search.Purpose == probing.Burst {
		return time.Time{}
	}
	if s.beforeBurst.Waiting(now) {
		return s.beforeBurst.Ends
	}
	s.search.Purpose = probing.Burst
	return time.Time{}
}

func (m *Monitor) startSearch(purpose probing.Purpose, probes int) {
	requests := make([]probing.Request, probes)
	random := m.prober.Rand
	for i := range requests {
		// Half go from any port, since the tunnel port's own leg may be the dead one.
		entropy := m.fresh()
		if random.Bool() {
			entropy = probing.WithPort(entropy, random.IntN(len(m.cfg.Ports.Numbers)))
		}
		requests[i] = m.request(probing.Probe{}, entropy, nil)
	}
	m.silence.asker.Cancel()
	m.silence.search = m.silence.asker.Ask(&probing.Round{Purpose: purpose, Requests: requests, Explore: true})
}
