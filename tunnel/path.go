package tunnel

import (
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/pathprobe"
)

// peerPath is a path, wired to its port, its share of the socket path and its tunnels.
type peerPath struct {
	*path.Path
	key reconcile.PathKey
	// label names the path in status and the log.
	label   string
	port    *port
	socket  *socket.Path
	tunnels atomic.Pointer[[]*tunnel]
}

// member is a tunnel on one of its pairs. A plan has an entry for each.
type member struct {
	tunnel *tunnel
	spec   *Spec
	pair   *pair
}

// setUpPath creates the path if it is new, and returns a binding for each of its members.
func (e *Endpoint) setUpPath(want reconcile.Path, members []member, link int) (*peerPath, *path.Config, []*binding) {
	tunnels := make([]*tunnel, len(members))
	for i, m := range members {
		if tunnels[i] = m.tunnel; m.pair.traffic == nil {
			m.pair.traffic = &pathTraffic{forwarding: &m.tunnel.forwarding, socket: m.tunnel.forwarding.socket.AddPath()}
		}
	}
	cfg, sockets := e.pathConfig(want.Key, members)
	p := e.paths[want.Key]
	if p == nil {
		p = e.newPath(want, cfg, members[0].pair.rebound)
		e.paths[want.Key] = p
	} else {
		p.Configure(*cfg)
	}
	p.tunnels.Store(&tunnels)
	p.Warnings.SetInterval(cfg.Interval)
	bindings := make([]*binding, len(members))
	for i, m := range members {
		m.pair.path, m.pair.rebound = p, nil
		bindings[i] = e.newBinding(m, cfg, socket.Attachment{Device: m.tunnel.device.Socket(), Sockets: sockets, Path: p.socket}, link)
		m.tunnel.forwarding.socket.Warnings.SetInterval(cfg.Interval)
	}
	return p, cfg, bindings
}

// newPath starts from what a predecessor knew of the path, or else from inherited, which may be nil.
func (e *Endpoint) newPath(want reconcile.Path, cfg *path.Config, inherited *record.Path) *peerPath {
	key := want.Key
	p := &peerPath{key: key, port: e.ports[key.PortKey], socket: socket.NewPath(e.system.Queues())}
	p.label = p.port.zoned(key.Local) + " -> " + p.port.zoned(key.Remote)
	if key.Remote.Port() != key.Local.Port() {
		p.label += fmt.Sprint(" port ", key.Remote.Port())
	}
	p.socket.Warnings.Log = e.log.With("remote", key.Remote.String())
	if e.inherited != nil {
		if was := e.inherited.paths[key]; was != nil && path.Peer(was.Peer) == want.Peer {
			inherited = was
		}
	}
	p.Path = path.New(path.Options{
		Local: key.Local, Remote: key.Remote, Scope: key.Scope, Peer: want.Peer, Inherited: inherited,
		Slots: e.slots, Limiter: e.limiter, Warnings: &p.socket.Warnings, Log: e.log.With("path", p.label), LabelSent: e.system.LabelSent,
		Overrun: func() uint64 { return p.port.sockets.Overflows() + p.port.sockets.Backlog() },
		CRCCounts: func() (c path.CRCCounts) {
			c.Sent, c.Intact, c.Damaged = p.socket.CRCCounts()
			return c
		},
		// Both datapaths are steered from the path's goroutine, so a fallback never waits for the supervisor.
		Changed: func() {
			for _, t := range *p.tunnels.Load() {
				t.forwarding.publish()
			}
			e.wake()
		},
	}, *cfg)
	p.socket.Control = p.Path
	return p
}

// pathConfig also returns the sockets that the path sends from.
func (e *Endpoint) pathConfig(key reconcile.PathKey, members []member) (*path.Config, udpport.Group) {
	spec, first, port := members[0].spec, members[0].pair, e.ports[key.PortKey]
	cfg := &path.Config{
		SourcePorts: e.sourcePorts(key.PortKey, spec), DisableReroute: spec.DisableReroute, Label: e.labelPolicy(port, spec), Mark: spec.Fwmark,
		QoS:  spec.qos(),
		Keys: first.origin(key).Keys(spec.secrets()), Roams: spec.Roaming,
		Interval: spec.KeepaliveInterval, LinkMTU: first.linkMTU(), ForceZero: spec.ForceZero,
		SendZero: listed(e.cfg.SendZeroPorts, spec.Port), ReceiveZero: listed(e.cfg.ReceiveZeroPorts, spec.Port),
	}
	cfg.CRCAll = !slices.ContainsFunc(members, func(m member) bool { return !m.spec.CRCAll })
	cfg.Closing = !slices.ContainsFunc(members, func(m member) bool { return m.pair.closeAt.IsZero() })
	cfg.Looping, cfg.DaemonTunnels = first.placement.Looping, len(e.tunnels)
	if spec.Encap == EncapVXLAN {
		cfg.Format = encap.VXLAN
	}
	sockets := udpport.Group{spec.Port: port.Sockets}
	for _, number := range cfg.SourcePorts.Numbers {
		sockets[number] = e.ports[key.At(number)].Sockets
	}
	senders := transport{}
	for number := range sockets {
		senders[number] = e.ports[key.At(number)].sockets
	}
	cfg.Transport = senders
	for _, m := range members {
		t := m.tunnel
		carried := path.Tunnel{
			VNI: t.spec.VNI, TAP: t.spec.Mode == ModeTAP, Echo: m.pair.placement.Echo, DeviceDown: m.pair.placement.DeviceDown,
			Drops: &t.forwarding.socket.Drops, Warnings: &t.forwarding.socket.Warnings, Traffic: m.pair.traffic,
		}
		copy(carried.MAC[:], t.device.MAC())
		cfg.Tunnels = append(cfg.Tunnels, carried)
	}
	return cfg, sockets
}

func (p *pair) linkMTU() int {
	return min(max(p.placement.Route.LinkMTU, pathprobe.MinMTU), math.MaxUint16)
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

// clearVNIWarnings is for after a reload, which may have added the VNIs that peers send.
func (e *Endpoint) clearVNIWarnings() {
	for _, p := range e.paths {
		p.Warnings.Clear(drop.UnknownVNI)
	}
}

// transport is the ports that a path sends from, by number.
type transport map[uint16]system.Port

func (t transport) Send(sourcePort uint16, to udpport.Destination, payload []byte) error {
	_, err := t[sourcePort].SendControl(to, payload)
	return err
}
