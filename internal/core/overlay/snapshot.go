package overlay

import (
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/wire/record"
)

// Snapshot is the state of an Overlay. It is replaced, never changed, and none of its methods takes a lock.
type Snapshot struct {
	Config *Config
	// Peers are in the order of their addresses.
	Peers []*Peer

	overlay  *Overlay
	devices  devices
	settings deviceSettings
	full     bool
	// port and raw are nil while the overlay is inactive.
	port         *programs.Port
	raw          *udpport.Raw
	earlier      programs.Counters
	earlierDrops record.Counts
}

// Snapshots returns that of each overlay, in the order of the configuration.
func (g *Group) Snapshots() []*Snapshot { return *g.published.Load() }

func (g *Group) publish() {
	snapshots := make([]*Snapshot, len(g.overlays))
	for i, o := range g.overlays {
		snapshots[i] = &Snapshot{
			Config: o.cfg, Peers: o.inOrder(), overlay: o, devices: o.devices, settings: o.settings, full: o.isFull(),
			port: o.port, earlier: o.earlier, earlierDrops: o.earlierDrops,
		}
		if o.port != nil {
			snapshots[i].raw = g.programs.Raw
		}
	}
	g.published.Store(&snapshots)
}

// Active reports whether the programs look after the port.
func (s *Snapshot) Active() bool { return s.port != nil }

// Devices names the kernel's devices on the port.
func (s *Snapshot) Devices() []string { return s.devices.names() }

// Faults returns those of the whole overlay.
func (s *Snapshot) Faults(now time.Time) []health.Fault { return s.overlay.warnings.Faults(now) }

// OwnCounters count the packets that belong to none of Peers.
func (s *Snapshot) OwnCounters() programs.Counters {
	sum := s.earlier
	if s.port != nil {
		sum.Add(s.port.Read())
	}
	return sum
}

// Drops returns the counts by cause. total adds up OwnCounters and those of all Peers.
func (s *Snapshot) Drops(total programs.Counters) record.Counts {
	drops := s.controlDrops()
	drops[drop.UnknownPeer.String()] += total.RxOutside
	drops.Add(drop.ZeroRefused.String(), total.RxRefused)
	return drops
}

func (s *Snapshot) controlDrops() record.Counts {
	drops := record.Counts(s.overlay.drops.Named(nil))
	drops.AddAll(s.earlierDrops)
	return drops
}

// PeerSnapshot is the state of a Peer. It too is replaced, never changed.
type PeerSnapshot struct {
	Condition
	// Cause is the evidence for Reason, and Since when that or Presence last changed.
	Cause    string
	Since    time.Time
	Interval time.Duration

	peer      *Peer
	sendsZero bool
	// earlier counts the packets before the Peer was found, and those under earlier daemons.
	earlier programs.Counters
}

// Snapshot takes no lock.
func (p *Peer) Snapshot() *PeerSnapshot { return p.snapshot.Load() }

func (p *Peer) addEarlier(more programs.Counters) {
	next := *p.Snapshot()
	next.earlier.Add(more)
	p.snapshot.Store(&next)
}

// Path returns the way to the peer.
func (s *PeerSnapshot) Path() *path.Path { return s.peer.path }

// Remedy returns what is done to the peer's packets now.
func (s *PeerSnapshot) Remedy() *Remedy { return s.peer.remedy.Load() }

// Faults returns the peer's own.
func (s *PeerSnapshot) Faults(now time.Time) []health.Fault { return s.peer.warnings.Faults(now) }

// Counters returns the present counts.
func (s *PeerSnapshot) Counters() programs.Counters {
	sum := s.earlier
	sum.Add(s.peer.end.Read())
	return sum
}
