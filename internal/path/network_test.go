package path_test

import (
	"bytes"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/encap"
)

const (
	tunnelPort = 6081
	oneWay     = 2 * time.Millisecond
)

// datagram is what the simulated network sees of a packet.
type datagram struct {
	udpport.Destination
	sourcePort uint16
	size       int
	// state is the sender's, for data. It is nil for a control message.
	state *path.State
}

// end is one Path, with the network that leads away from it and the counters of its one tunnel.
type end struct {
	*path.Path
	cfg   path.Config
	peer  atomic.Pointer[end]
	drops drop.Counts
	// loses decides the fate of each datagram that the end sends.
	loses    atomic.Pointer[func(datagram) bool]
	controls atomic.Int64

	mu       sync.Mutex
	counters datapath.Counters
}

// newPair starts two paths that face each other. It must be called in a synctest bubble.
func newPair(t *testing.T, edits ...func(*path.Config)) (a, b *end) {
	a, b = newEnd(t, "2001:db8:a::1", "2001:db8:b::1", edits...), newEnd(t, "2001:db8:b::1", "2001:db8:a::1", edits...)
	join(a, b)
	return a, b
}

func join(a, b *end) {
	a.peer.Store(b)
	b.peer.Store(a)
	a.Wake()
	b.Wake()
}

func newEnd(t *testing.T, local, remote string, edits ...func(*path.Config)) *end {
	e, warnings := &end{}, &health.Set{Log: hclog.NewNullLogger()}
	e.cfg = path.Config{
		Transport: e, SourcePorts: probing.Ports{Numbers: []uint16{tunnelPort, 40001, 40002, 40003}, Prove: true},
		Interval: time.Second, LinkMTU: 1500, SendZero: true, ReceiveZero: true,
		Tunnels: []path.Tunnel{{VNI: 1, Drops: &e.drops, Warnings: warnings, Traffic: e}},
	}
	for _, edit := range edits {
		edit(&e.cfg)
	}
	at := func(addr string) netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr(addr), tunnelPort) }
	e.Path = path.New(path.Options{
		Local: at(local), Remote: at(remote), Peer: path.PeerUdptund, Slots: make(path.Slots, 8), Limiter: probing.NewLimiter(), Warnings: warnings,
		CRCCounts: func() path.CRCCounts { return path.CRCCounts{} }, Overrun: func() uint64 { return 0 },
		LabelSent: func(label uint32) uint32 { return label }, Changed: func() {}, DaemonTunnels: func() int { return 1 },
	}, e.cfg)
	t.Cleanup(e.Close)
	return e
}

func (e *end) lose(loses func(datagram) bool) { e.loses.Store(&loses) }

func (e *end) cross(d datagram, arrive func(*end)) {
	if loses := e.loses.Load(); loses == nil || *loses == nil || !(*loses)(d) {
		time.AfterFunc(oneWay, func() { arrive(e.peer.Load()) })
	}
}

func (e *end) Send(sourcePort uint16, to udpport.Destination, payload []byte) error {
	size := encap.OuterLen + len(payload)
	if size > 1500 {
		return syscall.EMSGSIZE
	}
	e.controls.Add(1)
	d := &udpport.Datagram{Label: to.Label, TrafficClass: to.TrafficClass, Zero: to.Zero, Payload: bytes.Clone(payload)}
	e.cross(datagram{Destination: to, sourcePort: sourcePort, size: size}, func(peer *end) {
		if h, _, err := encap.Geneve.Parse(d.Payload); err == nil {
			peer.ReceiveControl(time.Now(), h, d)
		}
	})
	return nil
}

func (e *end) Counters() (socket, kernel datapath.Counters) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return datapath.Counters{}, e.counters
}

func (e *end) count(more datapath.Counters) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counters.Add(more)
}

// startData sends 200 packets a second over 64 flows, as a datapath that follows the State would.
func (e *end) startData(t *testing.T) {
	go func() {
		// Were data due at the same instant as a control message, the scheduler would decide their order.
		time.Sleep(time.Microsecond)
		for flow := uint32(0); t.Context().Err() == nil; flow++ {
			time.Sleep(5 * time.Millisecond)
			state := e.State()
			if !state.Up {
				continue
			}
			entropy := state.Entropies.Entropy((flow%64 + 1) * 0x9e3779b1)
			e.count(datapath.Counters{TxPackets: 1, TxBytes: 100})
			d := datagram{Destination: udpport.Destination{Label: entropy & 0xfffff, Zero: state.Zero}, size: 156, state: state}
			e.cross(d, func(peer *end) { peer.count(datapath.Counters{RxPackets: 1, RxBytes: 100}) })
		}
	}()
	t.Cleanup(func() { time.Sleep(time.Second) })
}

// await lets simulated time pass until the State meets a condition.
func (e *end) await(t *testing.T, limit time.Duration, what string, met func(*path.State) bool) {
	t.Helper()
	for start := time.Now(); !met(e.State()); synctest.Wait() {
		if time.Since(start) > limit {
			t.Fatalf("waited %v in vain for %s: %+v", limit, what, *e.State())
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func sendsZero(s *path.State) bool { return s.Zero }
