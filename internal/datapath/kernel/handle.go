package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/udptund/udptund/internal/datapath"
)

var (
	errClosed    = errors.New("the kernel path is closed")
	errNotChosen = errors.New("the tunnel is set to use the socket path")
	errDown      = errors.New("the path is down")
	errLooping   = errors.New("the route to the peer leads back into the tunnel")
	errCRCAll    = errors.New(`crc = "all" reads every byte`)
	errLimited   = errors.New("received checksummed data goes by socket, where checksummed_limit counts it")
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
	standing  atomic.Pointer[standing]

	// mu is held across writes to the maps, and nothing slower.
	mu        sync.Mutex
	entry     *datapath.Entry
	placement placement
	// sender, entropies and receiver are what the maps hold; zero where they hold nothing.
	sender    bpfSender
	entropies []uint32
	receiver  bpfReceiver
	ledger    ledger
	// final holds the counts of a closed Handle.
	final *datapath.Counters
}

// standing is what the kernel path does for a tunnel, and why it does no more.
type standing struct {
	send, receive       error
	receivesChecksummed bool
}

func (s *standing) equals(other *standing) bool {
	return fmt.Sprint(s.send, s.receive, s.receivesChecksummed) == fmt.Sprint(other.send, other.receive, other.receivesChecksummed)
}

// Add registers a tunnel, and may be slow. The kernel path does nothing for it until Set allows.
func (d *Datapath) Add(id datapath.Identity, mark uint32) (*Handle, error) {
	e := &datapath.Entry{Identity: id, Mark: mark}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.handles == nil {
		return nil, errClosed
	}
	if d.handles[id.Device] != nil {
		return nil, errors.New("the device is on the kernel path already")
	}
	place, inherited := d.vacant[id.Device]
	if delete(d.vacant, id.Device); !inherited {
		var err error
		if place.slot, err = d.takeSlot(id.Device); err != nil {
			return nil, err
		}
	}
	h := &Handle{d: d, device: id.Device, slot: place.slot, entry: e, inherited: inherited}
	if h.egress.link = place.link; place.link != nil {
		h.egress.outcome.Store(new(error))
	}
	h.standing.Store(&standing{send: errNotChosen})
	d.handles[id.Device] = h
	if h.egress.pending() && d.attachNow.Allow() {
		h.attach()
	}
	if d.host.view == nil {
		d.look()
		d.engine.repair(d.host.view)
	}
	h.place()
	// Another tunnel's route may lead through this device.
	d.reviewDue.raise()
	return h, nil
}

func (d *Datapath) takeSlot(device int) (uint32, error) {
	slot, err := d.traffic.take()
	if err != nil {
		return 0, err
	}
	if err := d.objects.Devices.Put(slot, uint32(device)); err != nil {
		d.traffic.release(slot)
		return 0, fmt.Errorf("adding the device to the kernel path: %w", err)
	}
	return slot, nil
}

// Set puts e in force, whose Device must be the one given to Add. What e forbids has stopped when
// Set returns. What it allows may have to wait for the background, and Changes then tells.
func (h *Handle) Set(e *datapath.Entry) { h.update(func() { h.entry = e }) }

// Sending reports whether the kernel path sends the tunnel's data.
func (h *Handle) Sending() bool { return h.Obstacle() == nil }

// Obstacle says why the kernel path does not send the tunnel's data, or is nil if it does.
func (h *Handle) Obstacle() error { return h.standing.Load().send }

// Receiving reports whether the kernel path takes the tunnel's checksummed data. The port's sockets should
// then have UDP GRO off: it joins datagrams before the programs see them, and those must go by socket.
func (h *Handle) Receiving() bool { return h.standing.Load().receivesChecksummed }

// ReceiveObstacle says why received data is slower than it could be, where Obstacle does not.
func (h *Handle) ReceiveObstacle() error { return h.standing.Load().receive }

// Counters returns the totals since Add, also after Close. It makes no system call.
func (h *Handle) Counters() datapath.Counters {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.final != nil {
		return *h.final
	}
	return h.readCounters()
}

func (h *Handle) readCounters() datapath.Counters {
	c, _ := h.d.traffic.read(h.slot)
	c.RxDropped, c.RxLostInEngine = c.RxDropped+h.ledger.lost, h.ledger.lost
	return c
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
	d.traffic.release(slot)
}

func (h *Handle) stop() {
	h.mu.Lock()
	if h.final == nil {
		if !h.d.objects.store.Leaving() {
			h.clear()
		}
		h.standing.Store(&standing{send: errClosed})
		h.final = new(h.readCounters())
	}
	h.mu.Unlock()
	h.egress.close()
}

// update makes a change, and brings the maps in line.
func (h *Handle) update(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.final != nil {
		return
	}
	change()
	sender, entropies, receiver, now := h.plan()
	if err := h.store(sender, entropies, receiver); err != nil {
		h.clear() // a stale entry could go on sending zero checksums
		now = &standing{send: fmt.Errorf("updating the kernel path: %w", err)}
	}
	if !h.standing.Swap(now).equals(now) {
		h.d.changes.raise()
	}
	if errors.Is(now.send, errAttaching) {
		h.d.attachDue.raise()
	}
	if h.placement.flow != flowOf(h.entry) {
		h.d.reviewDue.raise()
	}
}

// plan decides what the maps should hold.
func (h *Handle) plan() (sender bpfSender, entropies []uint32, receiver bpfReceiver, now *standing) {
	e, p := h.entry, &h.placement
	unusable := p.unusable
	if p.flow != flowOf(e) {
		unusable = errRouting
	}
	now = &standing{send: cmp.Or(checkEntry(e), unusable, p.unsendable)}
	if now.send == nil && !e.SendZero && p.noEngine != nil {
		now.send = fmt.Errorf("the kernel path cannot calculate checksums: %w", p.noEngine)
	}
	if now.send = cmp.Or(now.send, h.egress.obstacle()); now.send == nil {
		sender, entropies = newSender(e, h.slot, p.route), e.Entropies
	} else if h.sender != sender {
		sender = h.sender
		sender.Paused = true
	}

	// The programs run before the host's firewall. Keepalives do not, so Up shuts out a blocked peer here too.
	if !e.Kernel || !e.Up || unusable != nil {
		return sender, entropies, receiver, now
	}
	if now.receive = p.unreceivable; now.receive != nil {
		return sender, entropies, receiver, now
	}
	receiver = newReceiver(e, h.slot, p)
	now.receivesChecksummed = receiver.TakesChecksummed && !e.CRCAll
	switch {
	case !receiver.TakesChecksummed:
		now.receive = errLimited
	case p.noEngine != nil && (p.route.gro || p.forwards):
		now.receive = fmt.Errorf("receiving is slower, as the kernel path may be unable to merge or forward packets: %w", p.noEngine)
	}
	return sender, entropies, receiver, now
}

// checkEntry says why the kernel path may not send under e, on any host.
func checkEntry(e *datapath.Entry) error {
	switch {
	case !e.Kernel, e.SendBySocket:
		return errNotChosen
	case e.Looping:
		return errLooping
	case !e.Up:
		return errDown
	case e.CRCAll:
		return errCRCAll
	}
	return nil
}

// clear empties the maps. Deleting fails only if the entry is not there.
func (h *Handle) clear() { _ = h.store(bpfSender{}, nil, bpfReceiver{}) }

// store writes a table of entropies before the sender that uses it, and deletes it after.
func (h *Handle) store(sender bpfSender, entropies []uint32, receiver bpfReceiver) error {
	maps := &h.d.objects
	if len(entropies) > 0 && !slices.Equal(entropies, h.entropies) {
		table := &bpfEntropies{Slot: h.slot}
		table.Count = uint32(copy(table.Values[:], entropies))
		if err := maps.EntropyTables.Put(h.slot, table); err != nil {
			return err
		}
		h.entropies = entropies
	}
	err := storeEntry(maps.Senders, h.slot, &h.sender, sender)
	if h.receiver.Id != receiver.Id {
		err = errors.Join(err, storeEntry(maps.Receivers, digest(h.receiver.Id), &h.receiver, bpfReceiver{}))
	}
	err = errors.Join(err, storeEntry(maps.Receivers, digest(receiver.Id), &h.receiver, receiver))
	if len(entropies) == 0 && h.entropies != nil {
		h.entropies = nil
		err = errors.Join(err, maps.EntropyTables.Delete(h.slot))
	}
	return err
}

func storeEntry[T comparable](m *ebpf.Map, key any, held *T, entry T) error {
	var none T
	var err error
	switch entry {
	case *held:
		return nil
	case none:
		err = m.Delete(key)
	default:
		err = m.Put(key, entry)
	}
	if err == nil {
		*held = entry
	}
	return err
}
