package socket_test

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

// These tests need no root. Real workers run between a fake device and UDP sockets on loopback:
//
//	fakeDevice ⇄ end (workers, tunnel, peer, port) ⇄ remote, or a second end

const (
	patience = 5 * time.Second
	vni      = 0x123456
	pathMTU  = 1500

	ourTag, theirTag, theirNextTag = 0x1111111111111111, 0x2222222222222222, 0x3333333333333333
)

var hashKey = flowlabel.Key{1, 2, 3}

// option changes a forwarding entry, which starts as a Geneve TUN tunnel that is up and calculates checksums.
type option = func(*datapath.Entry)

func tap(e *datapath.Entry)      { e.TAP = true }
func standard(e *datapath.Entry) { e.Standard = true }
func vxlan(e *datapath.Entry)    { e.Format, e.TAP, e.Standard = encap.VXLAN, true, true }
func sendZero(e *datapath.Entry) { e.SendZero = true }
func crcAll(e *datapath.Entry)   { e.CRCAll = true }
func down(e *datapath.Entry)     { e.Up = false }
func keyed(e *datapath.Entry) {
	e.Keyed, e.SendTag, e.ReceiveTags = true, ourTag, [2]uint64{theirTag, theirNextTag}
}

// end is one end of a tunnel, with running workers.
type end struct {
	t       *testing.T
	workers *socket.Workers
	port    *socket.Port
	sockets udpport.Group
	peer    *socket.Path
	tunnel  *socket.Tunnel
	entry   datapath.Entry
	device  *fakeDevice
	remote  *remote
	control controlPlane
	// log may be read only while the workers are paused.
	log  bytes.Buffer
	gone chan struct{}
}

func newEnd(t *testing.T, options ...option) *end {
	e := &end{t: t, gone: make(chan struct{}, 8)}
	log := hclog.New(&hclog.LoggerOptions{Output: &e.log})
	var err error
	e.workers, err = socket.Start(log, &hashKey)
	must(t, err)
	t.Cleanup(e.workers.Close)

	sockets := openPort(t, e.workers.Queues())
	e.port = socket.NewPort(sockets.Local().Port(), sockets)
	e.sockets = udpport.Group{e.portNumber(): e.port.Sockets}
	e.remote = newRemote(t, e.portNumber())
	e.peer, e.tunnel = socket.NewPath(e.workers.Queues()), socket.NewTunnel(e.workers.Queues())
	e.peer.Control = &e.control
	e.port.Warnings.Log, e.peer.Warnings.Log, e.tunnel.Warnings.Log = log, log, log
	e.peer.SetTunnels(map[uint32]*socket.Tunnel{vni: e.tunnel}, e.tunnel)
	e.entry = datapath.Entry{
		Identity: datapath.Identity{VNI: vni, Local: loopback, Remote: loopback, Port: e.remote.port.Local().Port(), RemotePort: e.remote.port.Local().Port()},
		Up:       true, PathMTU: pathMTU, SourcePorts: []uint16{e.portNumber()},
	}
	for _, apply := range options {
		apply(&e.entry)
	}
	e.device = newFakeDevice(t, e.entry.TAP, e.workers.Queues(), &e.tunnel.WriteFailures)
	// In service both ends have one port number. Here they share an address, so their ports must differ.
	e.setPeerAt(e.port.Sockets.Local())
	e.set()
	t.Cleanup(e.pause)
	return e
}

// newPair returns two ends that send to each other.
func newPair(t *testing.T, options ...option) (a, b *end) {
	a, b = newEnd(t, options...), newEnd(t, options...)
	a.set(func(e *datapath.Entry) { e.RemotePort, e.SendTag = b.portNumber(), theirTag })
	b.set(func(e *datapath.Entry) { e.RemotePort, e.SendTag = a.portNumber(), theirTag })
	return a, b
}

func (e *end) portNumber() uint16 { return e.port.Sockets.Local().Port() }

func (e *end) setPeerAt(address netip.AddrPort) {
	e.port.SetTable(&socket.Table{
		Paths: map[netip.Addr][]*socket.Path{address.Addr(): {e.peer}}, Destinations: map[netip.AddrPort]*socket.Path{address: e.peer},
		Format: e.entry.Format, VNIs: map[uint32]bool{vni: true},
	})
}

func (e *end) attachment() socket.Attachment {
	return socket.Attachment{Device: e.device.Device, Sockets: e.sockets, Path: e.peer}
}

// set changes the entry between batches, so that it holds for the very next packet.
func (e *end) set(options ...option) {
	e.whilePaused(func() {
		for _, apply := range options {
			apply(&e.entry)
		}
		e.tunnel.Set(new(e.entry), e.attachment())
	})
}

// addSourcePort opens another port, which the entry may then name.
func (e *end) addSourcePort() uint16 {
	p := openPort(e.t, e.workers.Queues())
	e.sockets[p.Local().Port()] = p
	return p.Local().Port()
}

func (e *end) pause() {
	e.workers.ForgetPort(e.port)
	e.workers.ForgetDevice(e.device.Device)
}

// whilePaused runs f once the workers have finished their batches, and before they start others.
func (e *end) whilePaused(f func()) {
	e.pause()
	f()
	must(e.t, e.workers.ReadPort(e.port))
	must(e.t, e.workers.ReadDevice(e.tunnel, e.device.Device, func() { e.gone <- struct{}{} }))
}

type drops = map[drop.Cause]uint64

// requireDrops waits until the tunnel has counted these drops and no others.
func (e *end) requireDrops(want drops) {
	e.t.Helper()
	named := new(drop.Counts).Named(want)
	if !eventually(func() bool { return maps.Equal(e.tunnel.Drops.Named(nil), named) }) {
		e.t.Fatalf("drops = %v, want %v", e.tunnel.Drops.Named(nil), named)
	}
}

func (e *end) requireCounters(want datapath.Counters) {
	e.t.Helper()
	waitFor(e.t, "counters", e.tunnel.Counters, want)
}

type crcCounts struct{ sent, intact, damaged uint64 }

func (e *end) requireCRCCounts(want crcCounts) {
	e.t.Helper()
	e.whilePaused(func() {
		var got crcCounts
		if got.sent, got.intact, got.damaged = e.peer.CRCCounts(); got != want {
			e.t.Fatalf("CRC counts = %+v, want %+v", got, want)
		}
	})
}

type exceptions struct{ fragmented, unprotected uint64 }

func (e *end) requireExceptions(want exceptions) {
	e.t.Helper()
	e.whilePaused(func() {
		var got exceptions
		if got.fragmented, got.unprotected = e.tunnel.Totals().Fragmented, e.tunnel.Totals().Unprotected; got != want {
			e.t.Fatalf("exceptions = %+v, want %+v", got, want)
		}
	})
}

// requireWarnings checks the kinds of all the warnings that status would show.
func (e *end) requireWarnings(want ...drop.Cause) {
	e.t.Helper()
	e.whilePaused(func() {
		now := time.Now()
		got := slices.Concat(e.tunnel.Warnings.Faults(now), e.peer.Warnings.Faults(now), e.port.Warnings.Faults(now))
		same := len(got) == len(want)
		for i := 0; same && i < len(got); i++ {
			same = got[i].Kind.String() == want[i].String()
		}
		if !same {
			e.t.Fatalf("warnings = %v, want %v", got, want)
		}
	})
}

func (e *end) requireNothingDelivered() {
	e.t.Helper()
	e.whilePaused(func() {
		if n := e.device.takeDelivered(); n > 0 {
			e.t.Fatalf("%d packets reached the device, want none", n)
		}
	})
}

// controlPlane records what the workers show it.
type controlPlane struct {
	mu       sync.Mutex
	messages [][]byte
	icmp     []udpport.ICMPError
	// takes is the inner packet to keep from the host. Set it while the workers are paused.
	takes []byte
}

func (c *controlPlane) ReceiveControl(_ time.Time, _ encap.Header, d *udpport.Datagram) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.messages = append(c.messages, slices.Clone(d.Payload))
}

func (c *controlPlane) ReceiveICMP(_ time.Time, _ uint16, e *udpport.ICMPError) {
	c.mu.Lock()
	defer c.mu.Unlock()
	kept := *e
	kept.Payload = slices.Clone(e.Payload)
	c.icmp = append(c.icmp, kept)
}

func (c *controlPlane) ReceiveInner(_ time.Time, _ uint32, inner []byte, _, _ bool) bool {
	return c.takes != nil && bytes.Equal(inner, c.takes)
}

func (c *controlPlane) messageCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.messages)
}

func (c *controlPlane) icmpCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.icmp)
}

func eventually(condition func() bool) bool {
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(100 * time.Microsecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func waitFor[T comparable](t *testing.T, what string, get func() T, want T) {
	t.Helper()
	if !eventually(func() bool { return get() == want }) {
		t.Fatalf("%s = %+v, want %+v", what, get(), want)
	}
}

func must(t *testing.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}
