package tunnel_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/udptund/udptund/tunnel"
)

// requireAllUpWithin waits until each of the node's tunnels is up.
func (n *node) requireAllUpWithin(limit time.Duration) {
	n.Helper()
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		up := 0
		for _, s := range n.Status().Tunnels {
			if s.State == "up" {
				up++
			}
		}
		if up == len(n.cfg.Tunnels) {
			n.Logf("all were up after %v", time.Since(start))
			return
		}
		if time.Since(start) > limit {
			n.Fatalf("%d of %d tunnels are up after %v", up, len(n.cfg.Tunnels), limit)
		}
	}
}

func TestFakeSpokeWithManyTunnelsIsIntroducedQuickly(t *testing.T) {
	const count = 200
	for _, delay := range []time.Duration{2 * time.Millisecond, 100 * time.Millisecond} {
		t.Run(delay.String(), func(t *testing.T) {
			simulate(t, func(w *world) {
				w.Delay = delay
				var hub, spoke []tunnel.Spec
				for i := range count {
					name := fmt.Sprint("tun", i)
					hub = append(hub, spec(name, "", roams, vni(i+1)))
					spoke = append(spoke, spec(name, addressB, keyed, vni(i+1)))
				}
				w.b.start(hub...)

				w.a.start(spoke...)
				w.b.requireAllUpWithin(5 * time.Second)

				time.Sleep(time.Minute)
				w.b.restart()
				w.b.requireAllUpWithin(8 * time.Second)
			})
		})
	}
}
