package tunnel

import (
	"maps"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/record"
)

// recordKeeper keeps the record current, since a daemon may be killed at any moment.
type recordKeeper struct {
	file *store.File
	// stale is set by any change but one of a counter.
	stale bool
	// written is when the record last was, which took cost.
	written time.Time
	cost    time.Duration
	failed  bool
}

// due returns when to write. With many tunnels, the rests keep that to a small share of the time.
func (k *recordKeeper) due() time.Time {
	const changeRestFactor, counterRestFactor = 10, 1000
	if k.stale {
		return k.written.Add(min(changeRestFactor*k.cost, pollInterval))
	}
	return k.written.Add(max(pollInterval, min(counterRestFactor*k.cost, time.Minute)))
}

// writeRecord is for the holder of e.mu.
func (e *Endpoint) writeRecord() {
	k, start := &e.record, time.Now()
	content, err := e.makeRecord().Encode()
	if err == nil && k.file == nil {
		k.file, err = e.store.NewFile(store.Record, content)
	} else if err == nil {
		err = k.file.Write(content)
	}
	if err != nil && !k.failed {
		e.log.Warn("the record for a successor cannot be written, so a restart may lose packets", "cause", err)
	}
	k.stale, k.failed, k.written, k.cost = false, err != nil, time.Now(), time.Since(start)
}

func (e *Endpoint) makeRecord() record.Record {
	r := record.Record{ChecksumErrors: e.refusals.total}
	for _, t := range e.tunnels {
		if t.device.Device != nil {
			r.Tunnels = append(r.Tunnels, t.record())
		}
	}
	for key, p := range e.paths {
		saved := p.Record()
		saved.VRF = key.VRF
		r.Paths = append(r.Paths, saved)
	}
	for key, p := range e.ports {
		drops := p.Drops.Named(nil) // The sockets themselves remember their overflows.
		addCounts(drops, p.earlierDrops)
		r.Ports = append(r.Ports, record.Port{
			Endpoint: record.Endpoint(key), KernelLabel: p.sockets.PickedLabel(), Drops: drops,
			Automatic: 1 + slices.Index(e.autoPorts[key.At(0)], key.Local.Port()),
		})
	}
	return r
}

func (t *tunnel) record() record.Tunnel {
	s, d := &t.spec, &t.device
	r := record.Tunnel{
		Name: s.Name, Descriptor: d.Descriptor(), Index: d.Index(), VRF: s.VRF, Port: s.Port, VNI: s.VNI,
		Addresses: d.Addresses(), Bridge: s.Bridge, Isolated: d.isolated,
		State: t.condition.State, Reason: t.condition.Reason, Since: t.since,
	}
	r.Counts, r.Kernel = t.forwarding.counts()
	r.QueueDrops = d.queueDrops.addTo(r.Counts)
	addCounts(r.Counts, t.earlierCounts)
	active := t.forwarding.active.Load()
	for _, p := range t.pairs {
		if !p.spare {
			r.Pairs = append(r.Pairs, p.record(active != nil && active.pair == p))
		}
	}
	return r
}

func (p *pair) record(inUse bool) record.Pair {
	r := record.Pair{Local: p.local, Remote: p.remote, LocalInUse: p.placement.Route.Local, Up: p.up, InUse: inUse}
	if o := p.learned; p.isLearned() {
		r.LocalInUse, r.RemoteInUse, r.Learned = o.Local.Addr(), o.Remote.Addr(), &record.Learned{Port: o.Remote.Port(), Itself: o.Seen.From, Us: o.Seen.To}
	} else if p.name != nil {
		r.RemoteInUse, _ = p.name.Addr()
	}
	return r
}

// resumeCounts has the counters go on from a predecessor's.
func (e *Endpoint) resumeCounts(r *record.Record) {
	saved := map[string]record.Tunnel{}
	for _, t := range r.Tunnels {
		saved[t.Name] = t
	}
	for _, t := range e.tunnels {
		was := saved[t.spec.Name]
		t.earlierCounts = record.Counts{}
		maps.Copy(t.earlierCounts, was.Counts)
		if h := t.forwarding.kernel.handle; h == nil || !h.KeptCounters() {
			addCounts(t.earlierCounts, was.Kernel)
		}
	}
	for _, was := range r.Ports {
		if p := e.ports[reconcile.PortKey(was.Endpoint)]; p != nil {
			p.earlierDrops = was.Drops
		}
	}
	e.refusals.total += r.ChecksumErrors
}
