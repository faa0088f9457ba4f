package tunnel

import (
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/reconcile"
)

// reconcile makes devices, ports and paths what the Config and the host call for.
// Unless something has changed, or rewire is set, it leaves paths and tunnels as they are.
func (e *Endpoint) reconcile(host system.View, rewire bool) {
	e.retry, rewire = false, rewire || e.pairsChanged
	var members []member
	for _, t := range e.tunnels {
		rewire = e.ensureDevice(t) || rewire
		e.retry = e.retry || t.device.Device == nil
		for _, p := range t.pairs {
			members = append(members, member{t, &t.spec, p})
		}
	}
	rewire, e.pairsChanged = e.listen(host) || rewire, false
	plan := e.planAndBind(host, members, func(t *tunnel, d *reconcile.Tunnel) {
		if t.device.Device == nil {
			d.Blocked = t.device.faults[faultOpen]
		}
	})
	for i, m := range members {
		at := plan.Tunnels[i]
		if r := at.Route; r != m.pair.placement.Route && r.Local.IsValid() {
			link, _ := host.LinkAt(r.Link)
			m.tunnel.log.Debug("looked up the way to the peer", "local", r.Local.String(), "remote", r.Remote.String(),
				"link", link.Name, "link_mtu", r.LinkMTU, "carrier", !r.NoCarrier, "local_is_stale", r.Stale)
		}
		rewire, m.pair.placement = rewire || at.Wiring != m.pair.placement.Wiring, at
		if e.retry = e.retry || at.Refused != nil; m.pair == m.tunnel.pairs[0] {
			m.tunnel.placement = at
			e.maintainDevice(m.tunnel, at)
		}
		if at.Looping {
			m.tunnel.forwarding.socket.Warnings.Loop(time.Now())
		}
	}
	e.maintainRoutes()
	if rewire {
		for _, want := range plan.Paths {
			if members[want.Tunnels[0]].spec.hasAutoPorts() {
				e.openAutoPorts(host, want.Key.PortKey)
			}
		}
		e.rewire(plan, members)
	}
	for _, t := range e.tunnels {
		t.listPaths()
	}
	if e.inherited != nil {
		e.takeOver()
	} else {
		e.serve()
	}
	if rewire {
		// Paths probe only now that their answers can be heard.
		for _, p := range e.paths {
			p.Wake()
		}
	}
	e.closeIdlePorts()
	e.record.stale = e.record.stale || rewire
}

// serve starts to read what is new. That comes last, since a packet that is read too soon has nowhere to go.
func (e *Endpoint) serve() {
	e.servePorts()
	e.serveDevices()
}

// planAndBind returns a plan for the members, whose ports are all open. Those whose ports are refused wait.
// edit may change the description of each.
func (e *Endpoint) planAndBind(host system.View, members []member, edit func(*tunnel, *reconcile.Tunnel)) reconcile.Plan {
	in := reconcile.Input{Tunnels: make([]reconcile.Tunnel, len(members)), Refused: map[reconcile.PortKey]error{}, Agree: func(i, j int) bool {
		a, b := members[i], members[j]
		return a.spec.Encap == b.spec.Encap && len(differingPathKeys(a.spec, b.spec)) == 0 && a.pair.learned.Seen == b.pair.learned.Seen
	}}
	for i, m := range members {
		in.Tunnels[i] = m.tunnel.describe(m.spec, m.pair)
		edit(m.tunnel, &in.Tunnels[i])
	}
	for {
		plan, before := reconcile.Make(host, in), len(in.Refused)
		for key, isTunnelPort := range plan.Ports {
			if err := e.openPort(host, key, isTunnelPort); err != nil {
				in.Refused[key] = err
			}
		}
		if len(in.Refused) == before {
			return plan
		}
	}
}
