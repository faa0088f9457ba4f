package fake

import (
	"errors"
	"net/netip"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// The kernel path is the only one that moves data here, so a daemon that is to carry some must use it.

var (
	errDown      = errors.New("the path is down")
	errNotChosen = errors.New("the tunnel is set to use the socket path")
)

var hashKey = flowlabel.Key{1}

// Send has a program on the host send one inner packet of a flow through the device.
func (d *Device) Send(flow uint16, size int) {
	defer d.host.lock()()
	if !d.state.Carrier || d.kernel == nil || d.kernel.obstacle() != nil {
		return
	}
	e := d.kernel.entries[0]
	entropy := e.Entropy(&hashKey, packet.Tuple{0: byte(flow >> 8), 1: byte(flow)}, 0)
	from := d.host.ports[netip.AddrPortFrom(e.Local, e.SourcePort(entropy))]
	header := e.Format.Append(nil, encap.Header{VNI: e.VNI, Protocol: encap.ProtoIPv6, HasTag: e.Keyed, Tag: e.SendTag})
	outer := Packet{
		To: netip.AddrPortFrom(e.Remote, e.RemotePort), Label: entropy & packet.LabelMask, Zero: e.SendZero,
		Size: encap.OuterLen + len(header) + size, Payload: header, IsData: true,
	}
	if from != nil && from.send(outer) == nil {
		d.kernel.count(e, datapath.Counters{TxPackets: 1, TxBytes: uint64(size)})
	}
}

// Received counts the data packets that have come out of any of the host's devices.
func (h *Host) Received() int {
	defer h.lock()()
	return h.received
}

// deliver takes an inner packet that was admitted under an entry.
func (h *Host) deliver(e *datapath.Entry, size int) {
	defer h.lock()()
	if d := h.byIndex[e.Device]; d != nil && d.kernel != nil && !d.down {
		d.state.Received++
		h.received++
		d.kernel.count(e, datapath.Counters{RxPackets: 1, RxBytes: uint64(size)})
	}
}

func (s hostSystem) LoadKernel() (system.Kernel, error) { return kernelPath(s), nil }

type kernelPath struct{ *Host }

func (kernelPath) TakeOver() error { return nil }
func (kernelPath) Yield()          {}
func (kernelPath) Close()          {}

func (k kernelPath) Add(_ func(), entries ...*datapath.Entry) (system.KernelTunnel, error) {
	defer k.lock()()
	d := k.byIndex[entries[0].Device]
	if d == nil {
		return nil, errors.New("the device has gone")
	}
	d.kernel = &kernelTunnel{device: d, entries: entries}
	return d.kernel, nil
}

type kernelTunnel struct {
	device   *Device
	entries  []*datapath.Entry
	counters datapath.Counters
}

func (t *kernelTunnel) count(e *datapath.Entry, more datapath.Counters) {
	t.counters.Add(more)
	if c := t.device.host.counters[e.CounterSlot]; c != nil {
		c.counters.Add(more)
	}
}

func (t *kernelTunnel) obstacle() error {
	if len(t.entries) == 0 || !t.entries[0].Up {
		return errDown
	}
	if !t.entries[0].Kernel {
		return errNotChosen
	}
	return nil
}

func (t *kernelTunnel) Set(entries ...*datapath.Entry) {
	defer t.device.host.lock()()
	t.entries = entries
	t.device.state.KernelWrites++
}

func (t *kernelTunnel) Obstacle() error {
	defer t.device.host.lock()()
	return t.obstacle()
}

func (t *kernelTunnel) Counters() datapath.Counters {
	_ = t.device.host.attempt(ReadCounters)
	defer t.device.host.lock()()
	return t.counters
}

func (t *kernelTunnel) Close()               { t.Set() }
func (*kernelTunnel) ReceiveObstacle() error { return nil }
func (*kernelTunnel) SteppedAside() bool     { return false }
func (*kernelTunnel) Receiving() bool        { return true }
func (*kernelTunnel) KeptCounters() bool     { return false }

func (k kernelPath) NewPathCounters() (system.PathCounters, error) {
	if err := k.attempt(AddCounters); err != nil {
		return nil, err
	}
	defer k.lock()()
	k.lastSlot++
	c := &pathCounters{host: k.Host, slot: k.lastSlot}
	k.counters[c.slot] = c
	return c, nil
}

type pathCounters struct {
	host     *Host
	slot     uint32
	counters datapath.Counters
}

func (c *pathCounters) Slot() uint32 { return c.slot }

func (c *pathCounters) Read() datapath.Counters {
	defer c.host.lock()()
	return c.counters
}

func (c *pathCounters) Close() {
	defer c.host.lock()()
	delete(c.host.counters, c.slot)
}
