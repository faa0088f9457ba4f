package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// A path is down once it has been silent for downIntervals, and downAttempts
	// keepalives in a row have timed out.
	downIntervals = 3
	downAttempts  = 12
	// retriesPerInterval is the pace of keepalives while an answer is overdue.
	retriesPerInterval = 8
	slotsPerInterval   = 16
	// promptGap limits how often outside events can bring a keepalive forward.
	promptGap = 250 * time.Millisecond
)

// Monitor watches our direction of one path. It is not safe for concurrent use.
type Monitor struct {
	interval time.Duration
	sendZero bool
	rand     probing.Rand
	rtt      probing.RoundTrip

	outbox []Probe
	// pairs have a deadline. The unanswered have none, and are kept for a late answer.
	pairs, unanswered []pair
	// serial numbers the pairs; newest is the highest that has been answered.
	serial, newest uint64
	// peerChanged is what serial was when peerAccepts last changed.
	peerChanged uint64

	up, everUp    bool
	peerAccepts   bool
	lastAnswer    time.Time
	lastKeepalive time.Time
	nextKeepalive time.Time
	lastPrompt    time.Time
	// attempts counts keepalives since lastAnswer. giveUp is when the path goes down, once enough have been sent.
	attempts int
	giveUp   time.Time

	phase    phase
	sweep    sweep
	deferred bool
	suspects []suspect
	bias     int
	damage   damage
	fault    fault
}

// New returns a Monitor whose path is down, and whose first keepalive is due.
func New(cfg Config, now time.Time) *Monitor {
	m := &Monitor{rand: probing.NewRand(cfg.Random), lastAnswer: now, nextKeepalive: now}
	m.Reconfigure(now, cfg)
	return m
}

// Reconfigure applies a new Interval and SendZero, and keeps what is known of the path.
func (m *Monitor) Reconfigure(now time.Time, cfg Config) {
	m.interval, m.sendZero = cfg.Interval, cfg.SendZero
	if m.interval <= 0 {
		m.interval = time.Second
	}
	m.nextKeepalive = probing.Earliest(m.nextKeepalive, now.Add(m.interval))
	m.followPermission(now)
}

// Poll returns the next probe to send now, or false when there is none.
func (m *Monitor) Poll(now time.Time) (Probe, bool) {
	if len(m.outbox) == 0 {
		m.advance(now)
	}
	if len(m.outbox) == 0 {
		m.outbox = nil
		return Probe{}, false
	}
	probe := m.outbox[0]
	m.outbox = m.outbox[1:]
	return probe, true
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (m *Monitor) Next() time.Time {
	next := probing.Earliest(m.keepaliveDue(), m.giveUp)
	next = probing.Earliest(next, m.phaseDue())
	for i := range m.pairs {
		next = probing.Earliest(next, m.pairs[i].due())
	}
	for i := range m.suspects {
		next = probing.Earliest(next, m.suspects[i].due)
	}
	return next
}

// Answered takes the peer's answer. It reports false, and changes nothing, if the
// nonce is unknown: forged, duplicated or very late.
func (m *Monitor) Answered(now time.Time, answer Answer) bool {
	p, zero := m.findPair(answer.Nonce)
	if p == nil {
		return false
	}
	m.rtt.Sample(now.Sub(p.sent))
	m.up, m.everUp = true, true
	m.lastAnswer, m.attempts, m.giveUp = now, 0, time.Time{}
	m.newest = max(m.newest, p.serial)

	// Answers overtake each other, so only a probe sent since the last change can undo it.
	if answer.AcceptsZero != m.peerAccepts && p.serial > m.peerChanged {
		m.peerAccepts, m.peerChanged = answer.AcceptsZero, m.serial
	}
	m.readDamage(now, answer, p)
	m.followPermission(now)
	m.recordAnswer(now, p, zero)
	return true
}

// Heard notes a request from the peer. On a path that is down it brings the next
// keepalive forward, so that both ends come up together.
func (m *Monitor) Heard(now time.Time) {
	if !m.up {
		m.expediteKeepalive(now)
	}
}

// Prompt notes an unproven sign of trouble, such as an ICMPv6 Unreachable. On a
// path that is up it brings the next keepalive forward, and does nothing more.
func (m *Monitor) Prompt(now time.Time) {
	if m.up {
		m.expediteKeepalive(now)
	}
}

// Suspect notes an unproven sign that zero checksums are lost on a flow. While they
// are in use, that flow is tested at once rather than when the sweep comes to it.
func (m *Monitor) Suspect(flow uint32) {
	v := variant{flow: flow}
	if m.phase == inUse && m.findSuspect(v) < 0 {
		m.suspect(v)
	}
}

// Sent reports the data sent so far. Call it about four times a second: the sweep
// of flow labels runs only while data flows.
func (m *Monitor) Sent(now time.Time, total Traffic) {
	before := m.damage.sent
	m.sweep.earn(now, probing.Rise(before.Packets, total.Packets), probing.Rise(before.Bytes, total.Bytes))
	m.damage.recordSent(now, total)
}

// DeferValidation holds back the sweep that validates zero checksums, or lets it go on.
// Keepalives are not affected. A caller with many paths can use it to validate a few at a time.
func (m *Monitor) DeferValidation(deferred bool) { m.deferred = deferred }

// Verdict returns the present conclusion. Any other method but Next may change it.
func (m *Monitor) Verdict() Verdict {
	v := Verdict{Up: m.up, SendZero: m.phase == inUse, RTT: m.rtt.Smoothed()}
	switch {
	case !m.everUp:
		v.Reason, v.Cause = PathDown, "no keepalive has been answered yet"
	case !m.up:
		v.Reason, v.Cause = PathDown, "no keepalive was answered for three intervals"
	case !m.sendZero:
		v.Reason, v.Cause = PortNotEnabled, "the peer answers; zero checksums are not enabled here"
	case !m.peerAccepts:
		v.Reason, v.Cause = PeerRefuses, "the peer says that its port does not receive zero checksums"
	case m.phase == inUse:
		v.Reason, v.Cause = Validated, "zero-checksum probes arrived on every flow tried"
	case m.fault.reason != "":
		v.Reason, v.Cause = m.fault.reason, m.fault.cause
	default:
		v.Reason, v.Cause = Validating, "the peer answers; trying zero checksums on many flows"
	}
	return v
}

// advance acts on every deadline that has come, and fills the outbox.
func (m *Monitor) advance(now time.Time) {
	if probing.Due(m.giveUp, now) {
		m.up, m.giveUp = false, time.Time{}
		m.followPermission(now)
	}
	m.reviewPairs(now)
	m.retestSuspects(now)
	m.advancePhase(now)
	if probing.Due(m.keepaliveDue(), now) {
		m.sendKeepalive(now)
	}
}

func (m *Monitor) keepaliveDue() time.Time {
	if m.attempts >= downAttempts && !m.up {
		return m.nextKeepalive
	}
	gap := m.interval / retriesPerInterval
	retry := m.lastKeepalive.Add(gap)
	if m.up {
		retry = probing.Latest(retry, m.lastAnswer.Add(m.interval+gap))
	}
	return probing.Earliest(m.nextKeepalive, retry)
}

func (m *Monitor) sendKeepalive(now time.Time) {
	m.lastKeepalive, m.nextKeepalive = now, m.nextSlot(now)
	m.attempts = min(m.attempts+1, downAttempts)
	if m.up && m.attempts == downAttempts && m.giveUp.IsZero() {
		m.giveUp = probing.Latest(m.lastAnswer.Add(downIntervals*m.interval), now.Add(m.rtt.Timeout()))
	}
	if m.phase == inUse {
		m.sendPair(now, sample, variant{flow: m.rand.Flow()})
		return
	}
	m.sendPair(now, single, variant{flow: m.rand.Flow()})
}

// nextSlot picks one of the slots in the last quarter of an interval from now. Many paths
// then wake together, which costs far less, but do not all fall into step.
func (m *Monitor) nextSlot(now time.Time) time.Time {
	slot := max(m.interval/slotsPerInterval, 1)
	latest := now.Add(m.interval)
	past := (time.Duration(latest.UnixNano())%slot + slot) % slot
	return latest.Add(-past - time.Duration(m.rand.IntN(slotsPerInterval/4))*slot)
}

func (m *Monitor) expediteKeepalive(now time.Time) {
	at := probing.Latest(now, m.lastPrompt.Add(promptGap))
	if m.lastPrompt.After(now) || !at.Before(m.nextKeepalive) {
		return
	}
	m.lastPrompt, m.nextKeepalive = at, at
}
