package overlay

import (
	"cmp"
	"net/netip"
	"runtime"
	"sync/atomic"

	"github.com/udptund/udptund/internal/host/underlay"
)

// Key names a remote end.
type Key struct {
	Local, Remote netip.Addr
	Port          uint16
}

func (k Key) forPrograms() bpfEnd {
	return bpfEnd{Local: words(k.Local), Remote: words(k.Remote), Port: uint32(k.Port)}
}

func keyOf(end *bpfEnd) Key {
	return Key{Local: addressOf(end.Local), Remote: addressOf(end.Remote), Port: uint16(end.Port)}
}

// Remedy is what is done to the packets of a remote end, beyond their labels.
type Remedy struct {
	// AddChecksums fills in zero checksums, and Segment keeps trains from the NIC.
	AddChecksums, Segment bool
	// HoldTooBig keeps each Packet Too Big from the kernel.
	HoldTooBig bool
	// Entropies, if there are any, are those that flows use in place of their hash.
	Entropies []uint32
}

// The flags of struct remedy in bpf/state.h.
const (
	flagAddChecksums = 1 << iota
	flagSegment
	flagHoldTooBig
)

// End is a remote end whose packets are counted.
type End struct {
	meter
	key       Key
	multipath bool
}

// AddEnd starts to count the packets of a remote end.
func (d *Datapath) AddEnd(key Key) (*End, error) {
	slot, err := d.traffic.Take()
	if err != nil {
		return nil, err
	}
	e := &End{meter: meter{d, slot}, key: key}
	e.SetRemedy(Remedy{})
	d.remedies.Rows[0][slot].End = key.forPrograms()
	if err := d.objects.Slots.Put(key.forPrograms(), slot); err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

// SetRemedy takes no system call. It is for one goroutine at a time, which may be any.
func (e *End) SetRemedy(r Remedy) {
	entry := &e.d.remedies.Rows[0][e.slot]
	entropies := r.Entropies[:min(len(r.Entropies), len(entry.Entropies))]
	for i, entropy := range entropies {
		atomic.StoreUint32(&entry.Entropies[i], entropy)
	}
	atomic.StoreUint32(&entry.EntropyCount, uint32(len(entropies)))
	var flags uint32
	if r.AddChecksums {
		flags |= flagAddChecksums
	}
	if r.Segment {
		flags |= flagSegment
	}
	if r.HoldTooBig {
		flags |= flagHoldTooBig
	}
	atomic.StoreUint32(&entry.Flags, flags)
	runtime.KeepAlive(e)
}

// SetNextHops names those that probes, and rerouted flows, pick from by their entropy. With fewer than two, the kernel picks.
func (e *End) SetNextHops(hops []underlay.Gateway) error {
	routes := e.d.objects.Routes
	if len(hops) < 2 {
		if !e.multipath {
			return nil
		}
		e.multipath = false
		return routes.Delete(e.slot)
	}
	var route bpfNextHops
	for i, hop := range hops[:min(len(hops), len(route.Hops))] {
		route.Hops[i].Link = uint32(hop.Link)
		route.Hops[i].Gateway = words(cmp.Or(hop.Address, e.key.Remote))
		route.Count++
	}
	e.multipath = true
	return routes.Put(e.slot, route)
}

// Close forgets the remote end.
func (e *End) Close() {
	_ = e.d.objects.Slots.Delete(e.key.forPrograms())
	atomic.StoreUint32(&e.d.remedies.Rows[0][e.slot].End.Port, 0)
	_ = e.SetNextHops(nil)
	e.d.traffic.Release(e.slot)
}
