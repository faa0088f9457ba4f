package e2e

import (
	"net/netip"
	"sync"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const (
	zero       = lab.Zero
	calculated = lab.Calculated
)

// Options for Start, StartPair and Reload.
var (
	zeroEnabled = lab.ZeroOn(lab.Port)
	tapMode     = lab.Set("mode", "tap")
)

// on is the option that chooses a datapath.
func on(datapath tunnel.Datapath) lab.Option { return lab.SetDaemon("datapath", datapath) }

// noOffloads is the topology for faults that damage packets or depend on their size.
var noOffloads = lab.Topology{Links: lab.NoOffloads}

// network is a lab network with the assertions that many tests share.
type network struct {
	*lab.Network
	t *testing.T
}

// newNetwork builds host - router - host, or the one topology given.
func newNetwork(t *testing.T, topology ...lab.Topology) *network {
	t.Helper()
	return &network{lab.New(t, udptund, append(topology, lab.Topology{})[0]), t}
}

// StartZeroPair starts both ends with zeroEnabled, and returns once both send zero checksums
// and each reaches the other through the tunnel.
func (n *network) StartZeroPair(options ...lab.Option) (a, b *lab.Daemon) {
	n.t.Helper()
	a, b = n.StartPair(zeroEnabled, lab.Options(options...))
	a.WaitSending(zero)
	b.WaitSending(zero)
	a.WaitReachable(b.Inner6)
	return a, b
}

// RequireTransfer moves a mebibyte of checked TCP from one end to the other over each of IPv6 and IPv4.
func (n *network) RequireTransfer(from, to *lab.Daemon) {
	n.t.Helper()
	for _, addr := range []netip.Addr{to.Inner6, to.Inner4} {
		must(n.t, lab.Transfer(from, to, addr, 1<<20))
	}
}

// must stops the test on an error.
func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// each runs a parallel subtest for each value.
func each[Value ~string](t *testing.T, values []Value, test func(*testing.T, Value)) {
	t.Helper()
	for _, value := range values {
		t.Run(string(value), func(t *testing.T) {
			t.Parallel()
			test(t, value)
		})
	}
}

// eachDatapath runs a parallel subtest on the kernel path, and one on the socket path.
func eachDatapath(t *testing.T, test func(*testing.T, tunnel.Datapath)) {
	t.Helper()
	each(t, []tunnel.Datapath{tunnel.DatapathKernel, tunnel.DatapathSocket}, test)
}

// eachMode runs a parallel subtest for TUN, and one for TAP.
func eachMode(t *testing.T, test func(*testing.T, tunnel.Mode)) {
	t.Helper()
	each(t, []tunnel.Mode{tunnel.ModeTUN, tunnel.ModeTAP}, test)
}

// cores keeps tests that saturate the machine away from tests that hold a stopwatch.
// A test calls heavy or punctual at most once, after t.Parallel, and has no parallel subtests.
var cores sync.RWMutex

// heavy marks a test that keeps the cores busy for seconds. It runs beside no other heavy or punctual test.
func heavy(t *testing.T) {
	cores.Lock()
	t.Cleanup(cores.Unlock)
}

// punctual marks a test with a tight deadline. It runs beside other punctual tests, but beside no heavy one.
func punctual(t *testing.T) {
	cores.RLock()
	t.Cleanup(cores.RUnlock)
}
