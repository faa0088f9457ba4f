package pool

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/record"
)

// Port is a local address and UDP port: a tunnel port, or one that is only sent from.
// Any goroutine may use its exported fields and methods, but for Fault.
type Port struct {
	Key    system.PortKey
	Socket *socket.Port

	sockets system.Port
	// zone names the scope.
	zone string
	// adopted says that a predecessor served it.
	adopted  bool
	snapshot atomic.Pointer[PortSnapshot]

	address *address
	// paths and listeners are its users.
	paths     set[*pathUsers]
	listeners set[*Listener]
	// inKernel counts the tunnels whose checksummed data the kernel path takes from it.
	inKernel int
	reading  bool
	fault    error
}

// PortSnapshot is the state of a Port. It is replaced, never changed.
type PortSnapshot struct {
	SendZero, ReceiveZero bool
	// Automatic is its place among the automatic source ports of its address, from 1, or else 0.
	Automatic int

	overflows uint64
	// earlierDrops are those of earlier daemons.
	earlierDrops record.Counts
}

// Snapshot takes no lock.
func (p *Port) Snapshot() *PortSnapshot { return p.snapshot.Load() }

func (p *Port) update(edit func(*PortSnapshot)) {
	next := *p.Snapshot()
	edit(&next)
	p.snapshot.Store(&next)
}

// Zoned spells an address as it is seen from the port.
func (p *Port) Zoned(addr netip.Addr) string { return addr.WithZone(p.zone).String() }

// Drops returns the counts of what belongs to no tunnel, by cause.
func (p *Port) Drops() record.Counts {
	drops := p.Record().Drops
	drops.Add(drop.SocketOverflow.String(), p.Snapshot().overflows)
	return drops
}

// Record returns what a successor should know of the port. The sockets themselves remember their overflows.
func (p *Port) Record() record.Port {
	s := p.Snapshot()
	drops := record.Counts(p.Socket.Drops.Named(nil))
	drops.AddAll(s.earlierDrops)
	return record.Port{Endpoint: record.Endpoint(p.Key), KernelLabel: p.sockets.PickedLabel(), Drops: drops, Automatic: s.Automatic}
}

// Send sends a control message that belongs to no path.
func (p *Port) Send(to udpport.Destination, payload []byte) error {
	_, err := p.sockets.SendControl(to, payload)
	return err
}

// Fault says why the port is not served, if so.
func (p *Port) Fault() error { return p.fault }

// OpenPorts binds a tunnel port and a range of source ports, unless they are open. They admit
// nothing until they have a user, and are closed at the end of the pass if they get none.
func (p *Pool) OpenPorts(view system.View, key system.PortKey, sources PortRange) error {
	zone := zoneOf(view, key)
	if err := p.openPort(key, zone, true); err != nil {
		return err
	}
	for _, number := range sources.numbers() {
		if err := p.openPort(key.At(number), zone, false); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) openPort(key system.PortKey, zone string, isTunnelPort bool) error {
	if p.ports[key] != nil || p.bindErrors[key] != nil {
		return p.bindErrors[key]
	}
	sockets, err := p.System.OpenPort(key, isTunnelPort)
	if err != nil {
		p.bindErrors[key] = err
		return err
	}
	p.addPort(key, zone, sockets)
	return nil
}

func zoneOf(view system.View, key system.PortKey) string {
	if key.Scope == 0 {
		return ""
	}
	link, _ := view.LinkAt(key.Scope)
	return link.Name
}

func (p *Pool) addPort(key system.PortKey, zone string, sockets system.Port) *Port {
	port := &Port{
		Key: key, Socket: sockets.Socket(), sockets: sockets, zone: zone, address: p.addressOf(key),
		paths: set[*pathUsers]{}, listeners: set[*Listener]{},
	}
	port.snapshot.Store(&PortSnapshot{overflows: sockets.Overflows()})
	port.Socket.Warnings.Log = p.Log.With("local", key.Local.String())
	port.Socket.Warnings.Registry = p.Health
	port.address.ports[port] = true
	p.ports[key] = port
	p.changedPorts[port] = true
	p.unserved[port] = true
	p.portsChanged = true
	return port
}

func (p *Port) idle() bool { return len(p.paths)+len(p.listeners) == 0 }

func (p *Pool) closePort(port *Port) {
	port.sockets.Close()
	port.Socket.Warnings.Close(time.Now())
	a := port.address
	// An address's automatic ports have the same users, so they all go in one pass.
	if port.Snapshot().Automatic > 0 && len(a.autoPorts) > 0 {
		a.autoPorts = nil
		p.autoAddresses--
	}
	delete(a.ports, port)
	if len(a.ports) == 0 {
		delete(p.addresses, a.key)
	}
	delete(p.ports, port.Key)
	delete(p.unserved, port)
	p.portsChanged = true
}

// publishTable tells the workers whom the port talks to, and reports whether its sockets need other settings.
func (p *Port) publishTable() (changed bool) {
	table := &socket.Table{
		Paths:        map[netip.Addr][]*socket.Path{},
		Destinations: make(map[netip.AddrPort]*socket.Path, len(p.paths)),
		VNIs:         map[uint32]bool{},
		Roaming:      make(map[uint32]*socket.Roaming, len(p.listeners)),
	}
	var sendZero, receiveZero bool
	var longestInterval time.Duration
	for users := range p.paths {
		table.Destinations[users.key.Remote] = users.path.Socket
		sendZero = sendZero || users.settings.SendZero
		if users.path.Port != p {
			continue
		}
		if remote := users.key.Remote.Addr(); users.admitsByAddress() {
			table.Paths[remote] = append(table.Paths[remote], users.path.Socket)
		}
		table.Format = users.settings.Format
		receiveZero = users.settings.ReceiveZero
		longestInterval = max(longestInterval, users.settings.Interval)
		for _, m := range users.admitted {
			table.VNIs[m.want.Tunnel.VNI] = true
		}
	}
	for l := range p.listeners {
		if l.roaming != nil {
			table.Roaming[l.vni] = l.roaming
			receiveZero = l.receiveZero
		}
	}
	p.Socket.SetTable(table)
	p.Socket.Warnings.SetInterval(longestInterval)
	if s := p.Snapshot(); s.SendZero == sendZero && s.ReceiveZero == receiveZero {
		return false
	}
	p.update(func(s *PortSnapshot) {
		s.SendZero = sendZero
		s.ReceiveZero = receiveZero
	})
	return true
}

// serve gives the sockets their settings, and starts to read them.
func (p *Port) serve(offloads bool) error {
	s := p.Snapshot()
	p.sockets.SetOffloads(offloads)
	err := errors.Join(p.sockets.SetZero(s.SendZero, s.ReceiveZero), p.sockets.SetLink(p.address.link))
	if err == nil && !p.reading {
		// Until now Linux queued checksummed probes and dropped their zero twins.
		// If we answered those, the peer would blame the path.
		// Requests that have waited for a new daemon would get counts that read as loss.
		p.sockets.Discard(!p.adopted)
		err = p.sockets.Read()
		p.reading = err == nil
	}
	var faults []health.Fault
	p.fault = nil
	if err != nil {
		p.fault = fmt.Errorf("UDP port %d cannot be set up: %w", p.Key.Local.Port(), err)
		faults = append(faults, explain.PortFault(p.fault))
	}
	p.Socket.Warnings.Hold(time.Now(), faults...)
	return p.fault
}

// countOverflows reads the sockets' counts, but only if some socket of the host has overflowed.
func (p *Pool) countOverflows() {
	total := p.System.BufferErrors()
	if total == p.bufferErrors {
		return
	}
	p.bufferErrors = total
	for _, port := range p.ports {
		port.update(func(s *PortSnapshot) { s.overflows = port.sockets.Overflows() })
	}
}
