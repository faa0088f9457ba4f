package tunnel

import (
	"maps"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/reconcile"
)

// reconcile makes devices, ports and paths what the Config and the host call for.
// Unless something has changed, or rewire is set, it leaves paths and tunnels as they are.
func (e *Endpoint) reconcile(host *underlay.View, rewire bool) {
	tunnels, specs := make([]reconcile.Tunnel, len(e.tunnels)), make([]*Spec, len(e.tunnels))
	for i, t := range e.tunnels {
		rewire = e.ensureDevice(t) || rewire
		tunnels[i], specs[i] = t.describe(&t.spec, t.name), &t.spec
		if t.device.Device == nil {
			tunnels[i].Blocked = t.device.faults[faultOpen]
		}
	}
	plan := e.planAndBind(host, tunnels, specs)
	e.retry = false
	for i, t := range e.tunnels {
		at := plan.Tunnels[i]
		e.maintainDevice(t, at)
		rewire, t.placement = rewire || at.Wiring != t.placement.Wiring, at
		e.retry = e.retry || at.Refused != nil || t.device.Device == nil
		if at.Looping {
			t.forwarding.socket.Warnings.Loop(time.Now())
		}
	}
	e.maintainRoutes()
	if rewire {
		for _, want := range plan.Paths {
			if specs[want.Tunnels[0]].hasAutoPorts() {
				e.openAutoPorts(host, want.Key.PortKey)
			}
		}
		e.rewire(plan)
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

// describe returns the tunnel as it would be with spec and name, for a plan.
func (t *tunnel) describe(spec *Spec, name *underlay.Name) reconcile.Tunnel {
	d := reconcile.Tunnel{
		Name: spec.Name, Query: underlay.Query{Local: spec.Local, VRF: spec.VRF, Port: spec.Port, Mark: spec.Fwmark}, VNI: spec.VNI,
		SourcePorts: spec.SourcePorts.numbers(), Standard: spec.Peer == PeerStandard, TAP: spec.Mode == ModeTAP,
		Bridge: spec.Bridge, Addresses: spec.Addresses, ProbeAddress: spec.ProbeAddress, HasRoutes: len(spec.Routes) > 0,
		Up: t.condition.State == stateUp,
	}
	if name != nil {
		d.Query.Remote, d.Blocked = name.Addr()
	} else {
		d.Query.Remote, d.Blocked = netip.ParseAddr(spec.Remote)
	}
	if t.device.Device != nil {
		d.Device = t.device.Index()
	}
	if spec.Local == t.spec.Local && spec.VRF == t.spec.VRF {
		d.Route = t.placement.Route
	}
	return d
}

// planAndBind returns a plan whose ports are all open. Tunnels whose ports are refused wait.
func (e *Endpoint) planAndBind(host *underlay.View, tunnels []reconcile.Tunnel, specs []*Spec) reconcile.Plan {
	in := reconcile.Input{Tunnels: tunnels, Refused: map[reconcile.PortKey]error{}, Agree: func(i, j int) bool {
		return specs[i].Encap == specs[j].Encap && len(differingPathKeys(specs[i], specs[j])) == 0
	}}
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

// rewire joins the tunnels to the plan's paths and ports. A path that is still wanted
// keeps its verdict, and no packet is lost to the change.
func (e *Endpoint) rewire(plan reconcile.Plan) {
	unwanted, stays := maps.Clone(e.paths), make([]bool, len(e.tunnels))
	for _, want := range plan.Paths {
		if p := e.paths[want.Key]; p != nil && p.Peer == want.Peer {
			delete(unwanted, want.Key)
			for _, i := range want.Tunnels {
				t := e.tunnels[i]
				stays[i] = t.path() == p && t.forwarding.binding.configured.VNI == t.spec.VNI
			}
		}
	}
	// This comes before any new binding, since one tunnel may take the VNI that another gives up.
	for i, t := range e.tunnels {
		if !stays[i] {
			t.forwarding.unbind()
		}
	}
	for key, p := range unwanted {
		p.Close()
		delete(e.paths, key)
	}

	tables := map[*port]*socket.PeerTable{}
	for _, p := range e.ports {
		tables[p] = &socket.PeerTable{Peers: map[netip.AddrPort]*socket.Peer{}, VNIs: map[uint32]bool{}}
		p.sendZero, p.receiveZero, p.served = false, false, false
	}
	longestInterval := map[*port]time.Duration{}
	for _, want := range plan.Paths {
		p, cfg := e.setUpPath(want)
		longestInterval[p.port] = max(longestInterval[p.port], cfg.Interval)
		tables[p.port].Format, p.port.receiveZero = cfg.Format, cfg.ReceiveZero
		for _, t := range cfg.Tunnels {
			tables[p.port].VNIs[t.VNI] = true
		}
		for _, number := range append([]uint16{p.Local.Port()}, cfg.SourcePorts.Numbers...) {
			used := e.ports[want.Key.At(number)]
			tables[used].Peers[p.Remote], used.sendZero = p.socket, used.sendZero || cfg.SendZero
		}
	}
	for p, table := range tables {
		p.SetPeers(table)
		p.Warnings.SetInterval(longestInterval[p])
	}
}
