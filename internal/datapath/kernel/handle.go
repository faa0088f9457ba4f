package kernel

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/host/underlay"
)

var (
	errClosed    = errors.New("the kernel path is closed")
	errNotChosen = errors.New("the tunnel is set to use the socket path")
	errDown      = errors.New("the path is down")
	errLooping   = errors.New("the route to the peer leads back into the tunnel")
	errCRCAll    = errors.New(`crc = "all" reads every byte`)
	errLimited   = errors.New("received checksummed data goes by socket, where checksummed_limit counts it")
	errNoRoute   = errors.New("there is no route to the peer")
	errRouting   = errors.New("the kernel path is still looking up the route")
)

// Handle steers one tunnel's share of the kernel path. Only its Close can be slow.
type Handle struct {
	d      *Datapath
	device int
	slot   uint32
	// inherited says that the slot was a predecessor's.
	inherited bool
	egress    egress
	status    atomic.Pointer[status]
	// changed is called after each change of status.
	changed func()
	// unplaced says that the route of an entry has yet to be looked up.
	unplaced atomic.Bool
	// lostInEngine is lossTracker's count, for readers that take no lock. final holds the counts of a closed Handle.
	lostInEngine atomic.Uint64
	final        atomic.Pointer[datapath.Counters]

	// These two are guarded by Datapath.mu. placedAfter is how many packets had passed when the routes were last looked up.
	placedAfter uint64
	lossTracker lossTracker

	// mu is held across writes to the maps, and nothing slower.
	mu sync.Mutex
	// entries has one for each of the tunnel's paths. It sends on the first.
	entries []*datapath.Entry
	// hasSent says that the kernel path has been the one to send, at some time.
	hasSent bool
	// placements has those that have been found for the entries.
	placements map[underlay.Flow]*placement
	// sender, entropies and receivers are what the maps hold; zero where they hold nothing.
	sender    bpfSender
	entropies []uint32
	receivers []bpfReceiver
}

// status is what the kernel path does for a tunnel, and why it does no more.
type status struct {
	// send says why the kernel path does not send, and receive why receiving is slower than it could be.
	send, receive       error
	receivesChecksummed bool
	steppedAside        bool
}

func (s *status) equals(other *status) bool {
	sameReasons := fmt.Sprint(s.send, s.receive) == fmt.Sprint(other.send, other.receive)
	return sameReasons && s.receivesChecksummed == other.receivesChecksummed && s.steppedAside == other.steppedAside
}

// Add registers a tunnel with at least one entry, as Set would. It may be slow.
// changed is called after the Handle's Obstacle, SteppedAside, Receiving or ReceiveObstacle has changed. It must not wait, nor call the Handle.
func (d *Datapath) Add(changed func(), entries ...*datapath.Entry) (*Handle, error) {
	id := entries[0].Identity
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.handles == nil {
		return nil, errClosed
	}
	if d.handles[id.Device] != nil {
		return nil, errors.New("the device is on the kernel path already")
	}
	owned, inherited := d.unclaimed[id.Device]
	delete(d.unclaimed, id.Device)
	if !inherited {
		var err error
		owned.slot, err = d.takeSlot(id.Device)
		if err != nil {
			return nil, err
		}
	}
	h := &Handle{d: d, device: id.Device, slot: owned.slot, entries: entries, inherited: inherited, changed: changed}
	h.egress.link = owned.link
	if owned.link != nil {
		h.egress.outcome.Store(new(error))
	}
	h.status.Store(&status{send: errNotChosen})
	d.handles[id.Device] = h
	if h.egress.pending() && d.attachNow.Allow() {
		h.attach()
	}
	if d.host.view == nil {
		d.refreshHost()
		d.engine.repair(d.host.view)
	}
	h.place()
	// Another tunnel's route may lead through this device.
	d.reviewDue.raise()
	return h, nil
}

func (d *Datapath) takeSlot(device int) (uint32, error) {
	slot, err := d.traffic.Take()
	if err != nil {
		return 0, err
	}
	if err := d.objects.Devices.Put(slot, uint32(device)); err != nil {
		d.traffic.Release(slot)
		return 0, fmt.Errorf("adding the device to the kernel path: %w", err)
	}
	return slot, nil
}

// Set puts an entry in force for each of the tunnel's paths, whose Device must be the one given to Add. It sends on the first.
// What they forbid has stopped when Set returns. What they allow may have to wait for the background.
func (h *Handle) Set(entries ...*datapath.Entry) { h.update(func() { h.entries = entries }) }

// Sending reports whether the kernel path sends the tunnel's data.
func (h *Handle) Sending() bool { return h.Obstacle() == nil }

// Obstacle says why the kernel path does not send the tunnel's data, or is nil if it does.
func (h *Handle) Obstacle() error { return h.status.Load().send }

// SteppedAside reports whether the tunnel has lost the kernel path to something on this host, such as a qdisc.
func (h *Handle) SteppedAside() bool { return h.status.Load().steppedAside }

// Receiving reports whether the kernel path takes the tunnel's checksummed data. The port's sockets should
// then have UDP GRO off: it joins datagrams before the programs see them, and those must go by socket.
func (h *Handle) Receiving() bool { return h.status.Load().receivesChecksummed }

// ReceiveObstacle says why received data is slower than it could be, where Obstacle does not.
func (h *Handle) ReceiveObstacle() error { return h.status.Load().receive }

// Counters returns the totals since Add, also after Close. It makes no system call, and takes no lock.
func (h *Handle) Counters() datapath.Counters {
	c, _ := h.d.traffic.read(h.slot)
	if final := h.final.Load(); final != nil {
		return *final // The slot may have been another's when it was read.
	}
	c.RxLostInEngine = h.lostInEngine.Load()
	c.RxDropped += c.RxLostInEngine
	return c
}

// packets counts those that have passed either way.
func (h *Handle) packets() uint64 {
	c := h.Counters()
	return c.TxPackets + c.RxPackets
}

// Close hands all of the tunnel's traffic back to the socket path. It may be slow.
func (h *Handle) Close() {
	h.stop()
	h.d.mu.Lock()
	defer h.d.mu.Unlock()
	if h.d.handles[h.device] == h {
		h.d.freeSlot(h.slot)
		delete(h.d.handles, h.device)
		h.d.reviewDue.raise()
	}
}

func (d *Datapath) freeSlot(slot uint32) {
	if !d.objects.store.Leaving() {
		_ = d.objects.Devices.Delete(slot) // Linux may have done so
	}
	d.traffic.Release(slot)
}

func (h *Handle) stop() {
	h.mu.Lock()
	if h.final.Load() == nil {
		if !h.d.objects.store.Leaving() {
			h.clear()
		}
		h.status.Store(&status{send: errClosed})
		h.final.Store(new(h.Counters()))
	}
	h.mu.Unlock()
	h.egress.close()
}
