package tunnel

import (
	"slices"
	"sync"
	"time"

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

// settleSlice bounds how long status waits for settle. Each change of a device takes a host-wide
// kernel lock, so a thousand can take many seconds. Only new tunnels cannot be left for later.
const settleSlice = 250 * time.Millisecond

// settle brings each device into line with its path, and only then records the condition,
// so that status never runs ahead of the device.
func (e *Endpoint) settle() {
	start, kernelDrops := time.Now(), sync.OnceValue(readQueueDrops)
	for _, t := range e.tunnels {
		now := time.Now()
		if now.Sub(start) > settleSlice && t.condition.State != "" {
			signal(e.wakeup)
			continue
		}
		condition, cause := t.assess()
		t.driveDevice(condition, kernelDrops)
		if condition == t.condition && (cause == t.cause || condition.State != stateWaiting) {
			t.cause = cause
			continue
		}
		if t.condition.State == stateUp && condition.State != stateUp {
			e.hostStale.Store(true) // the source address may have to follow a route that moved
		}
		t.record(now, condition, cause)
	}
}

// assess returns the tunnel's condition, and the evidence for its state and reason.
func (t *tunnel) assess() (Condition, string) {
	condition := Condition{
		State: stateWaiting, SendChecksum: sendsCalculated, Reason: string(keepalive.PathDown),
		Datapath: DatapathSocket, MTU: deviceMTU(&t.spec, ethernetMTU),
	}
	c := t.circuit.Load()
	if c == nil {
		return condition, t.spot.waiting + t.clash
	}
	state := c.path.state.Load()
	condition.PathMTU, condition.MTU = state.mtu, deviceMTU(&t.spec, state.mtu)
	if t.bridged {
		// A bridge silently drops what a port's MTU refuses. The tunnel can say why, or fragment.
		condition.MTU = deviceMTU(&t.spec, c.setup.linkMTU)
	}
	if t.spot.waiting != "" && !t.looping.Load() && (!state.up || c.path.kind == peerSilent) {
		return condition, t.spot.waiting
	}
	condition.State, condition.Reason = stateDown, string(state.reason)
	if state.up {
		condition.State = stateUp
	}
	if state.zero {
		condition.SendChecksum = sendsZero
		if sending, _ := t.kernel.sending(); sending && !c.crcAll {
			condition.Datapath = DatapathKernel
		}
	}
	return condition, state.cause
}

func (t *tunnel) record(now time.Time, condition Condition, cause string) {
	was := t.condition
	t.condition, t.cause = condition, cause
	if condition.State != was.State || condition.Reason != was.Reason {
		t.since = now
	}
	change := Change{Time: now, Condition: condition, Cause: t.causeOfChange(was)}
	if len(t.history) == historyLen {
		t.history = slices.Delete(t.history, 0, 1)
	}
	t.history = append(t.history, change)

	log := t.log.Info
	lostZero := condition.Reason == string(keepalive.PathDropsZero) || condition.Reason == string(keepalive.PathCorrupts)
	if was.State == stateUp && condition.State != stateUp || lostZero && condition.Reason != was.Reason {
		log = t.log.Warn
	}
	log(change.Cause, "state", condition.State, "send_checksum", condition.SendChecksum, "reason", condition.Reason,
		"datapath", string(condition.Datapath), "mtu", condition.MTU, "path_mtu", condition.PathMTU)
}
