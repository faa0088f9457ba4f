package socket

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
)

// Port is a local address and UDP port: a tunnel port, or one of source_ports.
type Port struct {
	Sockets  *udpport.Port
	Drops    drop.Counts
	Warnings health.Set
	// StrayICMP counts the ICMPv6 errors that quote a packet to no peer.
	StrayICMP atomic.Uint64
	// UnknownPeerVNI is the VNI that the latest health.UnknownPeer fault names.
	UnknownPeerVNI atomic.Uint32

	number uint16
	table  atomic.Pointer[Table]
}

// Table is whom a port talks to. It is replaced, never changed.
type Table struct {
	// Paths has those that start at this port, by the peer's address. One address has several if it forwards ports to several peers.
	Paths map[netip.Addr][]*Path
	// Destinations has all that send from it, by the peer's address and port.
	Destinations map[netip.AddrPort]*Path
	// Format and VNIs are those of the tunnels on this port. A source port has none.
	Format encap.Format
	VNIs   map[uint32]bool
	// Roaming has the tunnels whose peers may move, by VNI. Several may be behind one address, so their packets are sorted by that first.
	Roaming map[uint32]*Roaming
}

// Roaming is a tunnel whose peer may move.
type Roaming struct {
	// Paths has those of its paths that start at this port.
	Paths map[netip.Addr][]KeyedPath
	Drops *drop.Counts
	// Screen sees each of its control messages first, and reports whether that is the end of it, as it always is without a path.
	// It is called as a ControlPlane is.
	Screen func(now time.Time, d *udpport.Datagram, hasPath bool) (taken bool)
}

// KeyedPath is a path to a roaming peer. Those to one address of a NAT are told apart by their keys.
type KeyedPath struct {
	*Path
	Keys *message.Keys
	Tags [2]uint64
}

// NewPort returns a Port that admits nothing until SetTable. Only Workers need its sockets.
func NewPort(number uint16, sockets *udpport.Port) *Port {
	p := &Port{Sockets: sockets, number: number}
	p.SetTable(&Table{})
	return p
}

// SetTable says whom the port talks to.
func (p *Port) SetTable(table *Table) { p.table.Store(table) }

// Table returns the table in force.
func (p *Port) Table() *Table { return p.table.Load() }
