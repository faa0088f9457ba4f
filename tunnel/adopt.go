package tunnel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
)

// Adopting is a reload from what a predecessor left. Its devices and ports are put in place as if this
// Endpoint had opened them, and the Config then decides which stay. Nothing is read, and no eBPF program
// is replaced, until takeOver. So a start that fails before then has changed nothing.

// maxAttempts daemons may die while they adopt one record.
const maxAttempts = 2

// inheritance is what is known of a predecessor, until this Endpoint has taken over.
type inheritance struct {
	// file is nil if there is no record.
	file *store.File
	record.Record
	paths map[reconcile.PathKey]*record.Path
}

// readRecord returns an inheritance without a record if that cannot be trusted.
func (e *Endpoint) readRecord() *inheritance {
	in := &inheritance{file: e.store.InheritedFile(store.Record), paths: map[reconcile.PathKey]*record.Path{}}
	if in.file == nil {
		return in
	}
	// A predecessor that still runs is the way back from a failure, however many there are.
	if e.store.Predecessor == nil && in.file.CountAttempt() >= maxAttempts {
		e.log.Warn("two daemons have died while they adopted the previous state, so all of it is discarded")
		e.store.Discard(e.store.Inherited("")...)
		return &inheritance{}
	}
	if err := in.read(); err != nil {
		e.log.Warn("the previous daemon's record is discarded, and its paths start afresh", "cause", err)
	}
	for i := range in.Paths {
		p := &in.Paths[i]
		if err := p.Check(); err != nil {
			e.log.Warn("the record of a path is discarded, and it starts afresh", "remote", p.Remote.String(), "cause", err)
		} else {
			in.paths[reconcile.PathKey{PortKey: reconcile.PortKey(p.Endpoint), Remote: p.Remote}] = p
		}
	}
	return in
}

func (in *inheritance) read() error {
	content, err := in.file.Read()
	if err == nil {
		in.Record, err = record.Decode(content)
	}
	return err
}

// keepHashKey adopts the key of the flow hash, so that no flow changes its label. It is kept apart from the record.
func (e *Endpoint) keepHashKey() (err error) {
	if file := e.store.InheritedFile(store.HashKey); file != nil {
		if key, _ := file.Read(); len(key) == len(e.hashKey) {
			copy(e.hashKey[:], key)
		} else {
			e.log.Warn("the previous daemon's hash key is damaged, so flows get new labels")
		}
	}
	e.hashKeyFile, err = e.store.NewFile(store.HashKey, e.hashKey[:])
	return err
}

// adoptPorts puts the inherited ports in place.
func (e *Endpoint) adoptPorts(host system.View) {
	saved := map[reconcile.PortKey]record.Port{}
	for _, p := range e.inherited.Ports {
		saved[reconcile.PortKey(p.Endpoint)] = p
	}
	var automatic []*port
	for key, sockets := range e.system.AdoptPorts(e.inherited.Ports) {
		p := e.addPort(host, key, sockets)
		p.adopted = true
		if p.auto = saved[key].Automatic > 0; p.auto {
			automatic = append(automatic, p)
		}
	}
	slices.SortFunc(automatic, func(a, b *port) int { return saved[a.key].Automatic - saved[b.key].Automatic })
	for _, p := range automatic {
		if address := p.key.At(0); len(e.autoPorts[address]) < autoPortCount-1 {
			e.autoPorts[address] = append(e.autoPorts[address], p.key.Local.Port())
		}
	}
}

// adoptDevices puts a tunnel in place for each inherited device, with the settings that it was last given.
func (e *Endpoint) adoptDevices() {
	made := map[string]*tunnel{}
	options := func(name string) device.Options {
		made[name] = e.newTunnel(name)
		return e.deviceOptions(made[name])
	}
	for _, found := range e.system.AdoptDevices(e.inherited.Tunnels, options) {
		was, link := found.Saved, found.Link
		t := made[was.Name]
		e.resume(t, was, found.TAP)
		t.device.Device = found.Device
		t.device.carrier, t.device.mtu, t.device.isolated = link.Carrier, link.MTU, was.Isolated
		t.device.queueDrops.follow(was.Name, was.QueueDrops, link.Carrier)
		e.tunnels = append(e.tunnels, t)
	}
}

// resume gives a tunnel those of its earlier settings, and that part of its state, that a reload looks at.
func (e *Endpoint) resume(t *tunnel, was record.Tunnel, tap bool) {
	t.spec = Spec{Name: was.Name, Mode: ModeTUN, VRF: was.VRF, Port: was.Port, VNI: was.VNI, Addresses: was.Addresses, Bridge: was.Bridge}
	if tap {
		t.spec.Mode = ModeTAP
	}
	t.condition.State, t.recorded, t.since = was.State, Condition{State: was.State, Reason: was.Reason}, was.Since
	inUse := slices.IndexFunc(was.Pairs, func(p record.Pair) bool { return p.InUse })
	for i, saved := range was.Pairs {
		p := newPair(pairKey{local: saved.Local, remote: saved.Remote, vrf: was.VRF})
		if l := saved.Learned; l != nil && saved.LocalInUse.Is6() && saved.RemoteInUse.Is6() && l.Itself.Is6() && l.Us.Is6() {
			p.learned = roaming.Origin{
				Local: netip.AddrPortFrom(saved.LocalInUse, was.Port), Remote: netip.AddrPortFrom(saved.RemoteInUse, l.Port),
				Seen: message.Addresses{From: l.Itself, To: l.Us},
			}
		}
		if p.name = e.nameOf(saved.Remote); p.name != nil && saved.RemoteInUse.Is6() {
			p.name.Assume(time.Now(), saved.RemoteInUse)
		}
		if i < inUse {
			p.candidate.Left(time.Now())
		}
		p.placement.Route.Local, p.up, p.candidate.Worked = saved.LocalInUse, saved.Up, saved.InUse
		t.pairs = append(t.pairs, p)
	}
}

// takeOver is the point from which packets are ours. Every tunnel's forwarding entry is in force by then.
func (e *Endpoint) takeOver() {
	in := e.inherited
	e.inherited = nil
	if stop := e.store.Predecessor; stop != nil {
		if err := stop(); err != nil {
			e.log.Warn("the previous daemon did not confirm that it has stopped", "cause", err)
		}
	}
	if e.kernel != nil {
		if err := e.kernel.TakeOver(); err != nil {
			e.log.Error("the kernel path could not be taken over; restart the daemon with a stop", "error", err)
		}
	}
	e.serve()
	if e.store.Predecessor != nil && in.file != nil {
		_ = in.read() // It has counted on since the first reading. That has been warned of, if it failed.
	}
	e.resumeCounts(&in.Record)
}

// dropUnclaimed lets go of all that was not adopted. The earlier record and hash key have been replaced by then.
func (e *Endpoint) dropUnclaimed() {
	unclaimed := e.store.Inherited("")
	var unused []string
	for _, it := range unclaimed {
		if !it.Is(store.Record) && !it.Is(store.HashKey) {
			unused = append(unused, it.Name)
		}
	}
	if len(unused) > 0 {
		e.log.Info("inherited descriptors that are not wanted, or not what their names say, are discarded", "count", len(unused), "first", unused[0])
	}
	// Each eBPF link takes a grace period to close.
	e.running.Go(func() {
		e.store.Discard(unclaimed...)
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.kernel == nil {
			e.system.DropInheritedEngine()
		}
	})
}

// leave stops probing and reading, so that what arrives waits for the successor, and writes the last record.
func (e *Endpoint) leave() {
	for _, p := range e.paths {
		p.Close()
	}
	e.system.StopReading()
	e.writeRecord()
	if e.store.Released != nil {
		e.store.Released()
	}
}
