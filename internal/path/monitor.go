package path

import (
	"errors"
	"syscall"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/keepalive"
	"github.com/udptund/udptund/pathprobe"
)

// monitor is a path's goroutine, and all that only it touches. It gives keepalive and
// pathprobe a clock and a wire, and publishes what they conclude.
type monitor struct {
	path  *Path
	setup *setup

	// keepalive is package keepalive's Monitor, inside the one that watches the legs.
	keepalive *reroute.Monitor
	mtu       *pathprobe.Discoverer
	data      *stepdown.Monitor
	peer      peerFacts
	reading   reading
	slot      validationSlot
	events    []event
}

func newMonitor(now time.Time, p *Path) *monitor {
	s := p.setup.Load()
	return &monitor{
		path: p, setup: s, slot: validationSlot{slots: p.Slots},
		data:      stepdown.New(nil),
		keepalive: reroute.New(s.rerouteConfig(), p.Budget, now),
		mtu:       pathprobe.New(pathprobe.Config{LinkMTU: s.LinkMTU, Unanswered: p.Peer == PeerSilent}, now),
	}
}

func (s *setup) rerouteConfig() reroute.Config {
	return reroute.Config{
		Keepalive:  keepalive.Config{Interval: s.Interval, SendZero: s.SendZero},
		ReportOnly: s.DisableReroute, Label: s.Label, LabelSent: s.path.LabelSent, Ports: s.SourcePorts,
	}
}

func (m *monitor) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	defer m.slot.release()
	for due := time.Now(); ; {
		select {
		case <-m.path.stop:
			return
		case <-timer.C:
		case <-m.path.inbox.ready:
		case m.slot.queue() <- struct{}{}:
			m.slot.begin(time.Now())
		}
		now := time.Now()
		m.path.Budget.NoteDelay(now, now.Sub(due))
		due = m.step(now)
		timer.Reset(time.Until(due))
	}
}

// step does all that is due, and returns when more will be.
func (m *monitor) step(now time.Time) time.Time {
	m.follow(now, m.path.setup.Load())
	m.events = m.path.inbox.take(m.events)
	for i := range m.events {
		m.handle(now, &m.events[i])
	}
	nextReading := m.readMeter(now)
	m.slot.rtt = m.keepalive.Verdict().RTT
	m.keepalive.DeferValidation(m.slot.follow(now, m.validating()))
	next := probing.Earliest(m.sendDue(now), nextReading)
	next = probing.Earliest(next, m.watchData(now))
	next = probing.Earliest(next, m.verifier().Next()) // lost data calls for more samples
	if !m.validating() {
		m.slot.follow(now, false)
	}
	m.publish(now)
	return probing.Earliest(next, m.slot.ends())
}

func (m *monitor) verifier() verifier { return m.setup.prober.verifier(m.keepalive) }

func (m *monitor) validating() bool { return m.verifier().Verdict().Reason == keepalive.Validating }

func (m *monitor) follow(now time.Time, s *setup) {
	if s != m.setup {
		m.keepalive.Reconfigure(now, s.rerouteConfig())
	}
	if s.LinkMTU != m.setup.LinkMTU {
		m.mtu.SetLinkMTU(now, s.LinkMTU)
	}
	m.setup = s
}

func (m *monitor) handle(now time.Time, ev *event) {
	switch ev.kind {
	case eventAnswer:
		m.answered(now, ev)
	case eventRequest:
		m.keepalive.Heard(now)
		m.keepalive.Prompt(now)
	case eventDiagnosis:
		if cause, ok := m.path.Diagnosis.Receive(now, &ev.message, ev.size); !ok {
			m.setup.drop(cause)
		}
	case eventICMP:
		m.icmpError(now, ev.icmp)
	}
}

func (m *monitor) answered(now time.Time, ev *event) {
	a := &ev.message
	answer := keepalive.Answer{
		Nonce: a.Nonce, AcceptsZero: a.Flags.Has(message.AcceptsZero), Damaged: a.Seen.Damaged, Intact: a.Seen.Intact,
	}
	nonce, asked := m.keepalive.Answered(now, answer)
	switch asked = asked || m.mtu.Answered(now, nonce) || m.data.Answered(now, nonce, a.Counts) || m.path.Diagnosis.Answered(a); {
	case !asked && ev.behind:
		m.setup.drop(drop.Replayed)
	case !asked:
		m.setup.drop(drop.UnexpectedControl)
	default:
		if ev.behind {
			m.path.control.rewind(a.Sequence)
		}
		m.peer = factsOf(a)
		m.setup.prober.answered(now, a)
	}
}

func (m *monitor) icmpError(now time.Time, e ICMPError) {
	m.path.Diagnosis.ICMPError(survey.ICMPError{Nonce: e.nonce, Type: survey.ICMPType(e.icmpType), Router: e.router, MTU: e.mtu})
	switch e.icmpType {
	case icmpTooBig:
		e.nonce = m.keepalive.Unsteer(e.nonce)
		m.mtu.TooBig(now, e.hint(), e.entropy)
	case icmpUnreachable:
		m.keepalive.Prompt(now)
	}
}

// sendDue sends the probes that are due, and returns when more will be.
func (m *monitor) sendDue(now time.Time) time.Time {
	v := m.verifier()
	for due, ok := v.Poll(now); ok; due, ok = v.Poll(now) {
		q := probe{nonce: due.Nonce, entropy: due.Flow, zero: due.Zero, anyPort: due.AnyPort, covered: due.FullSize}
		if due.FullSize {
			q.size = m.mtu.MTU()
		}
		m.send(now, q)
	}
	if !v.Verdict().Up {
		return v.Next()
	}
	for due, ok := m.mtu.Poll(now); ok; due, ok = m.mtu.Poll(now) {
		steered := m.keepalive.Steer(now, due.Nonce, due.Flow)
		m.send(now, probe{nonce: steered.Nonce, entropy: steered.Flow, anyPort: steered.AnyPort, size: due.Size})
	}
	return probing.Earliest(v.Next(), m.mtu.Next())
}

func (m *monitor) send(now time.Time, q probe) {
	if err := m.setup.prober.send(now, q); !errors.Is(err, syscall.EMSGSIZE) && !m.keepalive.Routes().Unproven(q.entropy) {
		m.path.updateStats(func(s *Stats) { s.SendError = err })
	}
}

func (m *monitor) conclude(now time.Time) State {
	v, legs, history := m.verifier().Verdict(), m.keepalive.Legs(), m.data.Loss()
	m.path.updateStats(func(s *Stats) { s.RTT, s.Legs, s.Outbound = v.RTT, legs, lossAt(now, &history) })
	state := State{
		Up: v.Up, Zero: v.SendZero, Reason: v.Reason, proven: v.Reason, Cause: v.Cause, MTU: m.mtu.MTU(), PeerMTU: m.peer.mtu,
		Routes: m.keepalive.Routes(), LegFailure: legs.Failure, Counted: v.Up && m.peer.counts,
	}
	if state.Counted {
		state.Data, state.InboundLost = m.data.Verdict(now), m.path.inbound.at(now).Lasting > 0
	}
	if state.Zero && state.Data.Steps.Has(stepdown.Checksummed) {
		state.Zero, state.Reason, state.Cause = false, ReasonSteppedDown, "probes with zero checksums pass, but data does not"
	}
	return state
}

func (m *monitor) publish(now time.Time) {
	if state := m.conclude(now); state != *m.path.State() {
		m.path.state.Store(new(state))
		m.path.Changed()
	}
}
