package peer

import (
	"cmp"
	"slices"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/message"
)

// binding is what the datapaths need to carry the tunnel on one path. It is replaced, never changed.
type binding struct {
	bindingKey
	attachment socket.Attachment
	// configured is the forwarding entry before the path's state is applied.
	configured datapath.Entry
}

// bindingKey is all that a binding is made from.
type bindingKey struct {
	cfg    *Config
	pair   *pair
	member *member
	path   *pool.Path
	wiring *pool.Wiring
	// offKernel is the Peer's.
	offKernel bool
	// These are the pair's.
	blocked, closing, looping, trial bool
}

// unbindLostPaths takes the tunnel off the paths that the pool has replaced, or given to another tunnel.
func (p *Peer) unbindLostPaths() {
	p.forwarding.unbindUnless(func(b *binding) bool {
		on, _ := b.member.Path()
		return on == b.path
	})
}

// bind puts the tunnel in service on its paths. If nothing has changed, it does nothing.
func (p *Peer) bind() {
	old := p.forwarding.bindings
	var bindings []*binding
	for _, pr := range p.pairs {
		if pr.path() == nil {
			continue
		}
		key := bindingKey{
			cfg: p.cfg, pair: pr, member: pr.member, offKernel: p.offKernel,
			blocked: pr.placement.blocked, closing: !pr.removed.IsZero(), looping: pr.placement.looping, trial: pr.trialOf != nil,
		}
		key.path, key.wiring = pr.member.Path()
		if i := slices.IndexFunc(old, func(b *binding) bool { return b.bindingKey == key }); i >= 0 {
			bindings = append(bindings, old[i])
		} else {
			bindings = append(bindings, p.newBinding(key))
			p.carryOverRetest(pr, old)
		}
	}
	if !slices.Equal(bindings, old) || p.forwarding.unbound {
		p.forwarding.socket.Warnings.SetInterval(p.cfg.Path.Interval)
		p.forwarding.bind(bindings, p.cfg.Path.Roaming, p.cfg.Kernel)
		for _, b := range bindings {
			b.member.OtherPathsChanged()
		}
	}
	p.admitRoaming()
}

// carryOverRetest holds a pair's loss against its next path, and against those of its trials. They are likely to take the same uplink.
func (p *Peer) carryOverRetest(pr *pair, old []*binding) {
	size := cmp.Or(pr.trialOf, pr).retestSize
	isNew := !slices.ContainsFunc(old, func(b *binding) bool { return b.path == pr.path() })
	if size != 0 && isNew {
		pr.path().Suspect(size)
	}
}

func (p *Peer) newBinding(key bindingKey) *binding {
	cfg := key.cfg
	on := key.path
	w := key.wiring
	entry := datapath.Entry{
		Identity: datapath.Identity{
			Device: p.device.Index(), TAP: cfg.TAP, Format: cfg.Path.Format, VNI: cfg.VNI,
			Local: on.Local.Addr(), Remote: on.Remote.Addr(), Scope: on.Scope, VRF: on.Key.VRF, Port: on.Local.Port(), RemotePort: on.Remote.Port(),
		},
		Link: w.Link, Looping: key.looping, SendZero: cfg.Path.SendZero, ReceiveZero: cfg.Path.ReceiveZero,
		Kernel: cfg.Kernel != nil, Mark: cfg.Path.Mark, Label: w.Label, QoS: cfg.qos(),
		Standard: cfg.Path.Standard, CRCAll: cfg.CRCAll, Keyed: w.Keys != nil, EchoID: w.EchoID,
	}
	if entry.Keyed {
		entry.SendTag = w.Keys.SendTag(entry.VNI)
		entry.ReceiveTags = w.Keys.ReceiveTags(entry.VNI)
	}
	if perSecond := cfg.ChecksummedLimit; perSecond > 0 && cfg.Path.ReceiveZero {
		entry.ChecksummedLimit = limit.Rate{PerSecond: perSecond, Burst: perSecond/10 + 1}
	}
	attachment := socket.Attachment{Device: p.device.Socket(), Sockets: w.Sockets, Path: on.Socket}
	return &binding{bindingKey: key, attachment: attachment, configured: entry}
}

// entry applies the path's latest state. It is for the holder of forwarding.mu.
func (b *binding) entry() *datapath.Entry {
	e := b.configured
	state := b.path.State()
	e.Kernel = e.Kernel && b.member.counters != nil
	if e.Kernel {
		e.CounterSlot = b.member.counters.Slot()
	}
	e.Up = state.Up
	e.PeerStandby = state.PeerRole.Has(message.Standby)
	e.SendZero = e.SendZero && state.Zero
	e.PathMTU = state.MTU
	e.SendBySocket = state.Data.Steps.Has(stepdown.Socket | stepdown.Unsegmented)
	e.Unsegmented = state.Data.Steps.Has(stepdown.Unsegmented)
	entropies := state.Entropies.For(b.wiring.SourcePorts)
	e.SourcePorts = entropies.SourcePorts()
	e.Entropies = entropies.Table
	return &e
}

// forSockets returns the socket path's version of an entry. The kernel path's keeps zero checksums, for when it can send again.
func (b *binding) forSockets(entry *datapath.Entry) *datapath.Entry {
	if !b.offKernel {
		return entry
	}
	checksummed := *entry
	checksummed.SendZero = false
	return &checksummed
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
	case b.path.Suspected():
		return max(state.Fault, failover.Unclean)
	}
	return state.Fault
}
