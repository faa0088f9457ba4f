package fastpath

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/udptund/udptund/internal/flowlabel"
)

// Tunnel is what never changes in the life of a Handle.
type Tunnel struct {
	// Device is the TUN or TAP device's index.
	Device        int
	TAP, VXLAN    bool
	Local, Remote netip.Addr
	// Scope is the link's index, if an address is link-local.
	Scope int
	Port  uint16
	VNI   uint32
}

// Settings say what the kernel path may do for a tunnel. The zero value allows nothing.
type Settings struct {
	// Send and Receive allow zero-checksum IP packets that carry no CRC.
	Send, Receive bool
	// PathMTU is the longest outer packet to send.
	PathMTU int
	Label   flowlabel.Mode
	// FixedLabel is the label in flowlabel.Fixed mode.
	FixedLabel uint32
	// Flows spread over SourcePorts ports from FirstSourcePort. With none, the source is Tunnel.Port.
	FirstSourcePort, SourcePorts uint16
	Mark                         uint32
	// Keyed sends SendTag, and demands either of ReceiveTags.
	Keyed       bool
	SendTag     uint64
	ReceiveTags [2]uint64
	// EchoID, unless zero, leaves inner echo replies with that identifier to the socket,
	// and neighbour advertisements too.
	EchoID uint16
}

// Counters count inner packets, a large one as its segments.
type Counters struct {
	TxPackets, TxBytes uint64
	RxPackets, RxBytes uint64
	// TxDropped and RxDropped count packets that the kernel had no memory to rewrite.
	TxDropped, RxDropped uint64
}

// Add adds more to c.
func (c *Counters) Add(more Counters) {
	c.TxPackets += more.TxPackets
	c.TxBytes += more.TxBytes
	c.TxDropped += more.TxDropped
	c.RxPackets += more.RxPackets
	c.RxBytes += more.RxBytes
	c.RxDropped += more.RxDropped
}

// Handle steers one tunnel's share of the kernel path.
type Handle struct {
	d        *Datapath
	tunnel   Tunnel
	egress   egress
	obstacle atomic.Pointer[error]

	// The rest is guarded by d.mu.
	settings Settings
	// sender and receiver are what the maps hold; zero where they hold nothing.
	sender, receiver bpfTunnel
}

// Add registers a tunnel. The kernel path does nothing for it until Set allows.
func (d *Datapath) Add(t Tunnel) (*Handle, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.handles == nil {
		return nil, net.ErrClosed
	}
	err := d.objects.Traffic.Update(uint32(t.Device), []bpfCounters{}, ebpf.UpdateNoExist)
	if err == nil {
		err = d.countersOf(t.Device).Put(uint32(t.Device), []bpfCounters{}) // an earlier tunnel may have had the index
	}
	if err != nil {
		return nil, fmt.Errorf("adding the tunnel to the kernel path: %w", err)
	}
	h := &Handle{d: d, tunnel: t}
	h.obstacle.Store(new(error))
	d.handles[t.Device] = h
	// Another tunnel's route may lead through this device.
	d.reviewDue.raise()
	return h, nil
}

// Set puts s in force, as far as Obstacle allows. It is cheap when nothing has changed.
func (h *Handle) Set(s Settings) error {
	h.d.mu.Lock()
	defer h.d.mu.Unlock()
	if !h.open() {
		return net.ErrClosed
	}
	if s == h.settings {
		return nil
	}
	h.settings = s
	if s.Send && h.egress.pending() {
		if h.d.attachNow.Allow() {
			h.attach()
		} else {
			h.d.attachDue.raise()
		}
	}
	return h.apply()
}

// Obstacle says why the kernel path cannot send, although the Settings allow it. It never blocks.
func (h *Handle) Obstacle() error { return *h.obstacle.Load() }

// Counters returns the totals since Add. Read them before Close, which forgets them.
func (h *Handle) Counters() Counters {
	var perCPU []bpfCounters
	var sum Counters
	if h.d.countersOf(h.tunnel.Device).Lookup(uint32(h.tunnel.Device), &perCPU) != nil {
		return sum
	}
	for _, c := range perCPU {
		sum.Add(Counters{
			TxPackets: c.TxPackets, TxBytes: c.TxBytes, TxDropped: c.TxDropped,
			RxPackets: c.RxPackets, RxBytes: c.RxBytes, RxDropped: c.RxDropped,
		})
	}
	return sum
}

// countersOf mirrors counters_of in bpf/state.h.
func (d *Datapath) countersOf(device int) *ebpf.Map {
	if low := d.objects.LowTraffic; uint32(device) < low.MaxEntries() {
		return low
	}
	return d.objects.Traffic
}

// Close hands all of the tunnel's traffic back to the socket path.
func (h *Handle) Close() {
	h.egress.close()
	h.d.mu.Lock()
	defer h.d.mu.Unlock()
	if !h.open() {
		return
	}
	// Deleting from a map fails only if the entry is not there.
	_ = h.store(bpfTunnel{}, bpfTunnel{})
	_ = h.d.objects.Traffic.Delete(uint32(h.tunnel.Device))
	delete(h.d.handles, h.tunnel.Device)
	h.d.reviewDue.raise()
}

func (h *Handle) open() bool { return h.d.handles[h.tunnel.Device] == h }

// apply brings the maps in line with the settings and the host.
func (h *Handle) apply() error {
	sender, receiver, obstacle := h.plan()
	err := h.store(sender, receiver)
	if err != nil {
		// Stale settings must not stay in force.
		_ = h.store(bpfTunnel{}, bpfTunnel{})
		obstacle = fmt.Errorf("updating the kernel path: %w", err)
	}
	if old := *h.obstacle.Swap(&obstacle); fmt.Sprint(old) != fmt.Sprint(obstacle) {
		h.d.changes.raise()
	}
	return err
}

// plan decides what the maps should hold, and why that falls short of the settings.
func (h *Handle) plan() (sender, receiver bpfTunnel, obstacle error) {
	s := h.settings
	if !s.Send && !s.Receive {
		return sender, receiver, nil
	}
	r, err := h.d.usableRoute(h.tunnel, s)
	if err != nil {
		return sender, receiver, err
	}
	entry := newEntry(h.tunnel, s)
	if s.Receive {
		receiver = entry
		receiver.Coalescer = h.d.coalescerFor(r)
	}
	if !s.Send {
		return sender, receiver, nil
	}
	for _, obstacle := range []error{r.unsendable, h.d.host.checkQdisc(h.tunnel.Device), h.egress.obstacle()} {
		if obstacle != nil {
			return sender, receiver, obstacle
		}
	}
	return routed(entry, r), receiver, nil
}

func (h *Handle) store(sender, receiver bpfTunnel) error {
	return errors.Join(
		storeEntry(h.d.objects.Senders, uint32(h.tunnel.Device), &h.sender, sender),
		storeEntry(h.d.objects.Receivers, digest(identity(h.tunnel)), &h.receiver, receiver),
	)
}

func storeEntry(m *ebpf.Map, key any, held *bpfTunnel, entry bpfTunnel) error {
	var err error
	switch entry {
	case *held:
		return nil
	case bpfTunnel{}:
		err = m.Delete(key)
	default:
		err = m.Put(key, entry)
	}
	if err == nil {
		*held = entry
	}
	return err
}
