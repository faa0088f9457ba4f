package e2e

import (
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/internal/lab/release"
	"github.com/udptund/udptund/tunnel"
)

// This holds the tree to a release's restart record, and to the descriptors and eBPF maps that come with it.
func TestReleasedDaemonHandsOverToOurs(t *testing.T) {
	t.Parallel()
	roles := map[string]func(*network) lab.Option{
		"plain tunnel": func(n *network) lab.Option {
			return lab.Only(n.A, lab.Set("routes", []string{"10.98.0.0/16"}))
		},
		"roaming hub": func(n *network) lab.Option {
			hub := lab.Only(n.A, lab.Set("remote", nil), lab.Set("roaming", true))
			return lab.Options(sharedKeys(n.t, oldKey), hub)
		},
	}
	for _, r := range release.All {
		if !r.HandsOver {
			continue
		}
		for roleName, role := range roles {
			for handoverName, handover := range handovers {
				t.Run(r.Version+"/"+roleName+", "+handoverName, func(t *testing.T) {
					t.Parallel()
					released := lab.Binary(releasedBinary(t, r.Version))
					punctual(t)
					net := newNetwork(t)
					a, b := net.StartZeroPair(released, handover.how, role(net))
					a.WaitDatapath(tunnel.DatapathKernel)
					waitAllPortsProven(a)
					a.Configure(lab.Binary(udptund))

					net.requireSeamless(a, b, handover.change)

					requireText(t, a.Output(), "adopted=true")
					if log := a.Output(); strings.Contains(log, "[WARN]") || strings.Contains(log, "has proven") {
						t.Errorf("the successor did not adopt everything:\n%s", log)
					}
					net.requireKernelCarries(a, b)
					net.requireKernelCarries(b, a)
				})
			}
		}
	}
}
