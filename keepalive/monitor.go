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
	// However short the interval, a path is never down in less than leastSilence.
	leastSilence = 300 * time.Millisecond

	// retriesPerInterval is the pace of keepalives while an answer is overdue, but they are at least leastRetryGap apart.
	retriesPerInterval = 8
	leastRetryGap      = 10 * time.Millisecond
	// Thousands of quiet paths may fall silent together, perhaps because the peer is overloaded.
	quietRetriesPerInterval = 3

	// Keepalives are sent at the start of a slot, so that many paths wake together.
	slotsPerInterval = 8
	// promptGap limits how often outside events can bring a keepalive forward.
	promptGap = 250 * time.Millisecond
)

// Monitor watches our direction of one path. It is not safe for concurrent use.
type Monitor struct {
	prober   *probing.Prober
	interval time.Duration
	sendZero bool
	// tests asks for the pairs of the present phase, and keepalives for the rest.
	tests, keepalives *probing.Asker

	up, everUp  bool
	peerAccepts bool
	// peerChanged is the serial of the last probe sent before peerAccepts last changed.
	peerChanged uint64
	// newestAnswered is when the latest probe that has been answered was sent.
	lastAnswer, newestAnswered time.Time
	lastKeepalive              time.Time
	nextKeepalive              time.Time
	lastPrompt                 time.Time
	// demanded is when a path that sends only on demand is to send next, if it is.
	demanded time.Time
	// attempts counts keepalives since lastAnswer. giveUp is when the path goes down, once enough have been sent.
	attempts int
	giveUp   time.Time
	sentZero bool
	// arrivals is what had come from the peer when the silence began, if that has been noted.
	arrivals *probing.Arrivals

	phase    phase
	sweep    sweep
	deferred bool
	suspects []*suspect
	// bias rises when zero-checksum probes are lost more often than their checksummed twins. See biasZeroLost.
	bias   int
	damage damage
	fault  fault
}

// New returns a Monitor whose path is down, and whose first keepalive is due.
func New(cfg Config, now time.Time) *Monitor { return Attach(probing.New(cfg.Random), cfg, now) }

// Attach is New for the udptund daemon, whose detectors share one prober. Other programs cannot call it.
func Attach(p *probing.Prober, cfg Config, now time.Time) *Monitor {
	m := &Monitor{prober: p, tests: p.NewAsker(), keepalives: p.NewAsker(), lastAnswer: now, nextKeepalive: now}
	p.Down = true
	p.Attach(probing.Detector{Advance: m.advance, Answered: m.answered, SampleLost: m.sampleLost, DataLost: m.dataLost})
	m.Reconfigure(now, cfg)
	if p.Inherited != nil && p.Inherited.Up {
		m.resume(now, p.Inherited)
	}
	return m
}

// Reconfigure applies a new Interval and SendZero, and keeps what is known of the path.
func (m *Monitor) Reconfigure(now time.Time, cfg Config) {
	m.interval = cfg.Interval
	m.sendZero = cfg.SendZero
	if m.interval <= 0 {
		m.interval = time.Second
	}
	m.prober.Interval = m.interval
	m.nextKeepalive = probing.Earliest(m.nextKeepalive, now.Add(m.interval))
	m.followPermission(now)
}

// Poll returns the next probe to send now, or false when there is none.
func (m *Monitor) Poll(now time.Time) (Probe, bool) {
	p, ok := m.prober.Poll(now)
	return Probe{Nonce: p.Nonce, Flow: p.Flow, Zero: p.Zero, FullSize: p.FullSize}, ok
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (m *Monitor) Next() time.Time { return probing.Earliest(m.prober.Next(), m.keepaliveDue()) }

// Answered takes the peer's answer. It reports false, and changes nothing, if the
// nonce is unknown: forged, duplicated or very late.
func (m *Monitor) Answered(now time.Time, a Answer) bool {
	return m.prober.Answered(now, probing.Answer{Nonce: a.Nonce, AcceptsZero: a.AcceptsZero, Damaged: a.Damaged, Intact: a.Intact})
}

// answered takes the answer to any probe of the path.
func (m *Monitor) answered(now time.Time, r probing.Reply) {
	m.up = true
	m.everUp = true
	m.prober.Down = false
	m.lastAnswer = now
	m.attempts = 0
	m.giveUp = time.Time{}
	m.arrivals = nil
	m.newestAnswered = probing.Latest(m.newestAnswered, r.Sent)

	// Answers overtake each other, so only a probe sent since the last change can undo it.
	if r.AcceptsZero != m.peerAccepts && r.Serial > m.peerChanged {
		m.peerAccepts = r.AcceptsZero
		m.peerChanged = m.prober.Serial()
	}
	m.readDamage(now, r)
	m.followPermission(now)
}

// Heard notes a request from the peer. On a path that is down it brings the next
// keepalive forward, so that both ends come up together.
func (m *Monitor) Heard(now time.Time) {
	switch {
	case m.up:
	case m.prober.OnDemand:
		m.demanded = probing.Latest(now, m.lastKeepalive.Add(promptGap))
	default:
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
	if m.phase == inUse {
		m.suspect(variant{flow: flow})
	}
}

// Sent reports the data sent so far. Call it about four times a second: the sweep
// of flow labels runs only while data flows.
func (m *Monitor) Sent(now time.Time, total Traffic) {
	before := m.damage.sent
	m.sweep.earn(probing.Rise(before.Packets, total.Packets), probing.Rise(before.Bytes, total.Bytes))
	m.damage.recordSent(now, total)
}

// DeferValidation holds back the sweep that validates zero checksums, or lets it go on.
// Keepalives are not affected. A caller with many paths can use it to validate a few at a time.
func (m *Monitor) DeferValidation(deferred bool) { m.deferred = deferred }

// Verdict returns the present conclusion. Any other method but Next may change it.
func (m *Monitor) Verdict() Verdict {
	v := Verdict{Up: m.up, SendZero: m.phase == inUse, RTT: m.prober.RTT.Smoothed()}
	switch {
	case !m.everUp:
		v.Reason = PathDown
		v.Cause = "no keepalive has been answered yet"
	case !m.up:
		v.Reason = PathDown
		v.Cause = "no keepalive was answered for three intervals"
	case !m.sendZero:
		v.Reason = PortNotEnabled
		v.Cause = "the peer answers; zero checksums are not enabled here"
	case !m.peerAccepts:
		v.Reason = PeerRefuses
		v.Cause = "the peer says that its port does not receive zero checksums"
	case m.phase == inUse:
		v.Reason = Validated
		v.Cause = "zero-checksum probes arrived on every flow tried"
	case m.fault.reason != "":
		v.Reason = m.fault.reason
		v.Cause = m.fault.cause
	default:
		v.Reason = Validating
		v.Cause = "the peer answers; trying zero checksums on many flows"
	}
	return v
}

// advance acts on every deadline that has come, and returns the next.
func (m *Monitor) advance(now time.Time) time.Time {
	m.giveUp = m.prober.ExtendDeadline(m.giveUp)
	if probing.Due(m.giveUp, now) {
		m.allowForRestart()
	}
	if probing.Due(m.giveUp, now) {
		m.up = false
		m.giveUp = time.Time{}
		m.prober.Down = true
		m.followPermission(now)
	}
	next := m.advancePhase(now)
	m.testSuspects()
	if probing.Due(m.keepaliveDue(), now) {
		m.sendKeepalive(now)
	}
	return probing.Earliest(next, probing.Earliest(m.keepaliveDue(), m.giveUp))
}

func (m *Monitor) keepaliveDue() time.Time {
	if !m.up && m.prober.OnDemand {
		return m.demanded
	}
	if m.attempts >= downAttempts && !m.up {
		return m.nextKeepalive
	}
	gap := max(m.interval/retriesPerInterval, leastRetryGap)
	if m.prober.Quiet {
		gap = m.interval / quietRetriesPerInterval
	}
	retry := m.lastKeepalive.Add(gap)
	if m.up {
		retry = probing.Latest(retry, m.lastAnswer.Add(m.interval+gap))
	}
	return probing.Earliest(m.nextKeepalive, retry)
}

func (m *Monitor) sendKeepalive(now time.Time) {
	m.lastKeepalive = now
	m.demanded = time.Time{}
	steady := m.up && m.attempts == 0 && m.nextKeepalive.After(m.lastPrompt)
	m.nextKeepalive = m.nextSlot(now, steady)
	m.attempts = min(m.attempts+1, downAttempts)
	if m.up && m.attempts == silentAttempts {
		m.noteArrivals()
	}
	if m.up && m.attempts == downAttempts && m.giveUp.IsZero() {
		silence := max(downIntervals*m.interval, leastSilence)
		m.giveUp = probing.Latest(m.lastAnswer.Add(silence), now.Add(m.prober.RTT.Timeout()))
	}
	flow := m.prober.Rand.Flow()
	if m.phase == inUse && !m.prober.Budgeted() {
		m.sendSample(probing.Keepalive, variant{flow: flow})
		return
	}
	// On a budget the two kinds take turns, and pairs follow once a zero is missed.
	// Every other retry goes the way that last worked, since most legs may be dead.
	q := probing.Request{Probe: probing.Probe{Flow: flow}, Sample: m.up}
	isRetry := m.attempts > 1
	if m.up && isRetry {
		q.Proven = m.prober.Rand.Bool()
	}
	q.Unanswered = !m.up || isRetry && !q.Proven
	if m.phase == inUse && m.attempts == 1 {
		m.sentZero = !m.sentZero
		q.Zero = m.sentZero
	}
	m.keepalives.Ask(&probing.Round{Purpose: probing.Keepalive, Requests: []probing.Request{q}})
}

// nextSlot picks a slot in the last quarter of an interval from now: the last one, if the path is steady.
// An event that hits many paths then does not leave them all in the same slot.
func (m *Monitor) nextSlot(now time.Time, steady bool) time.Time {
	slot := max(m.interval/slotsPerInterval, 1)
	if m.prober.Quiet {
		slot = min(slot, probing.SlotLength) // or thousands would go in one burst
	}
	latest := probing.SlotStart(now.Add(m.interval), slot)
	if steady {
		return latest
	}
	return latest.Add(-time.Duration(m.prober.Rand.IntN(2)) * slot)
}

func (m *Monitor) expediteKeepalive(now time.Time) {
	at := probing.Latest(now, m.lastPrompt.Add(promptGap))
	if m.lastPrompt.After(now) || !at.Before(m.nextKeepalive) {
		return
	}
	m.lastPrompt = at
	m.nextKeepalive = at
}
