package peer

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/wire/record"
)

// Snapshot is a Peer as it was last assessed. It is replaced, never changed.
// Its methods add what is counted for each packet, and take no lock.
type Snapshot struct {
	Name   string
	Config *Config
	Condition
	// Cause is the evidence for the state and the reason, and Since when either last changed.
	Cause   string
	Since   time.Time
	History []Change
	Moved   *Move

	// InUse is the path that is sent on, or nil, and InUseState the state that the Condition was drawn from.
	InUse      *pool.Path
	InUseState *path.State
	// Paths are in order of preference.
	Paths   []PathSnapshot
	Looping bool
	// Diversion is that of the path in use.
	Diversion underlay.Diversion
	// NotSending and NotReceiving say why the kernel path does not, if so.
	NotSending, NotReceiving error

	forwarding    *forwarding
	kernel        kernelShare
	queueDrops    queueDrops
	earlierCounts record.Counts
	// saved is the record but for its counts. It has no name while there is no device.
	saved record.Tunnel
}

// PathSnapshot is one of a tunnel's pairs of outer addresses.
type PathSnapshot struct {
	// Local and Remote are as configured until they are resolved.
	Local, Remote string
	Learned       bool
	// Path and State are nil while the pair has no path.
	Path  *pool.Path
	State *path.State
	// Detail says what is wrong with it, if anything.
	Detail string

	ports []*pool.Port
}

// Snapshot returns the latest, or nil before the first Assess. Any goroutine may call it.
func (p *Peer) Snapshot() *Snapshot { return p.snapshot.Load() }

func (p *Peer) publish() {
	s := &Snapshot{
		Name: p.name, Config: p.cfg, Condition: p.condition, Cause: p.cause,
		Since: p.history.since, History: p.history.changes, Moved: p.moved, Looping: p.isLooping(),
		forwarding: &p.forwarding, kernel: p.forwarding.kernel, queueDrops: p.device.queueDrops,
		earlierCounts: p.earlierCounts, saved: p.record(),
	}
	if p.inUse != nil {
		s.InUse = p.inUse.path
		s.InUseState = p.inUseState
		s.Diversion = p.inUse.pair.placement.route.Diversion
	}
	for _, pr := range p.pairs {
		if pr.isListed() {
			s.Paths = append(s.Paths, p.describe(pr))
		}
	}
	if s.State == Up && !s.Kernel {
		s.NotSending = p.kernelObstacle()
	}
	if s.State == Up && s.kernel.handle != nil {
		s.NotReceiving = s.kernel.handle.ReceiveObstacle()
	}
	if old := p.snapshot.Swap(s); old == nil || !reflect.DeepEqual(old.saved, s.saved) {
		p.group.Changed()
	}
}

func (p *Peer) describe(pr *pair) PathSnapshot {
	s := PathSnapshot{Local: pr.local, Remote: pr.remote, Learned: pr.isLearned()}
	s.Detail = cmp.Or(pr.waitsFor(), explain.PathFault(p.faultOf(pr)))
	if d := pr.placement.route.Diversion; d.Mark != 0 && pr.waitsFor() == "" && p.faultOf(pr) == failover.Down {
		s.Detail = explain.PathDiverted(d)
	}
	if b := p.bindingOf(pr); b != nil {
		s.Path = b.path
		s.State = b.path.State()
		s.Local = b.path.Port.Zoned(b.path.Local.Addr())
		s.Remote = b.path.Port.Zoned(b.path.Remote.Addr())
		s.ports = b.wiring.Ports
	}
	return s
}

// Faults returns those of the tunnel, and those of its paths and ports that concern it.
func (s *Snapshot) Faults(now time.Time) []health.Fault {
	faults := s.forwarding.socket.Warnings.Faults(now)
	if s.InUse != nil {
		faults = health.Merge(faults, s.InUse.Warnings.Faults(now)...)
	}
	for _, on := range s.Paths {
		for _, port := range on.ports {
			for _, f := range port.Socket.Warnings.Faults(now) {
				repeated := slices.ContainsFunc(faults, func(other health.Fault) bool { return other.Kind == f.Kind })
				if !repeated && s.isConcernedBy(port, f) {
					faults = append(faults, f)
				}
			}
		}
	}
	return faults
}

// isConcernedBy sorts out packets from an unknown address, which may be from this tunnel's peer,
// misconfigured. On a port with several peers, a tunnel whose own peer answers is not the one concerned.
func (s *Snapshot) isConcernedBy(port *pool.Port, f health.Fault) bool {
	if f.Kind != health.UnknownPeer {
		return true
	}
	if s.InUse == nil || port != s.InUse.Port || port.Socket.UnknownPeerVNI.Load() != s.Config.VNI {
		return false
	}
	answered := s.State == Up && s.InUse.Peer != path.PeerSilent
	return !answered || len(port.Socket.Table().Destinations) == 1
}

// SendError returns the cause of the latest drop.SendFailed of data, if there has been one.
func (s *Snapshot) SendError() error { return s.forwarding.socket.SendError() }

// Counts returns the counters and the drops, by their names in status. The reading must be older than the Snapshot.
func (s *Snapshot) Counts(r QueueDropReading) record.Counts {
	counts, ofHandle := s.counts(s.queueDrops.after(s.Name, r))
	counts.AddAll(ofHandle)
	return counts
}

// counts returns what the present handle on the kernel path has counted, and apart from that all the rest.
func (s *Snapshot) counts(q queueDrops) (rest, ofHandle record.Counts) {
	shared := s.forwarding.socket
	totals := shared.Totals()
	rest = shared.Drops.Named(nil)
	addTraffic(rest, totals.Counters)
	addKernel(rest, s.kernel.retired)
	rest.Add("tx_fragmented", totals.Fragmented)
	rest.Add("rx_unprotected", totals.Unprotected)
	rest.Add("path_switches", s.forwarding.switches.Load())
	rest.Add(drop.DeviceQueueFull.String(), q.full)
	rest.Add(drop.PathDown.String(), q.noCarrier)
	rest.AddAll(s.earlierCounts)
	ofHandle = record.Counts{}
	if s.kernel.handle != nil {
		addKernel(ofHandle, s.kernel.handle.Counters())
	}
	return rest, ofHandle
}

func addTraffic(to record.Counts, c datapath.Counters) {
	to.Add("tx_packets", c.TxPackets)
	to.Add("tx_bytes", c.TxBytes)
	to.Add("rx_packets", c.RxPackets)
	to.Add("rx_bytes", c.RxBytes)
	to.Add(drop.DeviceWrite.String(), c.RxUndelivered)
}

func addKernel(to record.Counts, c datapath.Counters) {
	addTraffic(to, c)
	to.Add("kernel_tx_packets", c.TxPackets)
	to.Add("kernel_rx_packets", c.RxPackets)
	to.Add(drop.SendFailed.String(), c.TxDropped)
	to.Add(drop.DeviceWrite.String(), c.RxDropped-c.RxLostInEngine)
	to.Add(drop.EngineLost.String(), c.RxLostInEngine)
	to.Add(drop.BadChecksum.String(), c.RxBadChecksum)
}
