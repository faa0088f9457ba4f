package system

import (
	"errors"
	"fmt"
	"os"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/kernel"
	"github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/lease"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

// Options are what a System needs from the daemon.
type Options struct {
	Log hclog.Logger
	// Store gets every descriptor that a successor needs, and has those of a predecessor.
	Store *store.Store
	// HashKey is that of the flow labels.
	HashKey flowlabel.Key
}

// linux is the process's own network namespace.
type linux struct {
	Options
	watcher        *underlay.Watcher
	workers        *socket.Workers
	namespace      *tcx.Namespace
	leases         lease.Pool
	checksumErrors udpport.ChecksumErrors
}

// Open returns the real System. It is the only step that has a use for CAP_SYS_ADMIN.
func Open(o Options) (System, error) {
	s := &linux{Options: o}
	var err error
	s.workers, err = socket.Start(o.Log, &s.HashKey)
	if err != nil {
		return nil, err
	}
	s.watcher, err = underlay.Watch()
	if err != nil {
		s.workers.Close()
		return nil, err
	}
	s.watcher.LogDetours(o.Log)
	s.namespace = kernel.NewNamespace(o.Store)
	return s, nil
}

func (s *linux) Close() {
	s.namespace.Close()
	s.workers.Close()
	s.checksumErrors.Close()
	s.watcher.Close()
}

func (s *linux) View() View                    { return s.watcher.View() }
func (s *linux) RoutesChanged()                { s.watcher.RoutesChanged() }
func (s *linux) Queues() int                   { return s.workers.Queues() }
func (s *linux) LabelSent(label uint32) uint32 { return s.leases.ForControl(label) }
func (s *linux) BufferErrors() uint64          { return udpport.BufferErrors() }
func (s *linux) DropInheritedEngine()          { kernel.DropInheritedEngine(s.namespace) }
func (s *linux) DropInheritedSegmenter()       { overlay.DropInheritedSegmenter(s.namespace) }
func (s *linux) StopReading()                  { s.workers.Close() }

func (s *linux) InstalledRoutes() (map[underlay.LinkRoute]bool, error) {
	return s.watcher.InstalledRoutes()
}

func (s *linux) Subscribe(changed func()) {
	s.watcher.Subscribe(func(underlay.Change) { changed() })
}

func (s *linux) MachineID() string {
	id, _ := os.ReadFile("/etc/machine-id") // absent in many containers, where the tunnel's settings must do
	return string(id)
}

func (s *linux) QueueDrops() map[string]uint64 {
	drops, _ := device.QueueDrops() // without /proc, just this count is missing
	return drops
}

func (s *linux) PollChecksumErrors(ports []uint16) ChecksumErrors {
	rise, sample := s.checksumErrors.Poll(ports)
	return ChecksumErrors{Rise: rise, Sample: sample, CannotListen: s.checksumErrors.CannotListen()}
}

func (s *linux) OpenDevice(o device.Options) (Device, error) {
	opened, err := device.Open(s.complete(o))
	if err != nil {
		return nil, err
	}
	return linuxDevice{opened, s.workers}, nil
}

func (s *linux) complete(o device.Options) device.Options {
	o.Queues = s.Queues()
	o.Store = s.Store
	return o
}

type linuxDevice struct {
	*device.Device
	workers *socket.Workers
}

func (d linuxDevice) Socket() *device.Device { return d.Device }
func (d linuxDevice) StopReading()           { d.workers.ForgetDevice(d.Device) }

func (d linuxDevice) Read(t *socket.Tunnel, deleted func()) error {
	return d.workers.ReadDevice(t, d.Device, deleted)
}

func (s *linux) OpenPort(key PortKey, isTunnelPort bool) (Port, error) {
	options := s.portOptions(key)
	if isTunnelPort {
		options.Queues = s.Queues()
	}
	sockets, err := udpport.Open(options)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("another program, or a kernel tunnel, has UDP port %d on %s", key.Local.Port(), key.Local.Addr())
	}
	if err != nil {
		return nil, err
	}
	return s.newPort(sockets), nil
}

func (s *linux) portOptions(key PortKey) udpport.Options {
	return udpport.Options{
		Local: key.Local, Scope: uint32(key.Scope), VRF: key.VRF, Leases: &s.leases, IPsecInUse: s.watcher.IPsecInUse, Store: s.Store,
	}
}

func (s *linux) newPort(sockets *udpport.Port) Port {
	return linuxPort{sockets, socket.NewPort(sockets.Local().Port(), sockets), s.workers}
}

type linuxPort struct {
	*udpport.Port
	socket  *socket.Port
	workers *socket.Workers
}

func (p linuxPort) Socket() *socket.Port { return p.socket }
func (p linuxPort) Read() error          { return p.workers.ReadPort(p.socket) }

func (p linuxPort) Close() {
	p.workers.ForgetPort(p.socket)
	p.Port.Close()
}

func (s *linux) LoadKernel() (Kernel, error) {
	loaded, err := kernel.Load(s.HashKey, s.watcher, s.namespace, s.Store)
	if err != nil {
		return nil, err
	}
	return linuxKernel{loaded}, nil
}

func (s *linux) LoadOverlays() (*overlay.Datapath, error) {
	return overlay.Load(s.HashKey, s.namespace, s.Store)
}

// linuxKernel returns interfaces that are nil after an error.
type linuxKernel struct{ *kernel.Datapath }

func (k linuxKernel) Add(changed func(), entries ...*datapath.Entry) (KernelTunnel, error) {
	handle, err := k.Datapath.Add(changed, entries...)
	if err != nil {
		return nil, err
	}
	return handle, nil
}

func (k linuxKernel) NewPathCounters() (PathCounters, error) {
	counters, err := k.Datapath.NewPathCounters()
	if err != nil {
		return nil, err
	}
	return counters, nil
}
