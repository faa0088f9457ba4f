package tunnel

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/pathprobe"
)

// peerPath is a path, wired to its port, its share of the socket path and its tunnels.
type peerPath struct {
	*path.Path
	key     reconcile.PathKey
	port    *port
	socket  *socket.Peer
	tunnels atomic.Pointer[[]*tunnel]
}

// setUpPath creates the path if it is new, and puts its tunnels in service.
func (e *Endpoint) setUpPath(want reconcile.Path) (*peerPath, *path.Config) {
	tunnels := make([]*tunnel, len(want.Tunnels))
	for i, index := range want.Tunnels {
		tunnels[i] = e.tunnels[index]
	}
	cfg, sockets := e.pathConfig(want.Key, tunnels)
	p := e.paths[want.Key]
	if p == nil {
		p = e.newPath(want, cfg)
		e.paths[want.Key] = p
	} else {
		p.Configure(*cfg)
	}
	p.tunnels.Store(&tunnels)
	p.Warnings.SetInterval(cfg.Interval)
	byVNI := make(map[uint32]*socket.Tunnel, len(tunnels))
	for _, t := range tunnels {
		at := socket.Attachment{Device: t.device.Device, Sockets: sockets, Peer: p.socket}
		t.forwarding.bind(e.newBinding(t, p, cfg, at), e.kernel)
		t.forwarding.socket.Warnings.SetInterval(cfg.Interval)
		byVNI[t.spec.VNI] = t.forwarding.socket
	}
	p.socket.SetTunnels(byVNI, tunnels[0].forwarding.socket)
	return p, cfg
}

func (e *Endpoint) newPath(want reconcile.Path, cfg *path.Config) *peerPath {
	key := want.Key
	p := &peerPath{key: key, port: e.ports[key.PortKey], socket: e.workers.NewPeer()}
	p.socket.Warnings.Log = e.log.With("remote", key.Remote.String())
	var inherited *record.Path
	if e.inherited != nil {
		if was := e.inherited.paths[key]; was != nil && path.Peer(was.Peer) == want.Peer {
			inherited = was
		}
	}
	p.Path = path.New(path.Options{
		Local: key.Local, Remote: key.Remote, Scope: key.Scope, Peer: want.Peer, Inherited: inherited,
		Slots: e.slots, Limiter: e.limiter, Warnings: &p.socket.Warnings, LabelSent: e.leases.ForControl,
		Overrun: func() uint64 { return p.port.Sockets.Overflows() + p.port.Sockets.Backlog() },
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
func (e *Endpoint) pathConfig(key reconcile.PathKey, tunnels []*tunnel) (*path.Config, udpport.Group) {
	spec, port := &tunnels[0].spec, e.ports[key.PortKey]
	var secrets [][]byte
	for _, key := range spec.Keys {
		secrets = append(secrets, key.bytes())
	}
	cfg := &path.Config{
		SourcePorts: e.sourcePorts(key.PortKey, spec), DisableReroute: spec.DisableReroute, Label: e.labelPolicy(port, spec), Mark: spec.Fwmark,
		Marks:    spec.marks(),
		Keys:     message.NewKeys(secrets, key.Local.Addr(), key.Remote.Addr(), spec.Port),
		Interval: spec.KeepaliveInterval, LinkMTU: tunnels[0].linkMTU(), ForceZero: spec.ForceZero,
		SendZero: listed(e.cfg.SendZeroPorts, spec.Port), ReceiveZero: listed(e.cfg.ReceiveZeroPorts, spec.Port),
	}
	cfg.CRCAll = !slices.ContainsFunc(tunnels, func(t *tunnel) bool { return !t.spec.CRCAll })
	cfg.Looping, cfg.DaemonTunnels = tunnels[0].placement.Looping, len(e.tunnels)
	if spec.Encap == EncapVXLAN {
		cfg.Format = encap.VXLAN
	}
	sockets := udpport.Group{spec.Port: port.Sockets}
	for _, number := range cfg.SourcePorts.Numbers {
		sockets[number] = e.ports[key.At(number)].Sockets
	}
	cfg.Transport = sockets
	for _, t := range tunnels {
		carried := path.Tunnel{
			VNI: t.spec.VNI, TAP: t.spec.Mode == ModeTAP, Echo: t.placement.Echo, DeviceDown: t.placement.DeviceDown,
			Drops: &t.forwarding.socket.Drops, Warnings: &t.forwarding.socket.Warnings, Traffic: &t.forwarding,
		}
		copy(carried.MAC[:], t.device.MAC())
		cfg.Tunnels = append(cfg.Tunnels, carried)
	}
	return cfg, sockets
}

func (t *tunnel) linkMTU() int {
	return min(max(t.placement.Route.LinkMTU, pathprobe.MinMTU), math.MaxUint16)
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
		label, err := p.Sockets.KernelLabel()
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
