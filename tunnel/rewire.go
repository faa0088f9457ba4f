package tunnel

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/reconcile"
)

// rewire joins the tunnels to the plan's paths and ports. A path that is still wanted
// keeps its verdict, and no packet is lost to the change.
func (e *Endpoint) rewire(plan reconcile.Plan, members []member) {
	e.leaveUnwanted(plan, members)
	tables := map[*port]*socket.Table{}
	for _, p := range e.ports {
		tables[p] = &socket.Table{Paths: map[netip.AddrPort]*socket.Path{}, VNIs: map[uint32]bool{}, Roaming: map[uint32]*socket.Roaming{}}
		p.sendZero, p.receiveZero, p.served = false, false, false
	}
	bindingOf, longestInterval := make(map[*pair]*binding, len(members)), map[*port]time.Duration{}
	for _, want := range plan.Paths {
		onPath := make([]member, len(want.Tunnels))
		for i, index := range want.Tunnels {
			onPath[i] = members[index]
		}
		p, cfg, bindings := e.setUpPath(want, onPath, plan.Links[want.Key.Local.Addr()])
		longestInterval[p.port] = max(longestInterval[p.port], cfg.Interval)
		tables[p.port].Format, p.port.receiveZero = cfg.Format, cfg.ReceiveZero
		byVNI := make(map[uint32]*socket.Tunnel, len(bindings))
		for i, b := range bindings {
			bindingOf[b.pair], byVNI[b.configured.VNI], tables[p.port].VNIs[b.configured.VNI] = b, b.traffic.socket, true
			onPath[i].tunnel.forwarding.admit(b)
		}
		p.socket.SetTunnels(byVNI, bindings[0].traffic.socket)
		for _, number := range append([]uint16{p.Local.Port()}, cfg.SourcePorts.Numbers...) {
			used := e.ports[want.Key.At(number)]
			tables[used].Paths[p.Remote], used.sendZero = p.socket, used.sendZero || cfg.SendZero
		}
	}
	e.bindTunnels(bindingOf)

	links := maps.Clone(plan.Links)
	for _, t := range e.tunnels {
		if t.spec.Roaming {
			e.admitRoaming(t, tables)
		}
		for _, at := range t.listening {
			links[at.key.Local.Addr()] = cmp.Or(links[at.key.Local.Addr()], at.link)
		}
	}
	for p, table := range tables {
		p.link = links[p.key.Local.Addr()]
		p.SetTable(table)
		p.Warnings.SetInterval(longestInterval[p])
	}
}

// leaveUnwanted takes tunnels off the paths that the plan does not have them on, and closes those that it does not have.
// This comes before any new binding, since one tunnel may take the VNI that another gives up.
func (e *Endpoint) leaveUnwanted(plan reconcile.Plan, members []member) {
	type place struct {
		tunnel *tunnel
		path   *peerPath
		vni    uint32
	}
	unwanted, stays := maps.Clone(e.paths), make(map[place]bool, len(members))
	for _, want := range plan.Paths {
		if p := e.paths[want.Key]; p != nil && p.Peer == want.Peer {
			delete(unwanted, want.Key)
			for _, i := range want.Tunnels {
				stays[place{members[i].tunnel, p, members[i].spec.VNI}] = true
			}
		}
	}
	for _, t := range e.tunnels {
		t.forwarding.unbindUnless(func(b *binding) bool { return stays[place{t, b.path, b.configured.VNI}] })
	}
	for key, p := range unwanted {
		p.Close()
		delete(e.paths, key)
	}
}

// bindTunnels gives each tunnel its bindings, and tells each path of the others that its tunnels have.
func (e *Endpoint) bindTunnels(bindingOf map[*pair]*binding) {
	others := map[*peerPath][]*path.Path{}
	for _, t := range e.tunnels {
		var bindings []*binding
		for _, p := range t.pairs {
			if b := bindingOf[p]; b != nil {
				bindings = append(bindings, b)
			}
		}
		t.forwarding.bind(bindings, t.spec.Roaming, e.kernel)
		for _, b := range bindings {
			for _, other := range bindings {
				if other != b && !slices.Contains(others[b.path], other.path.Path) {
					others[b.path] = append(others[b.path], other.path.Path)
				}
			}
		}
	}
	for _, p := range e.paths {
		p.SetOthers(others[p])
	}
}
