package tunnel

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/udptund/udptund/internal/echo"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/flowlabel"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/udpport"
	"github.com/udptund/udptund/pathprobe"
)

// regroup joins the tunnels, where they now stand, to paths and ports. A path that is
// still wanted keeps its verdict, and no packet is lost to the change.
func (e *Endpoint) regroup() {
	groups := e.groupByPath()
	e.dropStaleCircuits()
	for key, p := range e.paths {
		if members := groups[key]; members == nil || peerKindOf(members) != p.kind {
			p.close()
			delete(e.paths, key)
		}
	}
	tables, sendZero := map[*port]*peerTable{}, map[*port]bool{}
	for _, p := range e.ports {
		tables[p] = newPeerTable()
	}
	for key, members := range groups {
		p := e.setUpPath(key, members)
		s := p.setup.Load()
		tables[p.port].format = s.format
		for vni := range s.byVNI {
			tables[p.port].vnis[vni] = true
		}
		for _, used := range append(e.sourcePorts(key, &members[0].spec), p.port) {
			tables[used].paths[key.remote] = p
			sendZero[used] = sendZero[used] || s.sendZero
		}
	}
	for p, table := range tables {
		if len(table.paths) > 0 {
			e.servePort(p, table, sendZero[p])
		} else {
			p.peers.Store(table)
		}
	}
	// Paths probe only now that their answers can be heard.
	for _, p := range e.paths {
		p.wake(e.stateChanged)
	}
	for _, t := range e.tunnels {
		t.steerKernel()
	}
	e.closeIdlePorts()
}

// groupByPath leaves out a tunnel that clashes with an earlier one. Validate cannot see
// that when names or chosen addresses make two paths one.
func (e *Endpoint) groupByPath() map[pathKey][]*tunnel {
	type tunnelKey struct {
		pathKey
		vni uint32
	}
	groups, owners := map[pathKey][]*tunnel{}, map[tunnelKey]*tunnel{}
	for _, t := range e.tunnels {
		key := t.spot.pathKey(&t.spec)
		t.clash = ""
		switch owner, members := owners[tunnelKey{key, t.spec.VNI}], groups[key]; {
		case !t.spot.bound():
		case owner != nil:
			t.clash = fmt.Sprintf("tunnel %s has the same addresses, port and VNI", owner.spec.Name)
		case members != nil && !samePathSettings(&members[0].spec, &t.spec):
			t.clash = fmt.Sprintf("tunnel %s has the same addresses and port, but other settings for the path", members[0].spec.Name)
		default:
			groups[key], owners[tunnelKey{key, t.spec.VNI}] = append(members, t), t
		}
	}
	return groups
}

// dropStaleCircuits comes before any new circuit, since one tunnel may take the VNI that another gives up.
func (e *Endpoint) dropStaleCircuits() {
	for _, t := range e.tunnels {
		c := t.circuit.Load()
		if c != nil && (t.clash != "" || c.path.pathKey != t.spot.pathKey(&t.spec) || c.vni != t.spec.VNI) {
			t.circuit.Store(nil)
			t.steerKernel()
		}
	}
}

func samePathSettings(a, b *Spec) bool {
	return a.Encap == b.Encap && len(differingPathKeys(a, b)) == 0
}

func probes(t *tunnel) bool { return t.spec.ProbeAddress.IsValid() }

func peerKindOf(members []*tunnel) peerKind {
	switch {
	case members[0].spec.Peer == PeerUdptund:
		return peerCooperates
	case slices.ContainsFunc(members, probes):
		return peerEchoes
	}
	return peerSilent
}

func (e *Endpoint) sourcePorts(key pathKey, spec *Spec) []*port {
	if spec.SourcePorts.size() == 0 {
		return []*port{e.ports[key.portKey]}
	}
	ports := make([]*port, spec.SourcePorts.size())
	for i := range ports {
		ports[i] = e.ports[key.at(spec.SourcePorts.First+uint16(i))]
	}
	return ports
}

// setUpPath creates the path if it is new, and puts its tunnels in service.
func (e *Endpoint) setUpPath(key pathKey, members []*tunnel) *path {
	p := e.paths[key]
	if p == nil {
		p = e.newPath(key, peerKindOf(members))
		e.paths[key] = p
	}
	s := e.newSetup(p, &members[0].spec, members[0].spot.route.LinkMTU)
	for _, t := range members {
		c := e.newCircuit(t, p, s)
		s.circuits, s.byVNI[c.vni] = append(s.circuits, c), c
		if probes(t) && s.probed == nil {
			s.probeThrough(c, t.spot.echo, p.setup.Load())
		}
	}
	if p.setup.Swap(s) == nil {
		p.judge = newJudge(p)
	}
	for _, c := range s.circuits {
		c.owner.circuit.Store(c)
	}
	return p
}

func (e *Endpoint) newSetup(p *path, spec *Spec, linkMTU int) *pathSetup {
	s := &pathSetup{
		label: e.labelPolicy(p.port, spec), mark: spec.Fwmark, interval: spec.KeepaliveInterval, forceZero: spec.ForceZero,
		linkMTU:  min(max(linkMTU, pathprobe.MinMTU), math.MaxUint16),
		sendZero: listed(e.cfg.SendZeroPorts, spec.Port), receiveZero: listed(e.cfg.ReceiveZeroPorts, spec.Port),
		byVNI: map[uint32]*circuit{},
	}
	if spec.Encap == EncapVXLAN {
		s.format = encap.VXLAN
	}
	if perSecond := e.cfg.ChecksummedLimit; perSecond > 0 && s.receiveZero {
		s.checksummedLimit = limit.Rate{PerSecond: perSecond, Burst: perSecond/10 + 1}
	}
	var secrets [][]byte
	for _, key := range spec.Keys {
		secrets = append(secrets, key.bytes())
	}
	s.keys = message.NewKeys(secrets, p.local.Addr(), p.remote.Addr(), spec.Port)
	s.sources = make([]*udpport.Port, 0, spec.SourcePorts.size())
	for _, source := range e.sourcePorts(p.pathKey, spec) {
		s.sources = append(s.sources, source.sockets)
	}
	s.reportRules = pathprobe.Path{
		Local: p.local, Remote: p.remote, FirstSourcePort: spec.SourcePorts.First, LastSourcePort: spec.SourcePorts.Last,
		VXLAN: s.format == encap.VXLAN, HasVNI: func(vni uint32) bool { return s.byVNI[vni] != nil }, LinkMTU: s.linkMTU,
	}
	return s
}

func (e *Endpoint) labelPolicy(p *port, spec *Spec) flowlabel.Policy {
	switch spec.FlowLabel {
	case LabelAddresses:
		return flowlabel.Policy{Mode: flowlabel.Addresses}
	case LabelInherit:
		return flowlabel.Policy{Mode: flowlabel.Inherit}
	case LabelOff:
		return flowlabel.Policy{Mode: flowlabel.Fixed}
	case LabelKernel:
		label, err := p.sockets.KernelLabel()
		if err != nil {
			e.log.Warn("the kernel gives no flow label; sending none", "tunnel", spec.Name, "cause", err)
		}
		return flowlabel.Policy{Mode: flowlabel.Fixed, Label: label}
	}
	return flowlabel.Policy{Mode: flowlabel.Flow}
}

func (e *Endpoint) newCircuit(t *tunnel, p *path, s *pathSetup) *circuit {
	c := &circuit{
		tunnelTotals: &t.tunnelTotals, owner: t, path: p, setup: s, device: t.device, datapath: e.kernel,
		vni: t.spec.VNI, tap: t.spec.Mode == ModeTAP, crcAll: t.spec.CRCAll, overhead: overhead(&t.spec),
	}
	copy(c.mac[:], t.device.MAC())
	if s.keys != nil {
		c.sendTag, c.receiveTags = s.keys.SendTag(c.vni), s.keys.ReceiveTags(c.vni)
	}
	return c
}

// probeThrough keeps the old prober if it still fits, with what it has learnt and is waiting for.
func (s *pathSetup) probeThrough(c *circuit, cfg echo.Config, old *pathSetup) {
	s.probed = c
	if old != nil {
		if cfg.Identifier = old.echoConfig.Identifier; cfg == old.echoConfig {
			s.prober, s.echoConfig = old.prober, cfg
			return
		}
	}
	cfg.Identifier = 1 + rand.N[uint16](math.MaxUint16)
	s.prober, s.echoConfig = echo.New(cfg), cfg
}
