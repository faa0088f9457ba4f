package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// minMemory is how long a nonce stays good for showing that the path is up, so
// that a queue which suddenly fills does not look like an outage.
const minMemory = 4 * time.Second

// variant is what a middlebox may tell probes apart by, besides the checksum.
type variant struct {
	flow     uint32
	fullSize bool
}

// role is why a pair was sent.
type role uint8

const (
	single  role = iota // a checksummed keepalive with no twin
	sample              // tries a fresh flow
	retest              // tries a suspect
	recheck             // tries the flow that caused a fallback
)

// half is one probe of a pair.
type half struct {
	nonce   uint64
	waiting bool
}

type pair struct {
	variant
	role              role
	serial            uint64
	checksummed, zero half
	sent              time.Time
	// timeout is when a missing answer counts as lost. It is unset once the pair is closed.
	timeout time.Time
	// overdue, if set, is when the zero's absence becomes suspicious.
	overdue time.Time
	// protected counts the packets with a CRC that should reach the peer before the pair.
	protected uint64
}

func (p *pair) due() time.Time { return probing.Earliest(p.overdue, p.timeout) }

func (p *pair) open() bool { return !p.timeout.IsZero() }

func (m *Monitor) sendPair(now time.Time, why role, r variant) {
	m.serial++
	p := pair{variant: r, role: why, serial: m.serial, sent: now, protected: m.damage.settled(now, m.rtt.Grace())}
	if why == single {
		p.checksummed = m.queue(r, false)
		m.unanswered = append(m.unanswered, p)
		return
	}
	// A full queue drops the later of two packets, so neither kind may always be later.
	if m.rand.Bool() {
		p.checksummed, p.zero = m.queue(r, false), m.queue(r, true)
	} else {
		p.zero, p.checksummed = m.queue(r, true), m.queue(r, false)
	}
	p.timeout = now.Add(m.rtt.Timeout())
	m.damage.probes++
	m.pairs = append(m.pairs, p)
}

func (m *Monitor) queue(r variant, zero bool) half {
	nonce := m.rand.Uint64()
	m.outbox = append(m.outbox, Probe{Nonce: nonce, Flow: r.flow, Zero: zero, FullSize: r.fullSize})
	return half{nonce: nonce, waiting: true}
}

func (m *Monitor) findPair(nonce uint64) (p *pair, zero bool) {
	wanted := half{nonce: nonce, waiting: true}
	for _, pairs := range [][]pair{m.pairs, m.unanswered} {
		for i := range pairs {
			if p := &pairs[i]; p.checksummed == wanted || p.zero == wanted {
				return p, p.zero == wanted
			}
		}
	}
	return nil, false
}

func (m *Monitor) recordAnswer(now time.Time, p *pair, zero bool) {
	if zero {
		p.zero.waiting, p.overdue = false, time.Time{}
		m.clearSuspect(p.variant)
	} else {
		p.checksummed.waiting = false
	}
	switch {
	case p.role == recheck:
		m.recheckAnswered(now, zero)
	case p.role == retest && !zero:
		m.countControl(now, p.variant)
	case p.role == sample && zero:
		m.sweep.passed++
	case p.role == sample && p.zero.waiting && !p.open():
		m.suspect(p.variant)
	case p.role == sample && p.zero.waiting:
		p.overdue = now.Add(m.rtt.Spread())
	}
	if p.open() && !p.zero.waiting && !p.checksummed.waiting {
		m.closePair(now, p)
	}
}

// reviewPairs raises suspicions, closes pairs that have timed out, and forgets old ones.
func (m *Monitor) reviewPairs(now time.Time) {
	for i := range m.pairs {
		p := &m.pairs[i]
		if probing.Due(p.overdue, now) {
			p.overdue = time.Time{}
			m.suspect(p.variant)
		}
		if probing.Due(p.timeout, now) {
			m.closePair(now, p)
		}
	}

	kept := 0
	for i := range m.pairs {
		switch p := &m.pairs[i]; {
		case p.open() || !p.overdue.IsZero():
			if kept < i {
				m.pairs[kept] = *p
			}
			kept++
		case p.zero.waiting || p.checksummed.waiting:
			m.unanswered = append(m.unanswered, *p)
		}
	}
	if m.pairs = m.pairs[:kept]; kept == 0 && cap(m.pairs) > 4 {
		m.pairs = nil
	}

	memory := max(minMemory, downIntervals*m.interval, 2*m.rtt.Timeout())
	for len(m.unanswered) > 0 && now.Sub(m.unanswered[0].sent) > memory {
		m.unanswered = m.unanswered[1:]
	}
	if len(m.unanswered) == 0 {
		m.unanswered = nil
	}
}

// closePair adds a pair's outcome to the statistics that span all flows.
func (m *Monitor) closePair(now time.Time, p *pair) {
	p.timeout = time.Time{}
	if !m.phase.testing() {
		return
	}
	// Unless the peer has answered this pair or a later one, it may just be slow.
	if p.zero.waiting && m.newest >= p.serial {
		m.damage.lostProbes++
	}
	m.addToBias(now, p)
}
