package socket

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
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
	// Paths is keyed by the peer's address and tunnel port.
	Paths map[netip.AddrPort]*Path
	// Format and VNIs are those of the tunnels on this port. A source port has none.
	Format encap.Format
	VNIs   map[uint32]bool
	// Roaming has the tunnels whose peers may move, by VNI. Several may be behind one address, so their packets are sorted by that first.
	Roaming map[uint32]*Roaming
}

// Roaming is a tunnel whose peer may move.
type Roaming struct {
	// Paths has those of its paths that start at this port.
	Paths map[netip.Addr]*Path
	Drops *drop.Counts
	// Screen sees each of its control messages first, and reports whether that is the end of it, as it always is without a path.
	// It is called as a ControlPlane is.
	Screen func(now time.Time, d *udpport.Datagram, hasPath bool) (taken bool)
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
