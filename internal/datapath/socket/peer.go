package socket

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/datapath/warning"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
)

// ControlPlane takes what arrives from a peer and is not for the host.
// Workers call it, so it must not wait, nor keep what it is shown.
type ControlPlane interface {
	ReceiveControl(now time.Time, h encap.Header, d *udpport.Datagram)
	ReceiveICMP(now time.Time, sourcePort uint16, e *udpport.ICMPError)
	// ReceiveInner sees each inner packet from a standard peer, and may keep it from the host.
	ReceiveInner(now time.Time, vni uint32, inner []byte, isIP, zero bool) (taken bool)
}

// Peer is what the tunnels to one address and port share on the socket path.
type Peer struct {
	// Control must be set before a Port is given the Peer.
	Control  ControlPlane
	Warnings warning.Set

	tunnels          atomic.Pointer[tunnelTable]
	crcs             []crcCounts
	damaged          atomic.Uint64
	partialChecksums device.PartialChecksumTracker
	checksummed      limit.Bucket
	gso              gso
}

type tunnelTable struct {
	byVNI map[uint32]*Tunnel
	// first counts the drops that belong to no tunnel.
	first *Tunnel
}

// crcCounts is one worker's share of a peer's zero-checksum data with a CRC.
type crcCounts struct {
	sent, intact atomic.Uint64
	_            [48]byte
}

// NewPeer returns a Peer, which needs SetTunnels before use.
func (ws *Workers) NewPeer() *Peer { return &Peer{crcs: make([]crcCounts, ws.Queues())} }

// SetTunnels says where the peer's packets go. first counts the drops that belong to no tunnel.
func (p *Peer) SetTunnels(byVNI map[uint32]*Tunnel, first *Tunnel) {
	p.tunnels.Store(&tunnelTable{byVNI, first})
}

// CRCCounts returns how much zero-checksum data was sent with a CRC, how much arrived and
// passed one, and how much arrived damaged.
func (p *Peer) CRCCounts() (sent, intact, damaged uint64) {
	for i := range p.crcs {
		sent += p.crcs[i].sent.Load()
		intact += p.crcs[i].intact.Load()
	}
	return sent, intact, p.damaged.Load()
}

// dropDamaged also keeps the count that tells the peer when its zero checksums let damage through.
func (p *Peer) dropDamaged(t *Tunnel, cause drop.Cause, zero bool) {
	if t.Drops.Count(cause); zero {
		p.damaged.Add(1)
	}
}

// Port is a local address and UDP port: a tunnel port, or one of source_ports.
type Port struct {
	Sockets  *udpport.Port
	Drops    drop.Counts
	Warnings warning.Set
	// StrayICMP counts the ICMPv6 errors that quote a packet to no peer.
	StrayICMP atomic.Uint64
	// UnknownPeerVNI is the VNI that the latest drop.UnknownPeer warning names.
	UnknownPeerVNI atomic.Uint32

	peers atomic.Pointer[PeerTable]
}

// PeerTable is whom a port talks to. It is replaced, never changed.
type PeerTable struct {
	// Peers is keyed by the peer's address and tunnel port.
	Peers map[netip.AddrPort]*Peer
	// Format and VNIs are those of the tunnels on this port. A source port has none.
	Format encap.Format
	VNIs   map[uint32]bool
	// Roaming has the tunnels whose peers may move, by VNI. Several may be behind one address, so their packets are sorted by that first.
	Roaming map[uint32]*Roaming
}

// Roaming is a tunnel whose peer may move.
type Roaming struct {
	// Peers has those of its paths from this port.
	Peers map[netip.Addr]*Peer
	Drops *drop.Counts
	// Screen sees each of its control messages first, and reports whether that is the end of it, as it always is without a path.
	// It is called as a ControlPlane is.
	Screen func(now time.Time, d *udpport.Datagram, hasPath bool) (taken bool)
}

// NewPort returns a Port that admits nothing until SetPeers.
func NewPort(sockets *udpport.Port) *Port {
	p := &Port{Sockets: sockets}
	p.SetPeers(&PeerTable{})
	return p
}

// SetPeers says whom the port talks to.
func (p *Port) SetPeers(table *PeerTable) { p.peers.Store(table) }

// Peers returns the table in force.
func (p *Port) Peers() *PeerTable { return p.peers.Load() }
