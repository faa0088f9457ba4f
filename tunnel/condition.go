package tunnel

import (
	"slices"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/keepalive"
)

const (
	stateWaiting = "waiting"
	stateDown    = "down"
	stateUp      = "up"

	sendsZero       = "zero"
	sendsCalculated = "calculated"
)

const historyLen = 16

// updateBudget bounds how long updateConditions keeps status, reloads and the host's changes waiting.
// Each change of a device takes a host-wide kernel lock, so a thousand can take many seconds.
// Only new tunnels cannot be left for later.
const updateBudget = 250 * time.Millisecond

// updateConditions brings each device into line with its path, and only then records the condition,
// so that status never runs ahead of the device.
func (e *Endpoint) updateConditions() {
	start, readDrops := time.Now(), sync.OnceValue(e.readQueueDrops)
	for _, t := range e.tunnels {
		now := time.Now()
		if now.Sub(start) > updateBudget && len(t.history) > 0 {
			e.wake()
			continue
		}
		before := t.assessed
		condition, cause := t.assess()
		e.record.stale = e.record.stale || t.assessed != before || condition != t.condition
		t.applyCondition(condition, readDrops)
		p, unchanged := t.path(), condition == t.recorded && (cause == t.cause || condition.State != stateWaiting)
		if t.condition.State == stateUp && condition.State != stateUp {
			e.hostStale.Store(true) // the source address may have to follow a route that moved
		}
		t.condition, t.cause = condition, cause
		if p != nil {
			t.lossLog.Update(now, t.log, t.spec.Name, p.State(), p.Stats)
		}
		// Trials are many and brief, and would push all else out of the history.
		if !unchanged && (p == nil || !t.assessed.Data.Trying) {
			e.logChange(t, now)
		}
	}
	e.updateReport()
}

// assess returns the tunnel's condition, and the evidence for its state and reason.
func (t *tunnel) assess() (Condition, string) {
	condition := Condition{
		State: stateWaiting, SendChecksum: sendsCalculated, Reason: string(keepalive.PathDown),
		Datapath: DatapathSocket, MTU: deviceMTU(&t.spec, ethernetMTU),
	}
	p, at := t.path(), &t.placement
	if p == nil {
		return condition, at.Waiting
	}
	state := p.State()
	// The path's goroutine may not have steered the datapaths by this State yet.
	if state != t.assessed {
		t.forwarding.publish()
		t.assessed = state
	}
	condition.PathMTU, condition.MTU = state.MTU, t.wantedMTU(state)
	if at.Waiting != "" && !at.Looping && (!state.Up || p.Peer == path.PeerSilent) {
		return condition, at.Waiting
	}
	condition.State, condition.Reason = stateDown, string(state.Reason)
	if state.Up {
		condition.State = stateUp
	}
	if state.Zero {
		condition.SendChecksum = sendsZero
	}
	condition.Step = state.Data.Steps.String()
	if h := t.forwarding.kernel.handle; h != nil && h.Sending() {
		condition.Datapath = DatapathKernel
	}
	return condition, state.Cause
}

func (e *Endpoint) logChange(t *tunnel, now time.Time) {
	was, condition := t.recorded, t.condition
	t.recorded = condition
	if condition.State != was.State || condition.Reason != was.Reason {
		t.since = now
	}
	change := Change{Time: now, Condition: condition, Cause: e.causeOfChange(t, was)}
	t.history = slices.Concat(t.history[max(len(t.history)+1-historyLen, 0):], []Change{change})

	log := t.log.Info
	lostZero := condition.Reason == string(keepalive.PathDropsZero) || condition.Reason == string(keepalive.PathCorrupts)
	if was.State == stateUp && condition.State != stateUp || lostZero && condition.Reason != was.Reason ||
		condition.Step != was.Step && condition.Step != "" {
		log = t.log.Warn
	}
	fields := []any{
		"state", condition.State, "send_checksum", condition.SendChecksum, "reason", condition.Reason,
		"datapath", string(condition.Datapath), "mtu", condition.MTU, "path_mtu", condition.PathMTU,
	}
	if condition.Step != "" {
		fields = append(fields, "step", condition.Step)
	}
	log(change.Cause, fields...)
}

func (e *Endpoint) causeOfChange(t *tunnel, was Condition) string {
	switch now := t.condition; {
	case len(t.history) == 0:
		return t.cause
	case now.State == was.State && now.Step != was.Step && now.Step != "":
		return explain.Steps(t.assessed.Data)
	case now.State == was.State && now.Step != was.Step:
		return explain.StepsLifted
	case now.State == stateWaiting || now.State != was.State || now.Reason != was.Reason:
		return t.cause
	case now.PathMTU != was.PathMTU:
		return explain.PathMTUChanged(was.PathMTU, now.PathMTU)
	case now.MTU != was.MTU:
		return explain.MTUChanged(was.MTU, now.MTU)
	case now.Datapath == DatapathKernel:
		return explain.EnteredKernel
	}
	if obstacle := e.kernelObstacle(t); obstacle != nil && t.forwarding.binding.configured.Kernel {
		return explain.LeftKernel(obstacle)
	}
	return explain.SocketByConfig
}
