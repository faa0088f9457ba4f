package peer

import (
	"cmp"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
)

// A tunnel's paths come up in any order, so one is not warned of until it has had this long to follow the first.
const pathGrace = 2 * time.Second

// faults returns all that the Peer itself knows to be wrong. Those that packets show are raised where the packets are.
func (p *Peer) faults(now time.Time) (faults []health.Fault) {
	switch d := &p.device; {
	case d.Device == nil: // The tunnel is waiting, and says why.
	case d.fault() != nil:
		faults = append(faults, explain.DeviceFault(d.fault()))
	case d.down:
		faults = append(faults, explain.DeviceDown(p.name))
	}
	if p.isLooping() {
		faults = append(faults, health.Fault{Kind: health.Loop, Detail: health.LoopDetail})
	}
	return slices.Concat(faults, p.dataFaults(), p.unusablePaths(now), p.duplicatePeer(now))
}

func (p *Peer) isLooping() bool {
	if p.inUse != nil {
		return p.inUse.looping
	}
	return p.pairs[0].placement.looping
}

func (p *Peer) dataFaults() []health.Fault {
	if p.inUse == nil {
		return nil
	}
	return explain.DataFaults(p.name, p.inUseState, p.inUse.path.Stats())
}

func (p *Peer) hasDataFaults() bool { return len(p.dataFaults()) > 0 }

// unusablePaths warns of each configured path that is of no use while the tunnel works.
func (p *Peer) unusablePaths(now time.Time) (faults []health.Fault) {
	if p.condition.State != Up || p.cfg.Path.Roaming {
		return nil
	}
	for _, pr := range p.pairs {
		fault := p.faultOf(pr)
		if !p.isBackup(pr) || fault == failover.None || fault == failover.Closing {
			continue
		}
		if fault == failover.Down && pr.path() != nil && now.Sub(probing.Latest(pr.made, p.history.upSince)) < pathGrace {
			continue
		}
		s := p.describe(pr)
		about := cmp.Or(pr.local, "this host") + " -> " + pr.remote
		faults = append(faults, explain.PathUnusable(about, s.Local, s.Remote, s.Detail))
	}
	return faults
}

// isBackup reports whether a pair is one of the Config's, and is not sent on, by its own source or by another.
func (p *Peer) isBackup(pr *pair) bool {
	used := p.inUse.pair
	return pr.isConfigured() && pr.removed.IsZero() && pr != used && pr != used.trialOf && used.removed.IsZero()
}

// duplicatePeer warns of two daemons that both answer as the roaming peer. After a restart
// of one, a path that it no longer uses bears its earlier instance until that path is down.
func (p *Peer) duplicatePeer(now time.Time) []health.Fault {
	var first *pair
	for _, pr := range p.pairs {
		switch {
		case !pr.isUp() || pr.state.PeerInstance == 0:
		case first == nil:
			first = pr
		case pr.state.PeerInstance != first.state.PeerInstance:
			p.twoPeersSince = cmp.Or(p.twoPeersSince, now)
			if now.Sub(p.twoPeersSince) < 4*p.cfg.Path.Interval+pathGrace {
				return nil
			}
			return []health.Fault{explain.DuplicatePeer(first.path().Remote.String(), pr.path().Remote.String())}
		}
	}
	p.twoPeersSince = time.Time{}
	return nil
}

func (p *Peer) faultOf(pr *pair) failover.Fault {
	if b := p.bindingOf(pr); b != nil {
		return b.fault(b.path.State())
	}
	return failover.Down
}

func (p *Peer) bindingOf(pr *pair) *binding {
	if i := slices.IndexFunc(p.forwarding.bindings, func(b *binding) bool { return b.pair == pr }); i >= 0 {
		return p.forwarding.bindings[i]
	}
	return nil
}
