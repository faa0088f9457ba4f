package e2e

import (
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestDroppedDSCPIsNamedAndTheKeyCuresIt(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		const dropped, passing = 18, 10
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		a.Nft("table ip6 marks { chain out { type filter hook output priority 0; oifname tun0 ip6 dscp set 18; }; }")
		net.Router.Nft("table ip6 filter { chain through { type filter hook forward priority 0; iifname to-a ip6 dscp 18 drop; }; }")

		flows := lab.StartFlows(a, b, b.Inner6, evenFlow)

		a.WaitFor(lab.Patience, "the DSCP to be named", warnsAbout("data_lost", "DSCP 18 are dropped: mend that filter, or set dscp = 0"))
		requireAllLost(t, flows)
		if d := diagnose(t, b); d.Inbound == nil || !slices.Equal(d.Inbound.DroppedDSCP, []int{dropped}) || d.Outbound.DroppedDSCP != nil {
			t.Errorf("%+v, inbound %+v", d, d.Inbound)
		}

		a.Reload(lab.Set("dscp", passing))

		flows.WaitWhole(lab.Patience)
		outer := net.Router.Capture()
		inner := b.CaptureOn(lab.Device)
		outer.WaitFor("a control message", func(p lab.Packet) bool { return p.IsControl() && p.Src == a.Addr })
		waitSent(t, flows, 100)
		for _, p := range outer.Packets().From(a).Where(func(p lab.Packet) bool { return p.IsControl() || p.IsData() }) {
			if p.TrafficClass != passing<<2 {
				t.Fatalf("an outer packet has the traffic class %#x", p.TrafficClass)
			}
		}
		inner.WaitFor("the inner mark", func(p lab.Packet) bool { return p.TrafficClass == dropped<<2 })
	})
}
