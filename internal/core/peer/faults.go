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
	return slices.Concat(faults, p.dataFaults(), p.unusablePaths(now))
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
		if !pr.isConfigured() || pr == p.inUse.pair || fault == failover.None || fault == failover.Closing {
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
