package stepdown

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// countGap spaces the requests for counts, which are sent only while the fate of some data is unknown.
	countGap = 100 * time.Millisecond
	// The gap doubles for every patientCounts in a row that go unanswered.
	patientCounts, maxCountDoublings = 4, 4
	// nonceMemory is how long a probe can still be answered.
	nonceMemory = 5 * time.Second
	// The shortest round trip is remembered for one to two baseEpochs.
	baseEpoch = 30 * time.Second
)

// Probe is a request to send now.
type Probe struct {
	Nonce uint64
	// Flow is a hash, to be given the entropy that data with that hash has.
	Flow uint32
	// Size is zero for a request for counts. Any other probe stands in for
	// a data packet of this inner size, and has the checksum that data has.
	Size int
}

// probes tracks the probes in flight.
type probes struct {
	flights   []flight
	rtt       probing.RoundTrip
	nextCount time.Time
	// unanswered counts the requests for counts since the last answer to one.
	unanswered int
	// base holds the shortest round trips without loss: of the epoch that began at baseBegan, and of the one before.
	base      [2]time.Duration
	baseBegan time.Time
}

type flight struct {
	nonce uint64
	sent  time.Time
	// round is nil for a request for counts.
	round *round
}

func (m *Monitor) probesDue() time.Time {
	next := m.examination.due()
	if !m.counts.Settled(m.in.Sent) {
		next = probing.Earliest(next, m.probes.nextCount)
	}
	return next
}

func (m *Monitor) nextProbe(now time.Time) (Probe, bool) {
	p, f := Probe{}, flight{sent: now}
	if !m.counts.Settled(m.in.Sent) && !now.Before(m.probes.nextCount) {
		m.probes.nextCount = now.Add(countGap << min(m.probes.unanswered/patientCounts, maxCountDoublings))
		m.probes.unanswered++
	} else if f.round = m.examination.takeProbe(now, m.probes.rtt.Timeout()); f.round != nil {
		p.Size = m.examination.data.meanSize()
	} else {
		return p, false
	}
	p.Nonce, p.Flow = m.rand.Uint64(), m.rand.Flow()
	f.nonce = p.Nonce
	m.probes.flights = append(m.probes.flights, f)
	return p, true
}

func (m *Monitor) expireProbes(now time.Time) {
	p := &m.probes
	for len(p.flights) > 0 && now.Sub(p.flights[0].sent) > nonceMemory {
		p.flights = p.flights[1:]
	}
	if len(p.flights) == 0 {
		p.flights = nil
	}
}

// Answered takes an answer and the counts in it, if it has any. It reports whether the nonce was from Poll.
func (m *Monitor) Answered(now time.Time, nonce uint64, counts loss.Reading) bool {
	p := &m.probes
	at := slices.IndexFunc(p.flights, func(f flight) bool { return f.nonce == nonce })
	if at < 0 {
		return false
	}
	f := p.flights[at]
	p.flights = slices.Delete(p.flights, at, at+1)
	rtt := now.Sub(f.sent)
	p.rtt.Sample(rtt)
	if f.round != nil {
		f.round.answered(rtt)
		return true
	}
	p.unanswered = 0
	p.sampleBase(now, rtt, m.examination.data.lossy > 0 || m.trial != nil || m.counts.Lasting(now) > 0)
	if counts.Epoch == 0 {
		return true
	}
	if i, settled := m.counts.Add(now, counts); settled {
		m.observe(now, i)
	}
	return true
}

// sampleBase never raises the base during loss, when a queue may be full.
func (p *probes) sampleBase(now time.Time, rtt time.Duration, losing bool) {
	switch {
	case p.baseBegan.IsZero():
		p.base, p.baseBegan = [2]time.Duration{rtt, rtt}, now
	case !losing && now.Sub(p.baseBegan) > baseEpoch:
		p.base, p.baseBegan = [2]time.Duration{rtt, p.base[0]}, now
	}
	p.base[0] = min(p.base[0], rtt)
}

// queued reports whether a round trip is long enough to show a standing queue.
func (p *probes) queued(rtt time.Duration) bool {
	const queueDelay = 3 * time.Millisecond
	base := min(p.base[0], p.base[1])
	return rtt > base+max(queueDelay, base/8)
}
