package socket

import (
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/health"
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

// Path is what the tunnels to one address and port share on the socket path.
type Path struct {
	// Control must be set before a Port is given the Path.
	Control  ControlPlane
	Warnings health.Set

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

// crcCounts is one worker's share of a path's zero-checksum data with a CRC.
type crcCounts struct {
	sent, intact atomic.Uint64
	_            [48]byte
}

// NewPath returns a Path for workers with so many queues. It needs SetTunnels before use.
func NewPath(queues int) *Path { return &Path{crcs: make([]crcCounts, queues)} }

// SetTunnels says where the path's packets go. first counts the drops that belong to no tunnel.
func (p *Path) SetTunnels(byVNI map[uint32]*Tunnel, first *Tunnel) {
	p.tunnels.Store(&tunnelTable{byVNI, first})
}

// CRCCounts returns how much zero-checksum data was sent with a CRC, how much arrived and
// passed one, and how much arrived damaged.
func (p *Path) CRCCounts() (sent, intact, damaged uint64) {
	for i := range p.crcs {
		sent += p.crcs[i].sent.Load()
		intact += p.crcs[i].intact.Load()
	}
	return sent, intact, p.damaged.Load()
}

// dropDamaged also keeps the count that tells the peer when its zero checksums let damage through.
func (p *Path) dropDamaged(t *Tunnel, cause drop.Cause, zero bool) {
	t.Drops.Count(cause)
	if zero {
		p.damaged.Add(1)
	}
}
