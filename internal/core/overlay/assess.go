package overlay

import (
	"time"

	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/keepalive"
)

// Condition is the part of a peer's state whose changes are logged. It is compared with ==.
type Condition struct {
	Presence Presence
	// Zero says that data leaves with zero checksums.
	Zero    bool
	Reason  keepalive.Reason
	PathMTU int
}

// State is up or down.
func (c Condition) State() string {
	if c.Presence == Down {
		return "down"
	}
	return "up"
}

// Peer is udptund or standard.
func (c Condition) Peer() string {
	if c.Presence == Standard {
		return "standard"
	}
	return "udptund"
}

// Checksum is zero or calculated.
func (c Condition) Checksum() string {
	if c.Zero {
		return "zero"
	}
	return "calculated"
}

// assess draws the Peer's condition from its path, acts on it, and publishes it.
func (p *Peer) assess(now time.Time) {
	if p.closed {
		return
	}
	p.followPresence(now)
	p.configurePath(now)
	state := p.path.State()
	p.followPathMTU(now, state)

	was := p.Snapshot()
	next := *was
	next.Condition, next.Cause = p.condition(state)
	next.Interval = p.configured.interval
	next.sendsZero = p.traffic.sendsZero
	if next.Presence != was.Presence || next.Reason != was.Reason {
		next.Since = now
	}
	p.warn(now, state)
	if next != *was {
		p.snapshot.Store(&next)
		p.overlay.group.Changed()
	}
	if next.Condition != was.Condition {
		p.logChange(was, &next)
	}
}

func (p *Peer) condition(state *path.State) (c Condition, cause string) {
	remedy := p.remedy.Load()
	c = Condition{Presence: p.presence.Presence, Zero: p.traffic.sendsZero && !remedy.AddChecksums, Reason: state.Reason, PathMTU: state.MTU}
	cause = state.Cause
	switch {
	case c.Presence != Standard:
	case !p.traffic.sendsZero:
		c.Reason = keepalive.PortNotEnabled
	case remedy.AddChecksums:
		c.Reason = remedy.Reason
		cause = remedy.Cause
	default:
		c.Reason = path.ReasonUnverifiable
	}
	return c, cause
}

// logChange keeps a new peer's usual progress to the debug level, since an overlay may find thousands.
func (p *Peer) logChange(was, is *PeerSnapshot) {
	fields := []any{
		"state", is.State(), "peer", is.Peer(), "send_checksum", is.Checksum(), "reason", string(is.Reason), "path_mtu", is.PathMTU, "cause", is.Cause,
	}
	fellBack := p.remedy.Load().Reason == is.Reason
	returnsToZero := is.Zero && !was.Zero && was.Presence == Answering
	lostItsDaemon := is.Presence == Standard && was.Presence != Standard
	switch {
	case is.Presence == Down || fellBack:
		p.log.Warn("changed", fields...)
	case was.Presence == Down || returnsToZero || lostItsDaemon:
		p.log.Info("changed", fields...)
	default:
		p.log.Debug("changed", fields...)
	}
}

func (p *Peer) warn(now time.Time, state *path.State) {
	var faults []health.Fault
	if state.Up {
		faults = explain.DataFaults(p.probeArguments(), state, p.path.Stats())
	}
	losesData := len(faults) > 0
	if p.isNarrow() {
		if tooWide := p.overlay.tooWideFor(state.MTU); len(tooWide) > 0 {
			faults = append(faults, explain.NarrowPath(state.MTU, tooWide, p.route.lowerErr))
		}
	}
	p.warnings.Hold(now, faults...)
	p.reassess = time.Time{}
	switch {
	case losesData:
		p.reassess = now.Add(time.Second) // Their figures change.
	case p.isNarrow():
		p.reassess = p.route.told.Add(retellGap)
	}
}

func (p *Peer) probeArguments() string { return p.overlay.cfg.Name + " " + p.key.Remote.String() }

func (p *Peer) warnOfCounters(now time.Time, before programs.Counters) {
	c := &p.traffic.counters
	// A peer that runs udptund learns in its first moments that it must add checksums.
	if c.RxRefused != before.RxRefused && now.Sub(p.found) > answerTime {
		p.warnings.DeviceRefusesZero(now)
	}
	if err := p.overlay.group.host.segmenterErr; c.TxNotAdded != before.TxNotAdded && err != nil {
		p.warnings.ChecksumsNotAdded(now, err)
	}
}
