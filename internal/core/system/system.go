// Package system is all that the core asks of the machine: its view of the network, devices, ports and
// the kernel path. The core sees only these interfaces, so tests can run it whole on package fake.
package system

import (
	"net"
	"net/netip"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/record"
)

// System is one network namespace. It is safe for concurrent use.
type System interface {
	// View, InstalledRoutes and RoutesChanged are as in underlay.Watcher.
	View() View
	InstalledRoutes() (map[underlay.LinkRoute]bool, error)
	RoutesChanged()
	// Subscribe has changed called whenever a View may be out of date. It must not block.
	Subscribe(changed func())
	// MachineID differs from one host to the next, and may be empty.
	MachineID() string

	// Queues is the number of workers on the socket path.
	Queues() int
	// OpenDevice does not look at the options' Queues and Store.
	OpenDevice(device.Options) (Device, error)
	// OpenPort lets the kernel pick the number if key has none. A port that is not a tunnel's own is only sent from.
	OpenPort(key PortKey, isTunnelPort bool) (Port, error)
	// LoadKernel loads the kernel path, or says why this host cannot run it.
	LoadKernel() (Kernel, error)
	// LoadOverlays does the same for the programs that look after the kernel's own tunnels.
	LoadOverlays() (*overlay.Datapath, error)
	// LabelSent gives the flow label that really leaves when a control message asks for one.
	LabelSent(label uint32) uint32

	// QueueDrops is as in package device. The rest is as in package udpport, and for one goroutine at a time.
	QueueDrops() map[string]uint64
	BufferErrors() uint64
	PollChecksumErrors(ports []uint16) ChecksumErrors

	// AdoptPorts and AdoptDevices claim what a predecessor has left, with the help of its record.
	AdoptPorts(saved []record.Port) map[PortKey]Port
	AdoptDevices(saved []record.Tunnel, options func(name string) device.Options) []AdoptedDevice
	// DropInheritedEngine is as in package kernel, and DropInheritedSegmenter as in package overlay.
	DropInheritedEngine()
	DropInheritedSegmenter()

	// StopReading returns once no packet is read any more.
	StopReading()
	// Close comes after that of every device, port and Kernel.
	Close()
}

// View is an underlay.View.
type View interface {
	Resolve(underlay.Query) (underlay.Route, error)
	Sources(underlay.Query) []underlay.Source
	Usable(local netip.Addr, scope int) bool
	Reachable(underlay.Query) ([]underlay.Route, error)
	Link(name string) (underlay.Link, bool)
	LinkAt(index int) (underlay.Link, bool)
	IsBridge(name string) bool
	Addresses(link int) []netip.Prefix

	// The rest is for overlays.

	Links() ([]underlay.Link, error)
	MovedTunnels() []underlay.Link
	IPv6Addresses() []netip.Addr
	IPsecCoversPort(port uint16, remotes []netip.Prefix) (bool, error)
	Route(underlay.Flow) (underlay.NextHop, error)
	ForgetRouteMTU(underlay.Flow)
}

// ChecksumErrors is the result of one udpport.ChecksumErrors.Poll.
type ChecksumErrors struct {
	Rise   uint64
	Sample []udpport.ZeroDatagram
	// CannotListen says that there will be no Sample, for want of a capability.
	CannotListen bool
}

// AdoptedDevice is a predecessor's device.
type AdoptedDevice struct {
	Device
	TAP bool
	// Link is the device as the host shows it, and Saved what the record has of its tunnel.
	Link  underlay.Link
	Saved record.Tunnel
}

// Kernel is a kernel.Datapath.
type Kernel interface {
	Add(changed func(), entries ...*datapath.Entry) (KernelTunnel, error)
	NewPathCounters() (PathCounters, error)
	TakeOver() error
	Yield()
	Close()
}

// KernelTunnel is a kernel.Handle.
type KernelTunnel interface {
	Set(entries ...*datapath.Entry)
	Obstacle() error
	SteppedAside() bool
	ReceiveObstacle() error
	Receiving() bool
	Counters() datapath.Counters
	KeptCounters() bool
	Close()
}

// PathCounters are kernel.PathCounters.
type PathCounters interface {
	Slot() uint32
	Read() datapath.Counters
	Close()
}

// PortKey identifies a local address and UDP port.
type PortKey struct {
	Local netip.AddrPort
	// Scope is the link of a link-local address. VRF is the index of the address's VRF, or 0.
	Scope, VRF int
}

// At returns the key of another port on the same address.
func (k PortKey) At(port uint16) PortKey {
	k.Local = netip.AddrPortFrom(k.Local.Addr(), port)
	return k
}

// Port is a udpport.Port, joined to the socket path.
type Port interface {
	Local() netip.AddrPort
	// Socket returns the port as the socket path knows it.
	Socket() *socket.Port
	// Read has the workers read the port. After an error, none of it is read.
	Read() error

	SendControl(to udpport.Destination, payload []byte) (label uint32, err error)
	SetZero(send, receive bool) error
	SetLink(index int) error
	SetOffloads(on bool)
	SuspendGRO(suspend bool)
	Discard(data bool)
	KernelLabel() (uint32, error)
	PickedLabel() uint32
	Overflows() uint64
	Backlog() uint64
	// Close stops the reading first.
	Close()
}

// Device is a device.Device, joined to the socket path.
type Device interface {
	// Socket returns the device as the socket path knows it.
	Socket() *device.Device
	// Read has the workers read the device for a tunnel, and call deleted if it goes. After an error, none of it is read.
	Read(t *socket.Tunnel, deleted func()) error
	StopReading()

	Index() int
	MAC() net.HardwareAddr
	Persistent() bool
	Descriptor() string
	Addresses() []netip.Prefix
	SetAddresses([]netip.Prefix) error
	SetRoutes(want []netip.Prefix, table int, installed map[underlay.LinkRoute]bool) (added bool, err error)
	SetBridge(name string) error
	SetIsolated(bool) error
	SetOffloads(bool) error
	SetMTU(int) error
	SetCarrier(bool) error
	// Close is slow, and comes after StopReading.
	Close()
}
