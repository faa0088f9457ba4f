package fake

import (
	"net/netip"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/record"
)

// Host is a machine on a Network. Daemons may run on it one after another. It is safe for concurrent use.
type Host struct {
	network *Network
	name    string

	// links are in the order of their default routes.
	links     []*Link
	lastIndex int
	// routedThrough has the addresses whose route leads into a tunnel.
	routedThrough map[netip.Addr]*Device
	// zeroDropped has the zero checksums that ports have not accepted since the last poll.
	zeroDropped []udpport.ZeroDatagram
	devices     map[string]*Device
	byIndex     map[int]*Device
	ports       map[netip.AddrPort]*port
	lastPort    uint16
	// counters has those of the kernel path, by slot.
	counters map[uint32]*pathCounters
	lastSlot uint32
	received int
	changed  func()
	faults   map[Operation]error
	hooks    map[Operation]func()
}

// Operation is something that a daemon asks of a Host.
type Operation string

// The operations that can be made to fail, or be watched.
const (
	OpenDevice     Operation = "open a device"
	ReadDevice     Operation = "read a device"
	SetAddresses   Operation = "set addresses"
	OpenPort       Operation = "open a port"
	ReadPort       Operation = "read a port"
	ReadQueueDrops Operation = "read the drops of devices"
	AddCounters    Operation = "add a path's counters"
	ReadCounters   Operation = "read a tunnel's counters"
)

// NewHost returns a Host with no links.
func (n *Network) NewHost(name string) *Host {
	const firstEphemeralPort = 32768
	return &Host{
		network: n, name: name, lastIndex: 1, lastPort: firstEphemeralPort, changed: func() {},
		devices: map[string]*Device{}, byIndex: map[int]*Device{}, ports: map[netip.AddrPort]*port{}, counters: map[uint32]*pathCounters{},
		routedThrough: map[netip.Addr]*Device{}, faults: map[Operation]error{}, hooks: map[Operation]func(){},
	}
}

func (h *Host) lock() (unlock func()) {
	h.network.mu.Lock()
	return h.network.mu.Unlock
}

// change runs f under the lock, and announces it as the kernel would.
func (h *Host) change(f func()) {
	h.network.mu.Lock()
	f()
	changed := h.changed
	h.network.mu.Unlock()
	changed()
}

// Fail has an operation fail with err from now on, or with nil work again.
func (h *Host) Fail(op Operation, err error) {
	defer h.lock()()
	h.faults[op] = err
}

// Before has hook called before each operation of a kind, on the caller's goroutine. It may block.
func (h *Host) Before(op Operation, hook func()) {
	defer h.lock()()
	h.hooks[op] = hook
}

func (h *Host) attempt(op Operation) error {
	h.network.mu.Lock()
	hook := h.hooks[op]
	err := h.faults[op]
	h.network.mu.Unlock()
	if hook != nil {
		hook()
	}
	return err
}

// Open is system.Open for this Host.
func (h *Host) Open(system.Options) (system.System, error) { return hostSystem{h}, nil }

// hostSystem is a Host as a daemon sees it.
type hostSystem struct{ *Host }

func (s hostSystem) Subscribe(changed func()) {
	defer s.lock()()
	s.changed = changed
}

func (s hostSystem) QueueDrops() map[string]uint64 {
	_ = s.attempt(ReadQueueDrops)
	defer s.lock()()
	drops := map[string]uint64{}
	for name, d := range s.devices {
		drops[name] = d.queueDrops
	}
	return drops
}

func (s hostSystem) Close()                                              { s.Subscribe(func() {}) }
func (s hostSystem) View() system.View                                   { return view(s) }
func (s hostSystem) MachineID() string                                   { return s.name }
func (hostSystem) Queues() int                                           { return 1 }
func (hostSystem) LabelSent(label uint32) uint32                         { return label }
func (hostSystem) InstalledRoutes() (map[underlay.LinkRoute]bool, error) { return nil, nil }
func (hostSystem) RoutesChanged()                                        {}
func (hostSystem) BufferErrors() uint64                                  { return 0 }
func (hostSystem) StopReading()                                          {}
func (hostSystem) DropInheritedEngine()                                  {}

// A fake daemon leaves nothing to its successor.

func (hostSystem) AdoptPorts([]record.Port) map[system.PortKey]system.Port { return nil }

func (hostSystem) AdoptDevices([]record.Tunnel, func(string) device.Options) []system.AdoptedDevice {
	return nil
}
