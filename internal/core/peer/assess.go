package peer

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/keepalive"
)

// The states of a tunnel, as status names them.
const (
	Waiting = "waiting"
	Down    = "down"
	Up      = "up"
)

// Condition is the part of a tunnel's status whose changes are logged and remembered.
type Condition struct {
	State  string
	Reason keepalive.Reason
	// Zero says that data is sent with zero checksums, and Kernel that it is sent by the kernel path.
	Zero, Kernel bool
	MTU, PathMTU int
	Step         string
	// Path names the one in use, if the tunnel has several or its peer roams.
	Path string
}

// Checksum names the kind that is sent.
func (c Condition) Checksum() string {
	if c.Zero {
		return "zero"
	}
	return "calculated"
}

// Datapath names the one that sends.
func (c Condition) Datapath() string {
	if c.Kernel {
		return "kernel"
	}
	return "socket"
}

// assess brings the device into line with the path in use, and only then publishes the
// condition, so that status never runs ahead of the device. It returns when to come again unasked, or the zero time.
func (p *Peer) assess(now time.Time, readDrops func() QueueDropReading) (next time.Time) {
	if p.forwarding.undecided() {
		p.forwarding.steer()
	}
	p.followPairs(now)
	p.followPathInUse()
	p.followKernel()
	condition, cause := p.conclude()
	if condition.State != p.condition.State && p.cfg.Kernel != nil {
		p.cfg.Kernel.Yield() // A tunnel carries nothing until it has its carrier.
	}
	p.device.show(p.name, condition, readDrops)
	for _, b := range p.forwarding.bindings {
		// A peer that has lost the kernel path sends trains of datagrams, which are fastest through a socket with GRO.
		sendsTrains := b.path.State().PeerRole.Has(message.OffKernelPath)
		b.member.SetInKernel(p.forwarding.kernel.receives() && !sendsTrains)
	}
	p.enter(now, condition, cause)
	p.forwarding.socket.Warnings.Hold(now, p.faults(now)...)
	p.publish()
	revised := p.revisePairs(now)
	searchIsDue, next := p.searchIsDue(now)
	if revised || searchIsDue || p.narrowestHasChanged() {
		p.askToApply()
	}
	if p.needsPolling() {
		return now
	}
	return next
}

// needsPolling reports whether something may change, or need another try, with no event to say so.
func (p *Peer) needsPolling() bool {
	if p.forwarding.undecided() || p.device.fault() != nil || p.hasDataFaults() {
		return true
	}
	return len(p.pairs) > 1 && (!p.twoPeersSince.IsZero() || slices.ContainsFunc(p.pairs, p.changesWithTime))
}

func (p *Peer) changesWithTime(pr *pair) bool {
	switch {
	case pr.trialOf != nil:
		return pr.isUp() || pr.trialOf.works()
	case pr.isLearned():
		return !pr.isUp()
	}
	return !pr.removed.IsZero() || pr.remote != "" && p.condition.State == Up && p.faultOf(pr) != failover.None
}

// hasSeveralPairs leaves out the trials that have not been answered.
func (p *Peer) hasSeveralPairs() bool {
	return slices.ContainsFunc(p.pairs[1:], (*pair).isListed)
}

// followPairs notes which of the pairs are up, and how large a packet each takes.
func (p *Peer) followPairs(now time.Time) {
	for _, pr := range p.pairs {
		on := pr.path()
		pr.state = nil
		if on != nil {
			pr.state = on.State()
		}
		up := pr.isUp()
		pr.answeredHere = pr.answeredHere || up
		pr.followMTU()
		if up && !on.Suspected() {
			pr.retestSize = pr.state.RetestSize
		}
		pr.followSearch(now)
		if up == pr.downSince.IsZero() {
			continue
		}
		if up {
			pr.upSince = now
			pr.downSince = time.Time{}
		} else {
			pr.upSince = time.Time{}
			pr.downSince = now
			p.askToApply() // The source address may have to follow a route that moved.
		}
		if p.hasSeveralPairs() && pr.isConfigured() && on != nil {
			p.log.Info("one of the tunnel's paths has changed", "path", on.Label, "up", up)
		}
	}
}

// followPathInUse finds the binding that is sent on, and a state of its path that the datapaths have been steered by.
func (p *Peer) followPathInUse() {
	for {
		p.inUse = p.forwarding.active.Load()
		if p.inUse == nil || p.inUse.path.State() == p.inUseState {
			return
		}
		// The path's goroutine may not have got to this tunnel yet.
		p.inUseState = p.inUse.path.State()
		p.forwarding.steer()
		if p.inUse == p.forwarding.active.Load() {
			return
		}
	}
}

// conclude returns the tunnel's condition, and the evidence for its state and reason.
func (p *Peer) conclude() (Condition, string) {
	condition := Condition{State: Waiting, Reason: keepalive.PathDown, MTU: p.cfg.DeviceMTU(ethernetMTU)}
	if p.inUse == nil {
		return condition, p.pairs[0].waitsFor()
	}
	used := p.inUse.pair
	state := p.inUseState
	condition.PathMTU = state.MTU
	condition.MTU = p.deviceMTU()
	if p.cfg.Path.Roaming || p.hasSeveralPairs() {
		condition.Path = p.inUse.path.Label
	}
	if used.waits(state) {
		return condition, used.waitsFor()
	}
	condition.State = Down
	if state.Up {
		condition.State = Up
	}
	condition.Reason = state.Reason
	condition.Zero = state.Zero
	condition.Step = state.Data.Steps.String()
	condition.Kernel = p.forwarding.kernel.sends()
	if state.Zero && p.inUse.offKernel && !condition.Kernel {
		condition.Zero = false
		condition.Reason = path.ReasonOffKernelPath
		return condition, explain.OffKernelPath
	}
	return condition, state.Cause
}
