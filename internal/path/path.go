// Package path watches the way from one port to one peer. It exchanges control messages, validates
// ICMPv6 errors, runs the detectors of package detect, and publishes what they conclude as a State.
//
// It knows no datapath and no socket. Datagrams leave through a Transport, and come in through
// the Receive methods. Those run on the caller's goroutine, where they check, count and answer.
// All that needs the path's memory goes through the inbox to the monitor, the path's own goroutine.
package path

import (
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path/diagnose"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/keepalive"
)

// Options are what never changes in the life of a Path.
type Options struct {
	// Local and Remote have no zone. Scope is their link's index if they are link-local.
	Local, Remote netip.AddrPort
	Scope         int
	Peer          Peer
	// PeerSource is the peer's address before any NAT, which tells its uplinks apart.
	PeerSource netip.Addr
	// Slots and Limiter are shared by all paths of a daemon.
	Slots    Slots
	Limiter  *probing.Limiter
	Warnings *health.Set
	// Log may be nil.
	Log hclog.Logger
	// Instance is the daemon's, as in message.Message.
	Instance uint64
	// DaemonTunnels counts the tunnels of all paths.
	DaemonTunnels func() int
	// CRCCounts returns the running counts of zero-checksum data on the path.
	CRCCounts func() CRCCounts
	// Overrun counts the datagrams that found no room in the port's sockets, or wait there in a long queue.
	Overrun func() uint64
	// LabelSent gives the flow label that really leaves when a probe asks for one.
	LabelSent func(label uint32) uint32
	// Inherited, if set, is what an earlier daemon knew of the path, or comes from ForNewPort.
	Inherited *record.Path
	// Changed is called from the path's goroutine after each new State. It must not wait for slow work.
	Changed func()
}

// CRCCounts let the two ends tell damage in transit from injected rubbish.
type CRCCounts struct {
	// Sent and Intact count zero-checksum data with a CRC. Damaged counts any that failed a check.
	Sent, Intact, Damaged uint64
}

// State is what a path has concluded. It is replaced, never changed.
type State struct {
	Up, Zero bool
	Reason   keepalive.Reason
	// Cause is the evidence for Reason.
	Cause string
	// Silent says that the path is still up, but that its answers have stopped.
	Silent bool
	// ToldMTU is what the peer is told: MTU, or Config.NarrowestMTU if that is less.
	MTU, ToldMTU int
	// LinkMTU is the Config's, as of MTU.
	LinkMTU int
	PeerMTU PeerMTU
	// PeerInstance tells one roaming peer from another that has a copy of its configuration. It is 0 unless the path has others.
	PeerInstance uint64
	// Entropies may lag behind a change of Config.SourcePorts; see its For method.
	Entropies *probing.Entropies
	// LegFailure is how legs fail, if any do. Stats.Legs has the figures.
	LegFailure reroute.Failure
	// Counted says that the peer counts data. Without that, the rest is unset, and so is the loss in Stats.
	Counted bool
	Data    stepdown.Verdict
	// DroppedDSCP holds the code points that the path drops, while that may be why data is lost.
	DroppedDSCP packet.DSCPSet
	// InboundLost says that the peer's data suffers lasting loss.
	InboundLost bool
	// CountsUnanswered says that data is being sent, and that requests for the peer's count of it get no timely answer.
	CountsUnanswered bool
	// Fault is for choosing between paths. It is None unless this one has others.
	Fault failover.Fault
	// RetestSize is as in failover.Watch.
	RetestSize int
	// PeerRole is what the path is to the peer. Claimed is when a roaming peer began to send on it, if it does.
	PeerRole message.Flags
	Claimed  time.Time
}

// ReasonSteppedDown is the reason for calculated checksums while they are a step that cures loss.
const ReasonSteppedDown keepalive.Reason = "stepped_down"

// ReasonOffKernelPath is the reason for them while a tunnel has lost the kernel path.
const ReasonOffKernelPath keepalive.Reason = "off_kernel_path"

// Stats are what a path has measured. They too are replaced, but without notice.
type Stats struct {
	RTT, Jitter time.Duration
	// SendError is why the last probe did not leave this host, if it did not.
	SendError         error
	Legs              reroute.Legs
	Outbound, Inbound Loss
	BySocket          *SocketShares

	icmpAccepted uint64
	lastICMP     ICMPError
}

// Checksum is the kind of UDP checksum that an end sends.
type Checksum uint32

// The kinds.
const (
	ChecksumUnknown Checksum = iota
	ChecksumCalculated
	ChecksumZero
)

// Path is safe for concurrent use.
type Path struct {
	Options
	// Diagnosis is the path's part in `udptund probe`.
	Diagnosis *diagnose.Session

	setup     atomic.Pointer[setup]
	state     atomic.Pointer[State]
	findings  atomic.Pointer[record.Findings]
	peerSends atomic.Uint32
	stats     atomic.Pointer[Stats]
	// These two change with every answer, so they are kept out of stats, which would have to be allocated each time.
	rtt, jitter   atomic.Int64
	droppedByPeer atomic.Pointer[[]peerDrop]

	// epoch tells this Path's counts from those of an earlier one.
	epoch   uint64
	inbound inboundLoss
	control controlChannel
	heard   heard
	icmp    icmpFilter
	meter   meter
	inbox   inbox
	shared  shared

	life life
}

// New returns a Path with its first State. It sends nothing until Wake.
func New(o Options, cfg Config) *Path {
	now := time.Now()
	if o.Log == nil {
		o.Log = hclog.NewNullLogger()
	}
	p := &Path{Options: o, epoch: rand.Uint64() | 1, life: life{stop: make(chan struct{})}}
	p.inbox = inbox{ready: make(chan struct{}, 1), life: &p.life}
	p.heard.origin = now
	p.Diagnosis = diagnose.New(diagnosisTransport{p}, p.life.stop)
	// A peer of 0.3.0 or earlier admits a restarted daemon at once only if its numbers have risen.
	p.control.sequence.Store(uint64(now.UnixNano()))
	p.Configure(cfg)
	m := newMonitor(now, p)
	m.store(m.conclude(now))
	p.life.run = m.run
	return p
}

// Wake has the path's goroutine follow the latest Config, and starts it the first time.
func (p *Path) Wake() {
	p.life.start()
	p.inbox.wake()
}

// Close returns once the path's goroutine has ended.
func (p *Path) Close() { p.life.close() }

// State returns the latest conclusion. It never waits.
func (p *Path) State() *State { return p.state.Load() }

// Record returns what a later daemon should know of the path, apart from its VRF.
func (p *Path) Record() record.Path {
	icmp := p.ICMP()
	return record.Path{
		Endpoint: record.Endpoint{Local: p.Local, Scope: p.Scope}, Remote: p.Remote, Peer: int(p.Peer), Findings: *p.findings.Load(),
		ICMPAccepted: icmp.Accepted, ICMPRejected: icmp.Rejected,
	}
}

// ForNewPort returns what a path to another port of the same address may start from, once the peer has answered
// from there. It is nil if this one is down. Zero checksums, steps and legs have to be tested afresh.
func (p *Path) ForNewPort() *record.Path {
	f := p.findings.Load()
	if !f.Up {
		return nil
	}
	next := record.Findings{Up: true, Reason: f.Reason, Cause: f.Cause, MTU: f.MTU, PeerCounts: f.PeerCounts, PeerMTU: f.PeerMTU, PeerCRCAll: f.PeerCRCAll}
	next.PeerMTUIsNarrowest = f.PeerMTUIsNarrowest
	if f.Reason == string(keepalive.Validated) {
		next.Reason = string(keepalive.Validating)
	}
	return &record.Path{Findings: next}
}

// Stats returns the latest measurements. It takes no lock.
func (p *Path) Stats() *Stats {
	stats := *p.stats.Load()
	stats.RTT = time.Duration(p.rtt.Load())
	stats.Jitter = time.Duration(p.jitter.Load())
	return &stats
}

// NextSequence takes the number for a message that is sent under the path's keys.
func (p *Path) NextSequence() uint64 { return p.control.sequence.Add(1) }

// PeerSends returns the kind of checksum on the peer's data.
func (p *Path) PeerSends() Checksum { return Checksum(p.peerSends.Load()) }

// notePeerSends writes only on a change, since it may be called for every packet.
func (p *Path) notePeerSends(zero bool) {
	kind := ChecksumCalculated
	if zero {
		kind = ChecksumZero
	}
	if p.PeerSends() != kind {
		p.peerSends.Store(uint32(kind))
	}
}

// ReceiveControl takes a datagram from the peer that has the O bit.
func (p *Path) ReceiveControl(now time.Time, h encap.Header, d *udpport.Datagram) {
	p.setup.Load().peerKind.receiveControl(now, h, d)
}

// ReceiveInner sees each inner packet from a standard peer, and reports whether it
// answers a probe, and so is not for the host.
func (p *Path) ReceiveInner(now time.Time, vni uint32, inner []byte, isIP, zero bool) (taken bool) {
	if isIP { // A peer may give other frames a checksum whatever it does for IP.
		p.notePeerSends(zero)
	}
	return p.setup.Load().peerKind.receiveInner(now, vni, inner)
}
