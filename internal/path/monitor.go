package path

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/path/detect"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/keepalive"
)

// monitor is a path's goroutine, and all that only it touches. It gives the
// detectors a clock and a wire, and publishes what they conclude.
type monitor struct {
	path         *Path
	setup        *setup
	detectors    *detect.Set
	peerMTU      PeerMTU
	peerInstance uint64
	// due is when the next step is.
	due time.Time
	// narrowestMTU is the Config's, as of followMTU.
	narrowestMTU int
	// stats are the latest, which conclude publishes.
	stats    Stats
	reading  reading
	slot     validationSlot
	events   []event
	arrivals arrivals
	// exclusions is the meter's count, as of followPeerDrops.
	exclusions uint64
	// The tunnels take turns at being asked about, and at being introduced.
	requests, unansweredKeepalives int
	// challenged is the tunnel whose challenge has just been answered, or nil. lends is set if the next keepalive is a trial's turn.
	challenged *Tunnel
	lends      bool
	introducer *roaming.Introducer
	// role is what the peer was last told, and peerRole what it says. claimed is as in State.
	role, peerRole message.Flags
	claimed        time.Time
}

func newMonitor(now time.Time, p *Path) *monitor {
	s := p.setup.Load()
	o := detect.Options{Silent: p.Peer == PeerSilent, Limiter: p.Limiter, LabelSent: p.LabelSent}
	m := &monitor{path: p, setup: s, slot: validationSlot{slots: p.Slots}}
	if r := p.Inherited; r != nil {
		o.Inherited = &r.Findings
		m.peerMTU = PeerMTU{Path: r.PeerMTU, CRCAll: r.PeerCRCAll, Narrowest: r.PeerMTUIsNarrowest}
		m.peerRole = message.Flags(r.PeerRole) & message.Role
		m.stats.icmpAccepted = r.ICMPAccepted
		for cause, count := range r.ICMPRejected {
			p.icmp.add(cause, count)
		}
	}
	p.Inherited = nil
	m.detectors = detect.New(o, s.detectConfig(), now)
	m.detectors.Log = p.Log.Debug
	if p.Peer == PeerUdptund {
		m.detectors.Arrivals = p.countArrivals
	}
	m.detectors.Attach(probing.Detector{Answered: m.noteAnswered})
	m.introducer = roaming.NewIntroducer(m.detectors.Prober, m.notePeerLacks)
	m.followTunnels(now)
	if s.Trial && p.Local.Port() == s.TunnelPort {
		m.detectors.Keepalive.Heard(now) // A new address need not wait for its turn. Fresh ports come too often for that.
	}
	return m
}

func (s *setup) detectConfig() detect.Config {
	return detect.Config{
		Keepalive: keepalive.Config{Interval: s.Interval, SendZero: s.SendZero},
		Legs:      reroute.Config{ReportOnly: s.DisableReroute, Label: s.Label, Ports: s.SourcePorts},
		LinkMTU:   s.LinkMTU, FixedDSCP: s.QoS.FixedDSCP, Quiet: s.quiet(), Ungated: s.Overlay != nil,
	}
}

// A path that is woken only by its keepalives keeps no goroutine between them, if that is at least leastParking.
const leastParking = 100 * time.Millisecond

// run begins with news in the inbox.
func (m *monitor) run() {
	p := m.path
	var timer *time.Timer
	var timeout <-chan time.Time
	for {
		select {
		case <-p.life.stop:
			m.slot.release()
			return
		case <-timeout:
		case <-p.inbox.ready:
		case m.slot.queue() <- struct{}{}:
			m.slot.hold(time.Now(), m.detectors.RTT.Smoothed())
		}
		now := time.Now()
		delay := now.Sub(cmp.Or(m.due, now))
		p.Limiter.NoteDelay(now, delay)
		m.detectors.NoteDelay(now, delay)
		m.due = m.step(now)
		switch {
		case m.rests() && m.due.Sub(now) >= leastParking && m.slot.idle():
			m.events = nil
			p.inbox.shrink()
			p.life.park(m.due, p.inbox.wake, p.inbox.hasNews)
			return
		case timer == nil:
			timer = time.NewTimer(time.Until(m.due))
			timeout = timer.C
		default:
			timer.Reset(time.Until(m.due))
		}
	}
}

// rests reports whether the path has nothing to do between its keepalives.
func (m *monitor) rests() bool {
	d := m.detectors
	return d.OnDemand && d.Down || d.Quiet
}

// step does all that is due, and returns when more will be.
func (m *monitor) step(now time.Time) time.Time {
	d := m.detectors
	if s := m.path.setup.Load(); s != m.setup {
		m.setup = s
		d.Reconfigure(now, s.detectConfig())
		m.followTunnels(now)
	}
	m.followOthers(now)
	m.followMTU(now)
	suspected := m.followSuspicion()
	next := probing.Earliest(m.readMeter(now), m.watchArrivals(now))
	m.refreshCount(now)
	m.events = m.path.inbox.take(m.events)
	for i := range m.events {
		m.handle(now, &m.events[i])
	}
	waiting := m.slot.follow(now, m.needsSlot(), d.RTT.Smoothed())
	d.Keepalive.DeferValidation(waiting)
	d.Held = waiting && !d.Revalidating || m.setup.Looping || d.OnDemand && d.Down
	for p, ok := d.Poll(now); ok; p, ok = d.Poll(now) {
		m.send(now, p)
	}
	if !m.needsSlot() {
		m.slot.follow(now, false, 0)
	}
	m.publish(now)
	m.path.shared.suspected.CompareAndSwap(suspected, 0) // The State says so now.
	if m.rests() {
		next = now.Add(time.Hour) // The meter can wait for the next keepalive.
	}
	return probing.Earliest(probing.Earliest(next, d.Next()), m.slot.ends)
}

func (m *monitor) toldMTU() int {
	return min(m.detectors.MTU, cmp.Or(m.setup.NarrowestMTU, m.detectors.MTU))
}

// followMTU tells the peer soon if another path has changed what it must know.
func (m *monitor) followMTU(now time.Time) {
	if m.setup.NarrowestMTU != m.narrowestMTU {
		m.narrowestMTU = m.setup.NarrowestMTU
		m.detectors.Keepalive.Prompt(now)
	}
}

func (m *monitor) verdict() keepalive.Verdict {
	return m.setup.peerKind.verdict(m.detectors.Keepalive.Verdict())
}

func (m *monitor) validating() bool {
	return m.verdict().Reason == keepalive.Validating || m.detectors.Revalidating
}

// needsSlot also makes quiet paths take turns at looking into a fault, since thousands may meet one together.
func (m *monitor) needsSlot() bool {
	return m.validating() || m.detectors.Quiet && m.detectors.Investigating()
}

func (m *monitor) handle(now time.Time, ev *event) {
	switch ev.kind {
	case eventAnswer:
		m.answered(now, ev)
	case eventRequest:
		m.detectors.Heard(now)
		m.detectors.Keepalive.Prompt(now)
		m.followChallenge()
	case eventChallenge:
		m.noteChallenge(now, ev.message.VNI)
	case eventTurn:
		m.detectors.Keepalive.Heard(now)
	case eventDiagnosis:
		if cause, ok := m.path.Diagnosis.Receive(now, &ev.message, ev.size); !ok {
			m.setup.drop(cause)
		}
	case eventPrompt:
		m.detectors.Failure.Prompt()
	case eventICMP:
		m.icmpError(now, ev.icmp)
	}
}

func (m *monitor) answered(now time.Time, ev *event) {
	a := &ev.message
	answer := probing.Answer{
		Nonce: a.Nonce, AcceptsZero: a.Flags.Has(message.AcceptsZero), Damaged: a.Seen.Damaged, Intact: a.Seen.Intact,
		Counts: m.path.withoutPeerDrops(a.Counts), Other: a.Other,
	}
	switch asked := m.detectors.Answered(now, answer) || m.path.Diagnosis.Answered(a); {
	case !asked && ev.unproven:
		m.setup.drop(drop.Replayed)
	case !asked:
		m.setup.drop(drop.UnexpectedControl)
	default:
		if ev.unproven {
			m.path.control.prove(a.Sequence)
		}
		m.detectors.PeerCounts = a.Flags.Has(message.Counting)
		m.peerMTU = PeerMTU{Path: int(a.PathMTU), CRCAll: a.Flags.Has(message.CRCAll), Narrowest: a.Flags.Has(message.NarrowestMTU)}
		m.peerInstance = cmp.Or(a.Instance, m.peerInstance)
		m.challenged = nil
		if a.Counts.Epoch != 0 {
			m.path.shared.peerEpoch.Store(a.Counts.Epoch)
		}
		m.notePeerRole(now, a.Flags)
		m.introducer.Answered(now, a.VNI)
		m.setup.peerKind.answered(now, a)
		m.followPeerDrops()
	}
}

func (m *monitor) icmpError(now time.Time, e ICMPError) {
	m.stats.icmpAccepted++
	m.stats.lastICMP = e
	m.path.Log.Debug("accepted an ICMPv6 report as a hint", "type", e.icmpType, "from", e.router.String(), "mtu", e.mtu)
	m.path.Diagnosis.ICMPError(survey.ICMPError{Nonce: e.nonce, Type: survey.ICMPType(e.icmpType), Router: e.router, MTU: e.mtu})
	switch e.icmpType {
	case icmpTooBig:
		m.detectors.PathMTU.TooBig(now, e.hint(), e.entropy)
	case icmpUnreachable:
		m.detectors.Keepalive.Prompt(now)
	}
}

func (m *monitor) send(now time.Time, p probing.Probe) {
	if p.FullSize {
		p.Size = m.detectors.MTU
	}
	if lent := m.lend(p); lent {
		return
	}
	if m.path.Peer == PeerUdptund {
		p = m.address(now, p)
	}
	err := m.setup.peerKind.send(now, probe{Probe: p})
	m.path.traceInnerProbe(p, err)
	if !errors.Is(err, syscall.EMSGSIZE) && !m.detectors.Steering.Entropies.Unproven(p.Flow) {
		m.stats.SendError = err
	}
}

func (m *monitor) publishStats(now time.Time) {
	d := m.detectors
	m.path.rtt.Store(int64(d.RTT.Smoothed()))
	m.path.jitter.Store(int64(d.RTT.Variation()))
	m.stats.Legs = d.Legs.Legs()
	m.stats.Outbound = lossAt(now, &d.Counts.History, !d.Counts.Unanswered(now))
	m.stats.Inbound = m.path.inbound.at(now)
	if published := m.path.stats.Load(); published == nil || *published != m.stats {
		m.path.stats.Store(new(m.stats))
	}
}

func (m *monitor) conclude(now time.Time) State {
	m.publishStats(now)
	d := m.detectors
	v := m.verdict()
	state := State{
		Up: v.Up, Zero: v.SendZero, Reason: v.Reason, Cause: v.Cause, Silent: d.Failure.Silent(),
		MTU: d.MTU, ToldMTU: m.toldMTU(), LinkMTU: m.setup.LinkMTU, PeerMTU: m.peerMTU, PeerInstance: m.peerInstance,
		Entropies: d.Steering.Entropies, LegFailure: m.stats.Legs.Failure, Counted: v.Up && d.PeerCounts,
		Fault: d.Fault(now), RetestSize: d.Failure.RetestSize(), PeerRole: m.peerRole,
	}
	if !v.Up {
		m.claimed = time.Time{}
	} else if m.setup.Roams {
		state.Claimed = m.claimed
	}
	if state.Counted {
		state.Data = d.Data.Verdict(now)
		state.InboundLost = m.stats.Inbound.Lasting > 0
		state.CountsUnanswered = d.Counts.Unanswered(now)
	}
	if d.MayDropDSCP(now) {
		state.DroppedDSCP = d.DSCP.Dropped()
	}
	if state.Zero && state.Data.Steps.Has(stepdown.Checksummed) {
		state.Zero = false
		state.Reason = ReasonSteppedDown
		state.Cause = "probes with zero checksums pass, but data does not"
	}
	return state
}

func (m *monitor) publish(now time.Time) {
	m.path.shared.overdue.Store(m.detectors.Failure.Overdue())
	if state := m.conclude(now); state != *m.path.State() {
		was := m.path.State()
		m.store(state)
		if state.Fault == failover.Lossy && was.Fault != failover.Lossy {
			m.suspectSiblings(state.RetestSize)
		}
		m.path.Changed()
		if m.setup.Trial && state.Up && !was.Up {
			m.giveOthersATurn()
		}
		m.logState(now, was, m.path.State())
	}
}

func (m *monitor) store(state State) {
	findings := m.detectors.Findings()
	findings.PeerMTU = m.peerMTU.Path
	findings.PeerCRCAll = m.peerMTU.CRCAll
	findings.PeerMTUIsNarrowest = m.peerMTU.Narrowest
	findings.PeerRole = uint16(m.peerRole)
	m.path.findings.Store(findings)
	m.path.state.Store(&state)
}
