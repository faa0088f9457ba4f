package reroute

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/keepalive"
)

const (
	// lateMemory is how long a probe that has timed out can still be answered.
	lateMemory = 10 * time.Second
	// reorderMemory is how long an answer that was overtaken lengthens the wait for others.
	reorderMemory = 30 * time.Second
	// For pinTime after a loss, probes ask for their answers by a way that has worked.
	pinTime = 30 * time.Second
)

// wayBack is what decides the entropy of an answer: the upper half of the nonce, and Probe.AnyPort.
// Half of a nonce that repeats it is still new, and all of it is unknown to anyone off the path.
type wayBack struct {
	bits    uint32
	anyPort bool
}

// flight is a probe that awaits its answer.
type flight struct {
	Probe
	// ownerNonce is the nonce that the probe had before its way back was chosen.
	ownerNonce uint64
	// own is unset for the probes of package keepalive, and those given to Steer.
	own bool
	// sample is set if the probe is small and on an entropy of data's, so that its loss is suspicious.
	sample bool
	// pinned is set if the probe repeats a way back.
	pinned bool
	// round and passed, if set, are told of the answer.
	round  *round
	passed *int

	sent, timeout time.Time
	// overtaken is when a later probe was answered, and overdue when this one is then taken for lost.
	overtaken, overdue time.Time
}

// flights tracks every probe of a path, and what the answers say of timing and of the way back.
type flights struct {
	// open are in the order of sending. late have timed out.
	open, late []flight
	rtt        probing.RoundTrip
	// reorder is the longest by which an answer has trailed that to a later probe, as of reordered.
	reorder   time.Duration
	reordered time.Time

	// good is the entropy of the last probe to be answered, at answered.
	good     uint32
	answered time.Time
	// back is a way back that has worked. Probes repeat it until unpin, but for one after each loss.
	back  wayBack
	unpin time.Time
	shift bool
}

// spread is how long to wait for an answer once a later probe has had its own. Legs differ in length.
func (fs *flights) spread(now time.Time) time.Duration {
	if now.Sub(fs.reordered) > reorderMemory {
		fs.reorder = 0
	}
	return min(max(fs.rtt.Spread(), fs.reorder*5/4), fs.rtt.Grace())
}

func (fs *flights) due() (next time.Time) {
	for i := range fs.open {
		if f := &fs.open[i]; f.sample {
			next = probing.Earliest(next, probing.Earliest(f.overdue, f.timeout))
		}
	}
	return next
}

// disown keeps the nonces good, but draws no conclusion from their fate.
func (fs *flights) disown() {
	for i := range fs.open {
		fs.open[i].sample = false
	}
}

// answer removes the flight with a nonce, and returns it.
func (fs *flights) answer(now time.Time, nonce uint64) (f flight, known bool) {
	matches := func(f flight) bool { return f.Nonce == nonce }
	if i := slices.IndexFunc(fs.open, matches); i >= 0 {
		f = fs.open[i]
		fs.overtake(now, fs.open[:i])
		fs.open = slices.Delete(fs.open, i, i+1)
		if !f.overtaken.IsZero() && now.Sub(f.overtaken) > fs.reorder*3/4 {
			fs.reorder, fs.reordered = max(fs.reorder, now.Sub(f.overtaken)), now
		}
	} else if i := slices.IndexFunc(fs.late, matches); i >= 0 {
		f = fs.late[i]
		fs.late = slices.Delete(fs.late, i, i+1)
	} else {
		return f, false
	}
	fs.rtt.Sample(now.Sub(f.sent))
	fs.good, fs.answered = f.Flow, now
	if !f.pinned {
		fs.back = wayBack{uint32(f.Nonce >> 32), f.AnyPort}
	}
	return f, true
}

func (fs *flights) overtake(now time.Time, earlier []flight) {
	for i := len(earlier) - 1; i >= 0 && earlier[i].overtaken.IsZero(); i-- {
		earlier[i].overtaken, earlier[i].overdue = now, now.Add(fs.spread(now))
	}
}

func (m *Monitor) flightAnswered(now time.Time, f *flight) {
	m.silence.lost = 0
	if f.passed != nil {
		*f.passed++
	}
	if f.round != nil {
		f.round.answered(now, m.flights.spread(now))
		if t, ok := m.urgent.task.(timed); ok {
			t.took(f.Flow, now.Sub(f.sent))
		}
	}
}

// expireFlights raises suspicions about lost samples, and forgets old probes.
func (m *Monitor) expireFlights(now time.Time) {
	fs, kept := &m.flights, 0
	for i := range fs.open {
		f := &fs.open[i]
		timedOut := probing.Due(f.timeout, now)
		if f.sample && (probing.Due(f.overdue, now) || timedOut && (f.overtaken.IsZero() || !f.overdue.IsZero())) {
			f.overdue = time.Time{}
			m.sampleLost(now, f)
		}
		if !timedOut {
			if kept < i {
				fs.open[kept] = *f
			}
			kept++
			continue
		}
		fs.late = append(fs.late, *f)
	}
	if fs.open = fs.open[:kept]; kept == 0 && cap(fs.open) > 4 {
		fs.open = nil
	}
	for len(fs.late) > 0 && now.Sub(fs.late[0].sent) > max(lateMemory, 3*m.cfg.Keepalive.Interval) {
		fs.late = fs.late[1:]
	}
	if len(fs.late) == 0 {
		fs.late = nil
	}
}

func (m *Monitor) sampleLost(now time.Time, f *flight) {
	m.flights.unpin, m.flights.shift = now.Add(pinTime), f.pinned
	if f.overtaken.IsZero() {
		m.silence.lost++
	}
	m.suspicion.raise(f.Flow, f.Zero)
}

// launch records a probe, and gives it a way back if there is one.
func (m *Monitor) launch(now time.Time, f flight, back *wayBack) Probe {
	f.ownerNonce, f.sent, f.timeout = f.Nonce, now, now.Add(m.flights.rtt.Timeout())
	if back != nil {
		f.Nonce, f.AnyPort, f.pinned = uint64(back.bits)<<32|uint64(uint32(f.Nonce)), back.anyPort, true
	}
	m.flights.open = append(m.flights.open, f)
	return f.Probe
}

// usualWayBack returns nil, for a random one, unless probes have lately been lost.
// The way that is repeated may itself be at fault, so each loss lets one probe find another.
func (m *Monitor) usualWayBack(now time.Time) *wayBack {
	fs := &m.flights
	if !m.verdict.Up || !now.Before(fs.unpin) || fs.shift {
		fs.shift = false
		return nil
	}
	return &fs.back
}

// sendKeepalive sends a probe of the keepalive Monitor's.
func (m *Monitor) sendKeepalive(now time.Time, p keepalive.Probe) {
	f := flight{Probe: Probe{Probe: p}}
	if m.keepalivesStranded(now) {
		f.Flow = m.flights.good
		m.outbox = append(m.outbox, m.launch(now, f, &m.flights.back))
		return
	}
	f.Flow, f.sample = m.entropyFor(p.Flow), m.verdict.Up && !p.FullSize
	m.outbox = append(m.outbox, m.launch(now, f, m.usualWayBack(now)))
}

// Steer gives another prober's request the entropy that data of its flow has, and a way back
// that works. The answer must go to Answered first, which restores the nonce.
func (m *Monitor) Steer(now time.Time, nonce uint64, flow uint32) Probe {
	p := Probe{Probe: keepalive.Probe{Nonce: nonce, Flow: m.entropyFor(flow)}}
	if !now.Before(m.flights.unpin) {
		return p
	}
	return m.launch(now, flight{Probe: p}, &m.flights.back)
}

// Unsteer returns the nonce that a request had before Steer, for one that an ICMPv6 error quotes.
func (m *Monitor) Unsteer(nonce uint64) uint64 {
	if i := slices.IndexFunc(m.flights.open, func(f flight) bool { return f.Nonce == nonce }); i >= 0 {
		return m.flights.open[i].ownerNonce
	}
	return nonce
}
