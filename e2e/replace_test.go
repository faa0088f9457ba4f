package e2e

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// startAsNobodyOnALink starts a pair whose A is a binary that is not root, and whose local names a link.
func (n *network) startAsNobodyOnALink(binary string) (a, b *lab.Daemon) {
	n.t.Helper()
	a = prepareUnprivileged(n.t, n, unitCapabilities(n.t), zeroEnabled, lab.Binary(binary), lab.Set("local", lab.Uplink))
	b = n.Start(n.B, zeroEnabled)
	a.Start()
	a.WaitSending(zero)
	b.WaitSending(zero)
	a.WaitDatapath(tunnel.DatapathKernel)
	waitAllPortsProven(a)
	return a, b
}

// eachPredecessor runs a parallel subtest for our binary, and one for the first release that hands over.
func eachPredecessor(t *testing.T, test func(t *testing.T, binary string)) {
	t.Helper()
	each(t, []string{"ours", "0.3.0"}, func(t *testing.T, version string) {
		binary := udptund
		if version != "ours" {
			binary = releasedBinary(t, version)
		}
		punctual(t)
		test(t, binary)
	})
}

func TestRootReplacesAnotherUsersDaemonWithNoLoss(t *testing.T) {
	t.Parallel()
	eachPredecessor(t, func(t *testing.T, binary string) {
		net := newNetwork(t)
		a, b := net.startAsNobodyOnALink(binary)
		a.Configure(lab.Wrap(), lab.Binary(udptund))

		net.requireSeamless(a, b, replace, replace)

		net.RequireTransfer(a, b)
	})
}

func TestRootThatCannotShareAnotherUsersPortsChangesNothing(t *testing.T) {
	t.Parallel()
	eachPredecessor(t, func(t *testing.T, binary string) {
		net := newNetwork(t)
		a, b := net.startAsNobodyOnALink(binary)

		net.requireSeamless(a, b, func(a *lab.Daemon) {
			old := a.Process
			a.Configure(lab.Wrap("setpriv", "--bounding-set", "-chown"), lab.Binary(udptund))
			a.Launch("--replace")
			a.WaitOutput("runs as before")
			if err := a.WaitExit(lab.Patience); err == nil {
				t.Error("the refusal had status 0")
			}
			requireText(t, a.Output(), fmt.Sprint("user ", nobodyID), "CAP_CHOWN")
			a.Process = old
		})

		net.RequireTransfer(a, b)
	})
}

func TestReplaceWorksNearTheLimitOnDescriptors(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	a.WaitDatapath(tunnel.DatapathKernel)
	waitAllPortsProven(a)
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", a.Pid()))
	must(t, err)
	limit := uint64(len(open) * 5 / 4)
	must(t, unix.Prlimit(a.Pid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	a.Configure(lab.Wrap("prlimit", fmt.Sprint("--nofile=", limit)))

	net.requireSeamless(a, b, replace, replace)
}
