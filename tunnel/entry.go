package tunnel

import (
	"sync"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/kernel"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/stepdown"
)

// forwarding hands one tunnel's forwarding entry to both datapaths, and gives back their counters.
type forwarding struct {
	socket *socket.Tunnel

	// mu is never held across slow work, since a fallback takes it. Writers hold Endpoint.mu too.
	mu sync.Mutex
	// binding is nil while the tunnel has no device or no path.
	binding *binding
	kernel  kernelHandle
}

// binding joins a tunnel to a path. It is replaced, never changed.
type binding struct {
	path *peerPath
	socket.Attachment
	// configured is the forwarding entry before the path's state is applied.
	configured  datapath.Entry
	sourcePorts probing.Ports
}

func (e *Endpoint) newBinding(t *tunnel, p *peerPath, cfg *path.Config, at socket.Attachment) *binding {
	echo, _ := p.Echo()
	entry := datapath.Entry{
		Identity: datapath.Identity{
			Device: at.Device.Index(), TAP: t.spec.Mode == ModeTAP, Format: cfg.Format, VNI: t.spec.VNI,
			Local: p.Local.Addr(), Remote: p.Remote.Addr(), Scope: p.Scope, VRF: p.key.VRF, Port: p.Remote.Port(),
		},
		Looping: t.placement.Looping, SendZero: cfg.SendZero, ReceiveZero: cfg.ReceiveZero,
		Kernel: e.kernelServes(t.spec.Port), Mark: cfg.Mark, Label: cfg.Label, Marks: t.spec.marks(),
		Standard: t.spec.Peer == PeerStandard, CRCAll: t.spec.CRCAll, Keyed: cfg.Keys != nil, EchoID: echo.Identifier,
	}
	if entry.Keyed {
		entry.SendTag, entry.ReceiveTags = cfg.Keys.SendTag(entry.VNI), cfg.Keys.ReceiveTags(entry.VNI)
	}
	if perSecond := e.cfg.ChecksummedLimit; perSecond > 0 && cfg.ReceiveZero {
		entry.ChecksummedLimit = limit.Rate{PerSecond: perSecond, Burst: perSecond/10 + 1}
	}
	return &binding{p, at, entry, cfg.SourcePorts}
}

func (b *binding) entry() *datapath.Entry {
	e, state := b.configured, b.path.State()
	e.Up, e.SendZero, e.PathMTU = state.Up, e.SendZero && state.Zero, state.MTU
	e.SendBySocket, e.Unsegmented = state.Data.Steps.Has(stepdown.Socket|stepdown.Unsegmented), state.Data.Steps.Has(stepdown.Unsegmented)
	routes := state.Entropies.For(b.sourcePorts)
	e.SourcePorts, e.Entropies = routes.SourcePorts(), routes.Table
	return &e
}

// bind puts the tunnel in service, on kernel too if b allows. It may be slow.
func (f *forwarding) bind(b *binding, kernel *kernel.Datapath) {
	if !b.configured.Kernel {
		kernel = nil
	}
	f.useKernel(kernel, &b.configured)
	f.mu.Lock()
	f.binding = b
	f.mu.Unlock()
	f.publish()
}

// unbind takes the tunnel out of service.
func (f *forwarding) unbind() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.binding != nil && f.kernel.handle != nil {
		f.kernel.handle.Set(&datapath.Entry{Identity: f.binding.configured.Identity, Mark: f.binding.configured.Mark})
	}
	f.binding = nil
	f.socket.Set(nil, socket.Attachment{})
}

// publish reads the path's state under the lock, so that of two callers the later one wins.
func (f *forwarding) publish() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.binding == nil {
		return
	}
	entry := f.binding.entry()
	f.socket.Set(entry, f.binding.Attachment)
	if f.kernel.handle != nil {
		f.kernel.handle.Set(entry)
	}
}

// Counters implements path.Traffic.
func (f *forwarding) Counters() (socket, kernel datapath.Counters) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.socket.Counters(), f.kernel.counters()
}
