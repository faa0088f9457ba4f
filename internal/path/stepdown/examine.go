package stepdown

import (
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Loss is judged once minLossy intervals have had it. It is forgotten after cleanIntervals
	// in a row without, or after staleAfter, which is longer than TCP ever backs off.
	minLossy, cleanIntervals, staleAfter = 3, 3, 130 * time.Second

	// From the second, each lossy interval earns probesPerInterval, up to maxProbes.
	// They go in rounds of at most roundSize, roundGap apart.
	probesPerInterval, maxProbes, roundSize, roundGap = 48, 384, 16, 80 * time.Millisecond
	// Data must fare worse than probes by significantG, or by twice that if any probe was lost.
	significantG = 20

	// After a conclusion, lasting loss is examined again after a rest, which doubles each time.
	// Trials disturb more than probes, so they rest longer.
	firstRest, firstTrialRest, maxRestDoublings = 2 * time.Second, 15 * time.Second, 4
	// The rest ends early if the share lost rises by worseShare.
	worseShare = 0.3
)

// examination compares lost data with probes that are like it.
type examination struct {
	data tally
	// clean counts the intervals since the last lossy one, which was at lastLoss.
	clean    int
	lastLoss time.Time

	// credited lossy intervals have earned probes, of which earned are still to be sent.
	credited, earned int
	rounds           []*round
}

// round is probes that were sent together.
type round struct {
	size, sent, answers int
	began, timeout      time.Time
	closed              bool
	fastest             time.Duration
}

func (r *round) answered(rtt time.Duration) {
	if r.answers++; r.answers == 1 || rtt < r.fastest {
		r.fastest = rtt
	}
}

// rest is the pause after a conclusion.
type rest struct {
	until     time.Time
	doublings int
	share     float64
}

func (e *examination) observe(now time.Time, i loss.Interval) {
	switch {
	case isLossy(i):
		e.clean, e.lastLoss = 0, now
	case e.data.lossy == 0:
		return
	case i.To > i.From:
		e.clean++
	}
	if e.data.add(i); e.clean >= cleanIntervals || e.data.lost < 0.5 {
		*e = examination{}
	}
}

// fresh reports whether data has only just been lost.
func (e *examination) fresh(now time.Time) bool { return now.Sub(e.lastLoss) < 3*time.Second }

func (e *examination) due() (next time.Time) {
	for _, r := range e.rounds {
		if !r.closed {
			next = probing.Earliest(next, r.timeout)
		}
	}
	if n := len(e.rounds); n > 0 && e.earned > 0 {
		next = probing.Earliest(next, e.rounds[n-1].began.Add(roundGap))
	}
	return next
}

// takeProbe returns the round of a probe that is due, or nil.
func (e *examination) takeProbe(now time.Time, timeout time.Duration) *round {
	if e.earned == 0 {
		return nil
	}
	if n := len(e.rounds); n == 0 || !now.Before(e.rounds[n-1].began.Add(roundGap)) {
		// A slow link must not get more bytes of probes than it gets of data.
		size := min(max(int(4096+e.data.bytes/4)/e.data.meanSize(), 2), roundSize)
		e.rounds = append(e.rounds, &round{size: size, began: now, timeout: now.Add(timeout)})
	}
	r := e.rounds[len(e.rounds)-1]
	if r.sent == r.size {
		return nil
	}
	r.sent, e.earned = r.sent+1, e.earned-1
	return r
}

func (e *examination) closeRounds(now time.Time) {
	for _, r := range e.rounds {
		r.closed = r.answers == r.sent || probing.Due(r.timeout, now)
	}
}

// outcome adds up the rounds before the first that is open. A later one may be closed only because it lost nothing.
func (e *examination) outcome() (sent, lost float64, fastest time.Duration) {
	for _, r := range e.rounds {
		if !r.closed {
			break
		}
		if r.answers > 0 && (sent == lost || r.fastest < fastest) {
			fastest = r.fastest
		}
		sent, lost = sent+float64(r.sent), lost+float64(r.sent-r.answers)
	}
	return sent, lost, fastest
}

// examine is the one place that decides what a loss calls for.
func (m *Monitor) examine(now time.Time) {
	e := &m.examination
	if e.data.lossy == 0 || now.Sub(e.lastLoss) > staleAfter {
		*e = examination{}
		return
	}
	e.closeRounds(now)
	if e.data.lost <= 2*m.noise && !m.counts.Settled(m.in.Sent) {
		return // Packets in flight could account for that much.
	}
	share := e.data.share()
	if now.Before(m.rest.until) && (e.data.lossy < minLossy || share < m.rest.share+worseShare) {
		if e.data.intervals > minLossy {
			*e = examination{}
		}
		return
	}
	m.rest.until = time.Time{}

	// The peer counts a train that it drops as one packet.
	const maxTrain = 64
	switch {
	case e.data.lossy >= minLossy && e.data.dropped*maxTrain >= e.data.lost:
		m.conclude(now, Receiver, share)
		return
	case e.data.lossy >= minLossy && m.in.OnFailingLegs:
		m.conclude(now, Legs, share)
		return
	}
	for ; e.credited < min(e.data.lossy-1, maxProbes/probesPerInterval); e.credited++ {
		e.earned += probesPerInterval
	}
	m.compareWithProbes(now)
}

func (m *Monitor) compareWithProbes(now time.Time) {
	const minProbes, minLostProbes = 12, 6
	e := &m.examination
	probes, lost, fastest := e.outcome()
	if e.data.lossy < minLossy || probes < minProbes {
		return
	}
	share, probeShare := e.data.share(), lost/probes
	g, needed := gStatistic(e.data.weighedFailures(), e.data.trials, lost, probes), significantG*(1+min(lost, 1))
	switch {
	case probes-lost >= minProbes && share < 1 && m.probes.queued(fastest):
		m.conclude(now, Congestion, share)
	case lost >= minLostProbes && probeShare >= share*2/3:
		m.conclude(now, Path, share)
	case g >= needed && probeShare < share*2/3, probes >= maxProbes && probeShare < share/3:
		m.startTrial(now, newHypotheses(share, probeShare), e.data)
	case probes >= maxProbes:
		m.conclude(now, Path, share)
	}
}

// conclude names a cause that no step cures, and rests.
func (m *Monitor) conclude(now time.Time, cause Cause, share float64) {
	r := &m.rest
	if r.doublings++; cause != m.cause || m.counts.Lasting(now) == 0 {
		r.doublings = 0
	}
	pause := firstRest
	if cause == DataOnly {
		pause = firstTrialRest
	}
	r.until, r.share = now.Add(pause<<min(r.doublings, maxRestDoublings)), share
	m.cause, m.examination = cause, examination{}
}
