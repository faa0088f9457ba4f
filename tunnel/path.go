package tunnel

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/echo"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/flowlabel"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/udpport"
	"github.com/udptund/udptund/keepalive"
	"github.com/udptund/udptund/pathprobe"
)

type pathKey struct {
	portKey
	remote netip.AddrPort
}

// peerKind says how a path can be tested.
type peerKind uint8

const (
	peerCooperates peerKind = iota // udptund answers control messages
	peerEchoes                     // a host behind a standard peer answers echo requests
	peerSilent                     // nothing answers
)

// path is the way from one port to one peer. Workers read setup and state, and never wait for the path's goroutine.
type path struct {
	pathKey
	kind  peerKind
	port  *port
	setup atomic.Pointer[pathSetup]
	state atomic.Pointer[pathState]

	judge   *judge
	turns   chan struct{}
	inbox   inbox
	stop    chan struct{}
	stopped chan struct{}
	surveys surveys

	rtt       atomic.Int64
	peerSends atomic.Uint32 // a checksumKind
	// sendError is why the last probe did not leave this host, if it did not.
	sendError atomic.Pointer[error]
	sequence  atomic.Uint64

	crcs     []crcCounts
	damaged  atomic.Uint64
	habit    device.Habit
	reports  reportCounts
	warnings warnings

	requestBucket, reportBucket, probeReportBucket, checksummedBucket limit.Bucket

	replayMu sync.Mutex
	replays  message.Window
}

// pathSetup is what the configuration and the host decide about a path. It is replaced, never changed.
type pathSetup struct {
	format   encap.Format
	label    flowlabel.Policy
	mark     uint32
	keys     *message.Keys
	interval time.Duration
	linkMTU  int

	sendZero, receiveZero, forceZero bool
	checksummedLimit                 limit.Rate

	// sources is source_ports, or else just the tunnel port.
	sources []*udpport.Port
	// circuits are in the order of the Config. The first counts what belongs to no tunnel.
	circuits []*circuit
	byVNI    map[uint32]*circuit
	// reportRules is what an ICMPv6 report must match.
	reportRules pathprobe.Path

	// prober makes the keepalives of peerEchoes, which go through probed.
	prober     *echo.Prober
	probed     *circuit
	echoConfig echo.Config
}

// pathState is what the path's goroutine has concluded. It is replaced, never changed.
type pathState struct {
	up, zero bool
	reason   keepalive.Reason
	// cause is the evidence for reason.
	cause string
	mtu   int
}

// The reasons of a path that cannot be tested.
const (
	reasonForced       keepalive.Reason = "forced"
	reasonUnverifiable keepalive.Reason = "unverifiable"
)

type checksumKind = uint32

const (
	checksumUnknown checksumKind = iota
	checksumCalculated
	checksumZero
)

func kindOf(zero bool) checksumKind {
	if zero {
		return checksumZero
	}
	return checksumCalculated
}

func (e *Endpoint) newPath(key pathKey, kind peerKind) *path {
	p := &path{
		pathKey: key, kind: kind, port: e.ports[key.portKey], crcs: make([]crcCounts, e.workers.count()),
		stop: make(chan struct{}), stopped: make(chan struct{}), turns: e.turns,
	}
	p.surveys.leases = &e.leases
	p.inbox.ready = make(chan struct{}, 1)
	p.warnings.log = e.log.With("remote", key.remote.String())
	// Counting from the clock keeps a restarted daemon ahead of its peer's replay window.
	p.sequence.Store(uint64(time.Now().UnixNano()))
	return p
}

func (p *path) close() {
	close(p.stop)
	<-p.stopped
}

// notePeerSends writes only on a change, since it may be called for every packet.
func (p *path) notePeerSends(zero bool) {
	if kind := kindOf(zero); p.peerSends.Load() != kind {
		p.peerSends.Store(kind)
	}
}

func (p *path) crcTotals() (sent, intact uint64) {
	for i := range p.crcs {
		sent += p.crcs[i].sent.Load()
		intact += p.crcs[i].intact.Load()
	}
	return sent, intact
}

// toward addresses a datagram of the flow with the given entropy, and picks its source port.
func (p *path) toward(s *pathSetup, entropy uint32) (*udpport.Port, udpport.Destination) {
	return s.sources[flowlabel.PortIndex(entropy, len(s.sources))], udpport.Destination{
		Addr: p.remote.Addr(), Scope: uint32(p.scope), Port: p.remote.Port(), Label: entropy & packet.LabelMask, Mark: s.mark,
	}
}

// circuitFor returns the tunnel that a packet with this VNI is counted on.
func (s *pathSetup) circuitFor(vni uint32) *circuit {
	if c := s.byVNI[vni]; c != nil {
		return c
	}
	return s.circuits[0]
}
