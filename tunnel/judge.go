package tunnel

import (
	"time"

	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/probing"
	"github.com/udptund/udptund/keepalive"
	"github.com/udptund/udptund/pathprobe"
)

// judge is a path's goroutine. It gives the verdict and the MTU search a clock and a wire,
// and publishes what they conclude.
type judge struct {
	*path
	// changed tells the supervisor of a new state.
	changed func()

	applied *pathSetup
	monitor *keepalive.Monitor
	sizer   *pathprobe.Discoverer
	meter   meter
	turn    turn
	events  []event
}

// newJudge publishes the path's first state. It sends nothing until the path is woken.
func newJudge(p *path) *judge {
	now, s := time.Now(), p.setup.Load()
	j := &judge{
		path: p, applied: s, turn: turn{slots: p.turns},
		monitor: keepalive.New(s.keepaliveConfig(), now),
		sizer:   pathprobe.New(pathprobe.Config{LinkMTU: s.linkMTU, Unanswered: p.kind == peerSilent}, now),
	}
	p.state.Store(new(j.conclude()))
	return j
}

// wake has the path's goroutine follow a new setup, and starts it the first time.
func (p *path) wake(changed func()) {
	if p.judge.changed == nil {
		p.judge.changed = changed
		go p.judge.run()
	}
	signal(p.inbox.ready)
}

func (s *pathSetup) keepaliveConfig() keepalive.Config {
	return keepalive.Config{Interval: s.interval, SendZero: s.sendZero}
}

func (j *judge) run() {
	defer close(j.stopped)
	timer := time.NewTimer(0)
	defer timer.Stop()
	defer j.turn.leave()
	for {
		select {
		case <-j.stop:
			return
		case <-timer.C:
		case <-j.inbox.ready:
		case j.turn.queue() <- struct{}{}:
			j.turn.begin(time.Now())
		}
		now := time.Now()
		j.follow(now, j.setup.Load())
		j.events = j.inbox.take(j.events)
		for i := range j.events {
			j.handle(now, &j.events[i])
		}
		nextReading := j.readMeter(now)
		j.monitor.DeferValidation(j.turn.follow(now, j.validating()))
		next := probing.Earliest(j.sendDue(now), nextReading)
		if !j.validating() {
			j.turn.follow(now, false)
		}
		next = probing.Earliest(next, j.turn.ends)
		j.publish()
		timer.Reset(time.Until(next))
	}
}

func (j *judge) validating() bool { return j.monitor.Verdict().Reason == keepalive.Validating }

func (j *judge) follow(now time.Time, s *pathSetup) {
	if s.keepaliveConfig() != j.applied.keepaliveConfig() {
		j.monitor.Reconfigure(now, s.keepaliveConfig())
	}
	if s.linkMTU != j.applied.linkMTU {
		j.sizer.SetLinkMTU(now, s.linkMTU)
	}
	j.applied = s
}

func (j *judge) handle(now time.Time, ev *event) {
	switch ev.kind {
	case eventAnswer:
		j.answered(now, ev)
	case eventRequest:
		j.monitor.Heard(now)
	case eventSurvey:
		j.surveyMessage(now, &ev.message, ev.size)
	case eventReport:
		j.reported(now, ev.report)
	}
}

func (j *judge) answered(now time.Time, ev *event) {
	m := &ev.message
	answer := keepalive.Answer{
		Nonce: m.Nonce, AcceptsZero: j.kind == peerEchoes || m.Flags.Has(message.AcceptsZero),
		Damaged: m.Seen.Damaged, Intact: m.Seen.Intact,
	}
	switch asked := j.monitor.Answered(now, answer) || j.sizer.Answered(now, m.Nonce) || j.surveyAnswered(m); {
	case !asked && ev.behind:
		j.applied.circuits[0].drop(dropReplayed)
	case !asked:
		j.applied.circuits[0].drop(dropUnexpectedControl)
	case j.kind == peerCooperates:
		if ev.behind {
			j.rewindReplays(m.Sequence)
		}
		j.notePeerSends(m.Flags.Has(message.SendingZero))
		j.compareTunnels(now, m)
	}
}

// compareTunnels notes whether the peer has a matching tunnel for the VNI that a request bore.
func (j *judge) compareTunnels(now time.Time, answer *message.Message) {
	c := j.applied.byVNI[answer.VNI]
	switch {
	case c == nil:
	case answer.Flags.Has(message.UnknownVNI):
		c.warnPeerLacksVNI(now)
	case answer.Flags.Has(message.TAP) != c.tap:
		c.warnWrongMode(now)
	default:
		c.warnings.mend(dropUnknownVNI)
		c.warnings.mend(dropWrongMode)
	}
}

func (j *judge) reported(now time.Time, r report) {
	j.surveyReported(r)
	switch r.icmpType {
	case icmpTooBig:
		j.sizer.TooBig(now, r.hint(), r.flow)
	case icmpUnreachable:
		j.monitor.Prompt(now)
	}
}

// sendDue sends the probes that are due, and returns when more will be.
func (j *judge) sendDue(now time.Time) time.Time {
	s, next := j.applied, now.Add(time.Hour)
	if j.kind != peerSilent {
		for due, ok := j.monitor.Poll(now); ok; due, ok = j.monitor.Poll(now) {
			q := probe{nonce: due.Nonce, flow: s.label.Confine(due.Flow), zero: due.Zero, covered: due.FullSize}
			if due.FullSize {
				q.size = j.sizer.MTU()
			}
			j.noteSendError(j.sendProbe(now, s, q))
		}
		next = j.monitor.Next()
	}
	if j.kind == peerSilent || j.monitor.Verdict().Up {
		for due, ok := j.sizer.Poll(now); ok; due, ok = j.sizer.Poll(now) {
			j.noteSendError(j.sendProbe(now, s, probe{nonce: due.Nonce, flow: s.label.Confine(due.Flow), size: due.Size}))
		}
		next = probing.Earliest(next, j.sizer.Next())
	}
	return next
}

func (j *judge) conclude() pathState {
	state := pathState{up: true, mtu: j.sizer.MTU()}
	switch {
	case j.kind != peerSilent:
		v := j.monitor.Verdict()
		state.up, state.zero, state.reason, state.cause = v.Up, v.SendZero, v.Reason, v.Cause
		j.rtt.Store(int64(v.RTT))
	case !j.applied.sendZero:
		state.reason, state.cause = keepalive.PortNotEnabled, "zero checksums are not enabled here"
	case j.applied.forceZero:
		state.zero, state.reason, state.cause = true, reasonForced, "force_zero_checksum is set"
	default:
		state.reason, state.cause = reasonUnverifiable, "a standard peer answers no keepalives"
	}
	return state
}

// publish steers both datapaths from here, so that a fallback never waits for the supervisor.
func (j *judge) publish() {
	state := j.conclude()
	if state == *j.state.Load() {
		return
	}
	j.state.Store(new(state))
	for _, c := range j.setup.Load().circuits {
		c.owner.steerKernel()
	}
	j.changed()
}
