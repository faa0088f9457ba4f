package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// This runs alone: filling a table takes the kernel's host-wide lock, which other tests need too.
func TestBusyHostCostsLittleAndDisturbsNothing(t *testing.T) {
	for _, load := range lab.BusyHosts {
		t.Run(load.Name, func(t *testing.T) {
			load.Routes /= 10 // The cost lies in the changes, and the benchmark has the full table.
			net := newNetwork(t)
			a, b := net.StartZeroPair(lab.Only(net.A, load.Option()))
			waitInKernel(zero, a)
			load.Start(net.A)

			const generous = 0.1
			if share := a.CoreShare(3 * time.Second); share > generous {
				t.Errorf("the daemon used %.0f%% of a core", 100*share)
			}
			for range 5 {
				a.Reload()
			}
			net.requireKernelCarries(a, b)
			requireStayedInKernel(t, a)
			if got := strings.Count(routesOf(a), "proto 81"); got != load.OwnRoutes {
				t.Errorf("%d of %d routes are installed", got, load.OwnRoutes)
			}
		})
	}
}

func TestShortLossOfTheLocalAddressDisturbsNothing(t *testing.T) {
	t.Parallel()
	for name, local := range map[string]any{"configured": "2001:db8:a::1", "chosen": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			a, b := net.StartZeroPair(lab.Only(net.A, lab.Set("local", local)), lab.Set("keepalive_interval", "3s"))
			waitInKernel(zero, a, b)
			a.AddAddress("lo", "2001:db8:a::99/128") // which the peer would not admit
			start := time.Now()

			a.LoseAddress(time.Second)

			a.WaitDatapath(tunnel.DatapathKernel)
			net.requireKernelCarries(a, b)
			requireHistory(t, a, start, "up, on zero", func(c tunnel.Change) bool { return c.State == "up" && c.SendChecksum == zero })
		})
	}
}
