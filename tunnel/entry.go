package tunnel

import (
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/message"
)

// binding joins a tunnel to a path. It is replaced, never changed.
type binding struct {
	path    *peerPath
	pair    *pair
	traffic *pathTraffic
	socket.Attachment
	// configured is the forwarding entry before the path's state is applied.
	configured  datapath.Entry
	sourcePorts probing.Ports
	// These are the pair's, as they were when it was bound.
	blocked, closing bool
}

func (e *Endpoint) newBinding(m member, cfg *path.Config, at socket.Attachment, link int) *binding {
	t, p := m.tunnel, m.pair.path
	echo, _ := p.Echo()
	entry := datapath.Entry{
		Identity: datapath.Identity{
			Device: t.device.Index(), TAP: t.spec.Mode == ModeTAP, Format: cfg.Format, VNI: t.spec.VNI,
			Local: p.Local.Addr(), Remote: p.Remote.Addr(), Scope: p.Scope, VRF: p.key.VRF, Port: p.Local.Port(), RemotePort: p.Remote.Port(),
		},
		Link: link, Looping: m.pair.placement.Looping, SendZero: cfg.SendZero, ReceiveZero: cfg.ReceiveZero,
		Kernel: e.kernelServes(t.spec.Port), Mark: cfg.Mark, Label: cfg.Label, QoS: t.spec.qos(),
		Standard: t.spec.Peer == PeerStandard, CRCAll: t.spec.CRCAll, Keyed: cfg.Keys != nil, EchoID: echo.Identifier,
	}
	if entry.Keyed {
		entry.SendTag, entry.ReceiveTags = cfg.Keys.SendTag(entry.VNI), cfg.Keys.ReceiveTags(entry.VNI)
	}
	if perSecond := e.cfg.ChecksummedLimit; perSecond > 0 && cfg.ReceiveZero {
		entry.ChecksummedLimit = limit.Rate{PerSecond: perSecond, Burst: perSecond/10 + 1}
	}
	return &binding{p, m.pair, m.pair.traffic, at, entry, cfg.SourcePorts, m.pair.placement.Blocked, !m.pair.closeAt.IsZero()}
}

func (b *binding) entry() *datapath.Entry {
	e, state := b.configured, b.path.State()
	if e.Kernel = e.Kernel && b.traffic.counters != nil; e.Kernel {
		e.CounterSlot = b.traffic.counters.Slot()
	}
	e.Up, e.SendZero, e.PathMTU = state.Up, e.SendZero && state.Zero, state.MTU
	e.SendBySocket, e.Unsegmented = state.Data.Steps.Has(stepdown.Socket|stepdown.Unsegmented), state.Data.Steps.Has(stepdown.Unsegmented)
	routes := state.Entropies.For(b.sourcePorts)
	e.SourcePorts, e.Entropies = routes.SourcePorts(), routes.Table
	return &e
}

// fault says what keeps the tunnel from sending on the path, if anything.
func (b *binding) fault(state *path.State) failover.Fault {
	switch {
	case !state.Up:
		return failover.Down
	case b.blocked:
		return failover.Blocked
	case b.closing || state.PeerRole.Has(message.Closing):
		return failover.Closing
	}
	return state.Fault
}

// pathTraffic is one tunnel's share of both datapaths on one path. It implements path.Traffic.
type pathTraffic struct {
	forwarding *forwarding
	socket     *socket.Tunnel

	// The rest is guarded by forwarding.mu. counters is nil without the kernel path, and retired holds those of earlier ones.
	datapath system.Kernel
	counters system.PathCounters
	retired  datapath.Counters
}

func (t *pathTraffic) useKernel(d system.Kernel) {
	if t.datapath == d {
		return
	}
	if t.counters != nil {
		t.retired.Add(t.counters.Read())
		t.counters.Close()
	}
	if t.datapath, t.counters = d, nil; d != nil {
		t.counters, _ = d.NewPathCounters() // Without them, the path goes by socket.
	}
}

// Counters gives the packets and bytes of this path, with the drops of all.
func (t *pathTraffic) Counters() (socket, kernel datapath.Counters) {
	t.forwarding.mu.Lock()
	defer t.forwarding.mu.Unlock()
	kernel = t.retired
	if t.counters != nil {
		kernel.Add(t.counters.Read())
	}
	all := t.forwarding.kernel.counters()
	kernel.RxZero, kernel.RxChecksummed = all.RxZero, all.RxChecksummed
	kernel.RxDropped, kernel.RxUndelivered = all.RxDropped-all.RxLostInEngine, all.RxLostInEngine
	return t.socket.Counters(), kernel
}
