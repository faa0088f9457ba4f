package peer

import (
	"cmp"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/keepalive"
)

const historyLen = 16

// Change is a condition that a tunnel entered, and the cause.
type Change struct {
	Time time.Time
	Condition
	Cause string
}

// history is the conditions that have been logged.
type history struct {
	// changes is replaced, never changed. inherited is the last condition that a predecessor logged.
	changes   []Change
	inherited Condition
	// since is when the state or the reason last changed, and upSince when the tunnel last came up.
	since, upSince time.Time
}

func (h *history) latest() Condition {
	if len(h.changes) == 0 {
		return h.inherited
	}
	return h.changes[len(h.changes)-1].Condition
}

// enter puts a condition in force, and logs it if it is news.
func (p *Peer) enter(now time.Time, condition Condition, cause string) {
	waitsForOther := condition.State == Waiting && cause != p.cause
	isNews := condition != p.history.latest() || waitsForOther
	if condition.State == Up && p.condition.State != Up {
		p.history.upSince = now
	}
	p.condition = condition
	p.cause = cause
	// Trials are many and brief, and would push all else out of the history.
	onTrial := p.inUse != nil && p.inUseState.Data.Trying
	switch {
	case p.device.deferred:
		p.history.since = cmp.Or(p.history.since, now)
	case isNews && !onTrial:
		p.logChange(now)
	}
}

func (p *Peer) logChange(now time.Time) {
	h := &p.history
	was := h.latest()
	is := p.condition
	if is.State != was.State || is.Reason != was.Reason {
		h.since = now
	}
	if p.cfg.Path.Roaming && is.State == Up {
		p.noteMove(now)
	}
	change := Change{Time: now, Condition: is, Cause: p.causeOfChange(was, now)}
	h.changes = slices.Concat(h.changes[max(len(h.changes)+1-historyLen, 0):], []Change{change})

	fields := []any{
		"state", is.State, "send_checksum", is.Checksum(), "reason", string(is.Reason),
		"datapath", is.Datapath(), "mtu", is.MTU, "path_mtu", is.PathMTU,
	}
	if is.Step != "" {
		fields = append(fields, "step", is.Step)
	}
	if is.Path != "" {
		fields = append(fields, "path", is.Path)
	}
	if p.isWorseThan(was) {
		p.log.Warn(change.Cause, fields...)
	} else {
		p.log.Info(change.Cause, fields...)
	}
}

func (p *Peer) isWorseThan(was Condition) bool {
	is := p.condition
	wentDown := was.State == Up && is.State != Up
	lostZero := is.Reason != was.Reason && (is.Reason == keepalive.PathDropsZero || is.Reason == keepalive.PathCorrupts)
	steppedDown := is.Step != was.Step && is.Step != ""
	failedOver := p.switchedFrom(was) && !p.cfg.Path.Roaming && p.forwarding.lastFault() > failover.Unclean
	return wentDown || lostZero || steppedDown || failedOver
}

func (p *Peer) causeOfChange(was Condition, now time.Time) string {
	switch is := p.condition; {
	case len(p.history.changes) == 0:
		return p.cause
	case p.moved != nil && p.moved.Time.Equal(now):
		return explain.PeerMoved(p.moved.From, p.moved.To)
	case p.switchedFrom(was):
		return explain.Switched(was.Path, is.Path, p.forwarding.lastFault())
	case is.State == was.State && is.Step != was.Step && is.Step != "":
		return explain.Steps(p.inUseState.Data)
	case is.State == was.State && is.Step != was.Step:
		return explain.StepsLifted
	case is.State == Waiting || is.State != was.State || is.Reason != was.Reason:
		return p.cause
	case is.PathMTU != was.PathMTU:
		return explain.PathMTUChanged(was.PathMTU, is.PathMTU)
	case is.MTU != was.MTU:
		return explain.MTUChanged(was.MTU, is.MTU)
	case is.Kernel == was.Kernel:
		return explain.PathsChanged
	case is.Kernel:
		return explain.EnteredKernel
	}
	if obstacle := p.kernelObstacle(); obstacle != nil && p.inUse.configured.Kernel {
		return explain.LeftKernel(obstacle)
	}
	return explain.SocketByConfig
}

func (p *Peer) switchedFrom(was Condition) bool {
	is := p.condition
	stayedUp := is.State == Up && was.State == Up
	return stayedUp && is.Path != was.Path && is.Path != "" && was.Path != ""
}
