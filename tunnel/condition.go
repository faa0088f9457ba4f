package tunnel

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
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
		e.followPairs(t, now)
		condition, cause := t.assess()
		e.record.stale = e.record.stale || t.assessed != before || condition != t.condition
		if condition.State != t.condition.State && e.kernel != nil {
			e.kernel.Yield() // A tunnel carries nothing until it has its carrier.
		}
		t.applyCondition(condition, readDrops)
		unchanged := condition == t.recorded && (cause == t.cause || condition.State != stateWaiting)
		t.condition, t.cause = condition, cause
		if t.active != nil {
			t.lossLog.Update(now, t.log, t.spec.Name, t.assessed, t.active.path.Stats)
		}
		// Trials are many and brief, and would push all else out of the history.
		if !unchanged && (t.active == nil || !t.assessed.Data.Trying) {
			e.logChange(t, now)
		}
	}
	e.updateReport()
}

// waits reports whether a pair with a path has to be called waiting all the same.
func (p *pair) waits(state *path.State) bool {
	return p.placement.Waiting != "" && !p.placement.Looping && (!state.Up || p.path.Peer == path.PeerSilent)
}

// followPairs notes which of a tunnel's pairs are up, and how large a packet each takes.
func (e *Endpoint) followPairs(t *tunnel, now time.Time) {
	t.forwarding.reconsider()
	for _, p := range t.pairs {
		up := false
		if p.path != nil {
			state := p.path.State()
			up, p.mtu = state.Up && !p.waits(state), t.wantedMTU(p, state)
			e.record.stale, p.state = e.record.stale || state != p.state, state
		}
		if up == p.up {
			continue
		}
		if p.up, p.changed = up, now; !up {
			e.hostStale.Store(true) // the source address may have to follow a route that moved
		}
		if len(t.pairs) > 1 && p.isConfigured() && p.path != nil {
			t.log.Info("one of the tunnel's paths has changed", "path", p.path.label, "up", up)
		}
	}
}

// assess returns the tunnel's condition, and the evidence for its state and reason.
func (t *tunnel) assess() (Condition, string) {
	condition := Condition{
		State: stateWaiting, SendChecksum: sendsCalculated, Reason: string(keepalive.PathDown),
		Datapath: DatapathSocket, MTU: deviceMTU(&t.spec, ethernetMTU),
	}
	// A path's goroutine may not have steered the datapaths by its latest State yet.
	for t.active = t.forwarding.active.Load(); t.active != nil; t.active = t.forwarding.active.Load() {
		state := t.active.path.State()
		if state == t.assessed {
			break
		}
		t.forwarding.publish()
		if t.assessed = state; t.active == t.forwarding.active.Load() {
			break
		}
	}
	if t.active == nil {
		return condition, t.placement.Waiting
	}
	active, state := t.active.pair, t.assessed
	// The narrowest path decides, so that nothing above sees a switch.
	condition.PathMTU, condition.MTU = state.MTU, t.wantedMTU(active, state)
	for _, p := range t.pairs {
		condition.MTU = min(condition.MTU, cmp.Or(p.mtu, condition.MTU))
	}
	if t.spec.Roaming || len(t.pairs) > 1 {
		condition.Path = t.active.path.label
	}
	if active.waits(state) {
		return condition, active.placement.Waiting
	}
	condition.State, condition.Reason = stateDown, string(state.Reason)
	if state.Up {
		condition.State = stateUp
	}
	if state.Zero {
		condition.SendChecksum = sendsZero
	}
	condition.Step = state.Data.Steps.String()
	if h := t.forwarding.kernel.handle; h != nil && h.Obstacle() == nil {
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
	if t.spec.Roaming && condition.State == stateUp {
		t.notePeer(now)
	}
	change := Change{Time: now, Condition: condition, Cause: e.causeOfChange(t, was, now)}
	t.history = slices.Concat(t.history[max(len(t.history)+1-historyLen, 0):], []Change{change})

	log := t.log.Info
	lostZero := condition.Reason == string(keepalive.PathDropsZero) || condition.Reason == string(keepalive.PathCorrupts)
	if was.State == stateUp && condition.State != stateUp || lostZero && condition.Reason != was.Reason ||
		condition.Step != was.Step && condition.Step != "" || t.switchedFrom(was) && !t.spec.Roaming && t.forwarding.lastFault() > failover.Unclean {
		log = t.log.Warn
	}
	fields := []any{
		"state", condition.State, "send_checksum", condition.SendChecksum, "reason", condition.Reason,
		"datapath", string(condition.Datapath), "mtu", condition.MTU, "path_mtu", condition.PathMTU,
	}
	if condition.Step != "" {
		fields = append(fields, "step", condition.Step)
	}
	if condition.Path != "" {
		fields = append(fields, "path", condition.Path)
	}
	log(change.Cause, fields...)
}

func (e *Endpoint) causeOfChange(t *tunnel, was Condition, at time.Time) string {
	switch now := t.condition; {
	case len(t.history) == 0:
		return t.cause
	case t.moved != nil && t.moved.Time.Equal(at):
		return explain.PeerMoved(t.moved.From, t.moved.To)
	case t.switchedFrom(was):
		return explain.Switched(was.Path, now.Path, t.forwarding.lastFault())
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
	case now.Datapath == was.Datapath:
		return explain.PathsChanged
	case now.Datapath == DatapathKernel:
		return explain.EnteredKernel
	}
	if obstacle := e.kernelObstacle(t); obstacle != nil && t.active.configured.Kernel {
		return explain.LeftKernel(obstacle)
	}
	return explain.SocketByConfig
}

func (t *tunnel) switchedFrom(was Condition) bool {
	now := t.condition
	return now.Path != was.Path && now.Path != "" && was.Path != "" && now.State == stateUp && was.State == stateUp
}
