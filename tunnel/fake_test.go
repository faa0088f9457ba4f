package tunnel_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/tunnel"
)

// The tests whose names start with TestFake run whole Endpoints on fake hosts and simulated time. They need no root.

const (
	addressA  = "2001:db8:a::1"
	addressA2 = "2001:db8:a2::1"
	addressB  = "2001:db8:b::1"
)

// world is a fake network with two hosts, a and b, which have a link each.
type world struct {
	*testing.T
	*fake.Network
	a, b *node
}

// node is a fake host and its daemon.
type node struct {
	*testing.T
	*fake.Host
	*tunnel.Endpoint
	link   *fake.Link
	cfg    tunnel.Config
	log    logBuffer
	logger hclog.Logger
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func simulate(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, Network: fake.NewNetwork()}
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for what is on its way
		w.a = w.addNode("a", addressA)
		w.b = w.addNode("b", addressB)
		test(w)
	})
}

func (w *world) addNode(name string, addresses ...string) *node {
	n := &node{T: w.T, Host: w.NewHost(name)}
	n.logger = hclog.New(&hclog.LoggerOptions{Output: &n.log})
	n.link = n.AddLink("wan0", addresses...)
	ports := []tunnel.PortRange{{First: 6081, Last: 6081}}
	n.cfg = tunnel.Config{Datapath: tunnel.DatapathKernel, SendZeroPorts: ports, ReceiveZeroPorts: ports}
	w.Cleanup(func() {
		n.stop()
		if w.Failed() {
			lines := strings.SplitAfter(n.log.String(), "\n")
			w.Logf("the log of %s:\n%s", name, strings.Join(lines[max(len(lines)-60, 0):], ""))
		}
	})
	return n
}

type edit = func(*tunnel.Spec)

const secret = "sixteen characters"

func keyed(s *tunnel.Spec) { s.Keys = []tunnel.Key{tunnel.NewKey(secret)} }

func roams(s *tunnel.Spec) {
	keyed(s)
	s.Roaming = true
}

func vni(n int) edit              { return func(s *tunnel.Spec) { s.VNI = uint32(n) } }
func locals(list ...string) edit  { return func(s *tunnel.Spec) { s.Locals = list } }
func remotes(list ...string) edit { return func(s *tunnel.Spec) { s.Remotes = list } }

func spec(name, remote string, edits ...edit) tunnel.Spec {
	s := tunnel.NewSpec(name, remote)
	for _, apply := range edits {
		apply(&s)
	}
	return s
}

// startPair starts a tunnel named tun0 between a and b, and waits until it is at full speed.
func (w *world) startPair(edits ...edit) {
	w.Helper()
	w.a.start(spec("tun0", addressB, edits...))
	w.b.start(spec("tun0", addressA, edits...))
	w.a.awaitZero()
	w.b.awaitZero()
}

// startUplinks is startPair with a second uplink, lte0, at a.
func (w *world) startUplinks() (second *fake.Link) {
	w.Helper()
	second = w.a.AddLink("lte0", addressA2)
	w.a.start(spec("tun0", addressB, locals("wan0", "lte0")))
	w.b.start(spec("tun0", "", remotes(addressA, addressA2)))
	time.Sleep(30 * time.Second)
	return second
}

// cut drops all that comes from an address, or goes to it.
func (w *world) cut(address string) (mend func()) {
	return w.AddFilter(func(p *fake.Packet) bool {
		return p.From.Addr().String() != address && p.To.Addr().String() != address
	})
}

func (n *node) start(specs ...tunnel.Spec) {
	n.Helper()
	n.cfg.Tunnels = specs
	var err error
	n.Endpoint, err = tunnel.StartOn(n.Open, n.cfg, n.logger)
	if err != nil {
		n.Fatal(err)
	}
}

func (n *node) stop() {
	if n.Endpoint != nil {
		_ = n.Close()
	}
}

// restart starts the daemon again, with nothing inherited.
func (n *node) restart() {
	n.stop()
	n.start(n.cfg.Tunnels...)
}

func (n *node) tryReload(specs ...tunnel.Spec) error {
	n.cfg.Tunnels = specs
	return n.Reload(n.cfg)
}

func (n *node) reload(specs ...tunnel.Spec) {
	n.Helper()
	if err := n.tryReload(specs...); err != nil {
		n.Fatal(err)
	}
}

func (n *node) first() tunnel.TunnelStatus { return n.Status().Tunnels[0] }

// await lets simulated time pass until the first tunnel meets a condition.
func (n *node) await(limit time.Duration, what string, met func(tunnel.TunnelStatus) bool) {
	n.Helper()
	for start := time.Now(); !met(n.first()); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > limit {
			n.Fatalf("waited %v in vain for %s: %+v", limit, what, n.first())
		}
	}
}

func (n *node) awaitState(state string) {
	n.Helper()
	n.await(15*time.Second, state, func(s tunnel.TunnelStatus) bool { return s.State == state })
}

func (n *node) awaitZero() {
	n.Helper()
	n.await(15*time.Second, "zero checksums", func(s tunnel.TunnelStatus) bool { return s.SendChecksum == "zero" })
}

func warns(s tunnel.TunnelStatus, kind string) bool {
	return slices.ContainsFunc(s.Warnings, func(w tunnel.Warning) bool { return w.Kind == kind })
}

// stream is steady data in one direction of a tunnel.
type stream struct {
	// stop ends it, and returns how many packets were sent and how many of those were lost.
	stop func() (sent, lost int)
}

// stream sends 100 packets a second over 16 flows, to the device of the same name at another host.
func (n *node) stream(to *node, name string) stream {
	return startStream(n.T, n.Device(name), to.Device(name), 200)
}

func startStream(t *testing.T, from, to *fake.Device, size int) stream {
	received := to.State().Received
	sent := 0
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		// Were data due at the same instant as a control message, the scheduler would decide their order.
		time.Sleep(time.Microsecond)
		for {
			select {
			case <-done:
				return
			case <-time.After(10 * time.Millisecond):
				from.Send(uint16(sent%16), size)
				sent++
			}
		}
	})
	stop := sync.OnceValues(func() (int, int) {
		close(done)
		running.Wait()
		time.Sleep(200 * time.Millisecond)
		return sent, sent - (to.State().Received - received)
	})
	t.Cleanup(func() { stop() })
	return stream{stop}
}

func (w *world) requireLoss(most int, streams ...stream) {
	w.Helper()
	for i, s := range streams {
		if sent, lost := s.stop(); sent == 0 || lost > most {
			w.Errorf("stream %d lost %d packets of %d, and may lose %d", i, lost, sent, most)
		}
	}
}

// requireTransfer requires a second of data to pass whole, each way.
func (w *world) requireTransfer(name string) {
	w.Helper()
	out, back := w.a.stream(w.b, name), w.b.stream(w.a, name)
	time.Sleep(time.Second)
	w.requireLoss(0, out, back)
}

func numbered(count int, remote string, edits ...edit) (specs []tunnel.Spec) {
	for i := range count {
		specs = append(specs, spec(fmt.Sprint("tun", i), remote, append(edits, vni(i+1))...))
	}
	return specs
}
