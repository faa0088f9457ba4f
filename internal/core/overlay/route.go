package overlay

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
)

const (
	loopbackIndex = 1
	// usualMTU stands in until a peer has a route.
	usualMTU = 1500
	// After a change of the host, so many peers look up their routes again in each tick.
	routesPerTick = 250
	// Linux forgets a route's MTU after ten minutes, and whenever the route changes.
	retellGap = time.Minute
	// The kernel has reportPatience to take a report. Once it has failed to, the others of that minute do not wait.
	reportPatience = 50 * time.Millisecond
)

var anyAddress = netip.IPv6Unspecified()

// route is what this host does with a peer's packets.
type route struct {
	linkMTU  int
	nextHops int
	// toldMTU, unless zero, is what the kernel was told at told. lowerErr says why it may not have heard.
	toldMTU  int
	told     time.Time
	lowerErr error
}

func (p *Peer) flow() underlay.Flow {
	return underlay.Flow{Local: p.key.Local, Remote: p.key.Remote, VRF: p.vrf, SourcePort: p.key.Port, Port: p.key.Port}
}

func (p *Peer) lookUpRoute(view system.View) {
	r := &p.route
	r.linkMTU = cmp.Or(r.linkMTU, usualMTU)
	r.told = time.Time{}
	hop, err := view.Route(p.flow())
	if err != nil {
		_ = p.end.SetNextHops(nil)
		return
	}
	gateways := hop.Gateways
	var mtus []int
	for _, index := range hop.Links {
		link, found := view.LinkAt(index)
		if found {
			mtus = append(mtus, link.MTU)
		}
		if !link.Ethernet || hop.Encapsulates {
			gateways = nil // The programs could not send as the route does.
		}
	}
	if len(mtus) > 0 {
		r.linkMTU = min(slices.Min(mtus), math.MaxUint16)
	}
	r.nextHops = len(hop.Gateways)
	if err := p.end.SetNextHops(gateways); err != nil {
		p.log.Debug("the kernel picks the next hop of rerouted flows", "cause", err)
	}
}

func (p *Peer) isNarrow() bool { return p.route.toldMTU != 0 }

// followPathMTU tells the kernel of a path that is narrower than its link.
func (p *Peer) followPathMTU(now time.Time, state *path.State) {
	r := &p.route
	o := p.overlay
	g := o.group
	mtu := state.MTU
	if !g.serving {
		return
	}
	// A report can only lower what the kernel believes.
	if r.toldMTU != 0 && mtu > r.toldMTU {
		g.System.View().ForgetRouteMTU(p.flow())
		r.toldMTU = 0
	}
	if mtu >= state.LinkMTU {
		r.toldMTU = 0
		return
	}
	if mtu == r.toldMTU && now.Sub(r.told) < retellGap {
		return
	}
	r.toldMTU = mtu
	r.told = now
	from := udpport.Source{AddrPort: p.path.Local, VRF: p.vrf}
	patience := reportPatience
	if now.Sub(o.reportLost) < retellGap {
		patience = 0
	}
	r.lowerErr = g.programs.Raw.LowerRouteMTU(from, p.path.Remote, mtu, r.nextHops, patience)
	if r.lowerErr != nil {
		o.reportLost = now
	}
}

// routeReview spreads the lookups that follow a change of the host.
type routeReview struct {
	waiting []*Peer
	// again says that the host has changed since the review began.
	again bool
}

// reviewRoutes begins with the peers whose flows the programs steer, since those would go on to a next hop that is gone.
func (o *Overlay) reviewRoutes(now time.Time) {
	rerouted := slices.DeleteFunc(slices.Clone(o.inOrder()), func(p *Peer) bool { return len(p.remedy.Load().Entropies) == 0 })
	o.lookUpRoutes(now, rerouted[:min(len(rerouted), routesPerTick)])
	o.routes.again = true
	if len(o.peers) <= routesPerTick {
		o.advanceRouteReview(now)
	}
}

func (o *Overlay) advanceRouteReview(now time.Time) {
	r := &o.routes
	if len(r.waiting) == 0 && r.again {
		r.waiting = o.inOrder()
		r.again = false
	}
	due := r.waiting[:min(len(r.waiting), routesPerTick)]
	r.waiting = r.waiting[len(due):]
	o.lookUpRoutes(now, due)
}

func (o *Overlay) lookUpRoutes(now time.Time, peers []*Peer) {
	for _, p := range peers {
		if !p.closed {
			p.lookUpRoute(o.group.System.View())
			p.assess(now)
		}
	}
}
