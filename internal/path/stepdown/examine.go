package stepdown

import (
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/encap"
)

const (
	// Loss is judged once minLossy intervals have had it. It is forgotten after cleanIntervals
	// in a row without, or after staleAfter, which is longer than TCP ever backs off.
	minLossy       = 3
	cleanIntervals = 3
	staleAfter     = 130 * time.Second

	// From the second, each lossy interval earns probesPerInterval, up to maxProbes. They go in small
	// rounds, roundGap apart, so that they meet the same bursts of loss as the data.
	probesPerInterval = 48
	maxProbes         = 384
	roundSize         = 4
	roundGap          = 20 * time.Millisecond

	// An interval without loss is a pause in it, if pausePackets would have been lost otherwise.
	pausePackets = 6

	// After a conclusion, lasting loss is examined again after a rest, which doubles up to maxRest
	// times its first length. Trials disturb more than probes, so they rest longer.
	firstRest      = 2 * time.Second
	firstTrialRest = 15 * time.Second
	maxRest        = 16

	// The rest ends early if the share lost rises by worseShare.
	worseShare = 0.3
)

// examination compares lost data with probes that are like it.
type examination struct {
	data tally
	// from is how many packets had been sent before the first one of data.
	from uint64
	// clean counts the intervals since the last lossy one, which was at lastLoss.
	clean    int
	lastLoss time.Time
	paused   bool
	// undelivered counts the latest intervals in a row of which the peer delivered next to nothing.
	undelivered int

	// asked counts all probes. probes counts those whose fate is known, and answers those of them that passed.
	asked, probes, answers int
	fastest                time.Duration
	round                  *probing.Round
}

func (m *Monitor) endExamination() {
	m.asker.Cancel()
	m.examination = examination{}
}

func (m *Monitor) examineInterval(now time.Time, i loss.Interval) {
	e := &m.examination
	if e.data.lossy == 0 {
		e.from = i.From
	}
	i.Lost -= i.Noise
	switch {
	case isLossy(i):
		e.clean = 0
		e.lastLoss = now
	case e.data.lossy == 0:
		return
	case i.To > i.From:
		e.clean++
		if i.Sent()*e.data.share() >= pausePackets {
			e.paused = true
		}
	}
	e.data.add(i)
	delivered := i.Sent() - i.Lost - i.Noise - float64(i.Dropped)
	if delivered > max(i.Sent()/200, 1) {
		e.undelivered = 0
	} else {
		e.undelivered++
	}
	// Loss that comes in bursts needs a cause too, once it is warned of.
	needsCause := m.counts.Lasting(now) != 0 && m.cause == Unknown
	forget := e.clean >= 10*cleanIntervals || e.clean >= cleanIntervals && !needsCause
	if forget || e.data.lost < 0.5 {
		m.endExamination()
	}
}

// examine acts on the evidence so far, and returns when more probes are due.
func (m *Monitor) examine(now time.Time) time.Time {
	e := &m.examination
	if e.data.lossy == 0 || now.Sub(e.lastLoss) > staleAfter {
		m.endExamination()
		return time.Time{}
	}
	share := e.data.share()
	// A loss that has become total is worse too, unless every step has just been tried on it.
	becameTotal := share >= totalLoss && m.restShare < totalLoss && m.cause != DataOnly
	worse := share >= m.restShare+worseShare || becameTotal
	if m.rest.Waiting(now) && (e.data.lossy < minLossy || !worse) {
		if e.data.intervals > minLossy {
			m.endExamination()
		}
		return time.Time{}
	}
	m.rest.Ends = probing.Earliest(m.rest.Ends, now)

	known := m.evidence(now)
	cause := known.judge()
	if cause == Unknown {
		return m.sendProbes(now)
	}
	m.prober.Decided("compared lost data with probes like it", "cause", cause.String(), "data_sent", e.data.sent, "data_lost", e.data.lost,
		"probes_sent", known.probes, "probes_lost", known.lostProbes, "queued", known.queued, "peer_drops", known.peerDrops)
	if cause == DataOnly {
		m.startTrial(now, newHypotheses(share, known.lostProbes/known.probes))
	} else {
		m.conclude(now, cause, share)
	}
	return time.Time{}
}

func (m *Monitor) sendProbes(now time.Time) time.Time {
	e := &m.examination
	if e.asked >= min((e.data.lossy-1)*probesPerInterval, maxProbes) || e.data.lost < minLossy {
		return time.Time{}
	}
	if due, next := e.round.Follow(now, roundGap, probing.Suspicion); !due {
		return next
	}
	answers := 0
	round := &probing.Round{Purpose: probing.Suspicion}
	answered := func(now time.Time, r probing.Reply) {
		answers++
		if e.fastest == 0 || now.Sub(r.Sent) < e.fastest {
			e.fastest = now.Sub(r.Sent)
		}
	}
	size := min(encap.OuterLen+encap.BaseLen+e.data.lostSize(), m.prober.MTU)
	for range roundSize {
		probe := probing.Probe{Flow: m.prober.Rand.Flow(), Size: size, Zero: m.in.Zero && !m.steps.Has(Checksummed)}
		round.Requests = append(round.Requests, probing.Request{Probe: probe, Answered: answered})
	}
	// Rounds count in the order of sending, or those that lose nothing would be heard of first.
	before := e.asked
	var count func(time.Time)
	count = func(now time.Time) {
		timeout := round.LastSent().Add(m.prober.RTT.Timeout())
		switch {
		case answers < roundSize && now.Before(timeout):
			m.asker.At(timeout, count)
		case e.probes < before:
			m.asker.At(now.Add(roundGap), count)
		default:
			e.probes += roundSize
			e.answers += answers
		}
	}
	round.Done = func(now time.Time, _ bool) { count(now) }
	e.asked += roundSize
	e.round = m.asker.Ask(round)
	return time.Time{}
}

// conclude records a cause that no step cures, and puts off the next examination.
func (m *Monitor) conclude(now time.Time, cause Cause, share float64) {
	if cause != m.cause || m.counts.Lasting(now) == 0 {
		m.rest.Wait = 0
	}
	first := firstRest
	if cause == DataOnly {
		first = firstTrialRest
	}
	m.rest.Start(now, first, maxRest*first)
	m.cause = cause
	m.restShare = share
	m.endExamination()
}
