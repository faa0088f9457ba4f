package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// The benchmark measures how soon flows heal. These tests allow three times what is promised.
const slack = 3

// startLegFlows starts both ends with default settings, and returns once flows use every source port.
func (n *network) startLegFlows(options ...lab.Option) (a, b *lab.Daemon, flows *lab.Flows) {
	n.t.Helper()
	a, b = n.StartZeroPair(options...)
	flows = lab.StartLegFlows(a, b)
	flows.WaitWhole(lab.Patience)
	waitSweeping(n, a)
	return a, b, flows
}

func TestFlowsLeaveAFailingLeg(t *testing.T) {
	t.Parallel()
	for _, fault := range lab.LegFaults {
		t.Run(fault.Name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				punctual(t)
				net := newNetwork(t, eightLegs)
				fault.Prepare(net.Network)
				a, _, flows := net.startLegFlows(on(datapath))
				leg := net.BusiestLeg()

				start := time.Now()
				fault.Start(net.Network, leg)

				requireHealed(t, flows, start, 2*time.Second, slack*fault.Promise)
				a.WaitFor(slack*10*time.Second, "zero checksums on the good legs", func(s tunnel.TunnelStatus) bool {
					return s.SendChecksum == zero && s.Legs.Rerouted && s.Legs.Failing > 0 && warnsAbout("legs_failing", "have been moved")(s)
				})
				flows.WaitWhole(lab.Patience)
				requireHistory(t, a, start, "up, with no step", func(c tunnel.Change) bool {
					return c.State == "up" && c.Step == "" && (c.SendChecksum == zero || fault.Name == "drops-zero")
				})
			})
		})
	}
}

func TestQuietTCPConnectionsFindTheirLegDeadAndHeal(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t, eightLegs)
		a, b := net.StartZeroPair(on(datapath))
		connections := lab.OpenConnections(a, b, 64)
		time.Sleep(4 * time.Second) // until the path has turned idle

		fault := net.KillLeg(3, lab.UDP())
		took, arrived := connections.SendByteEach(slack * 1500 * time.Millisecond)

		t.Logf("the last byte took %v", took)
		if fault.Hits() == 0 || !arrived {
			t.Errorf("the fault hit %d packets", fault.Hits())
		}
	})
}

func TestMendedLegIsUsedAgain(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, eightLegs)
	a, _, flows := net.startLegFlows(lab.SetDaemon("metrics_listen", metricsAddress))
	leg := net.BusiestLeg()
	start := time.Now()
	fault := net.KillLeg(leg)
	requireHealed(t, flows, start, time.Second, slack*1500*time.Millisecond)
	requireText(t, scrapeMetrics(t, a), `udptund_tunnel_rerouted{tunnel="tun0"} 1`, `udptund_tunnel_warning{kind="legs_failing"`)
	if outbound, _ := diagnoseBothWays(t, a, "some leg"); outbound.LostAfter != net.Router.Addr {
		t.Errorf("probe names %v", outbound.LostAfter)
	}

	fault.Remove()
	lost := flows.Report().Lost

	a.WaitFor(time.Minute, "the table to go", func(s tunnel.TunnelStatus) bool { return !s.Legs.Rerouted && len(s.Warnings) == 0 })
	net.Router.Count(lab.OnLeg(leg), lab.Data()).WaitHit()
	report := flows.Stop()
	if report.Lost > lost || strings.Count(a.Output(), "warning=legs_failing") != 1 {
		t.Errorf("lost %d on the way back; the log:\n%s", report.Lost-lost, a.Output())
	}
}

func TestRerouteFalseOnlyReports(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, eightLegs)
	a, _, flows := net.startLegFlows(lab.Set("reroute", false))

	fault := net.KillLeg(net.BusiestLeg(), lab.UDP())

	requireWarning(t, a, "legs_failing", "Flows stay on them")
	requireWarning(t, a, "data_lost")
	a.WaitFor(lab.Patience, "the legs to be blamed", warnsAbout("data_lost", "Some legs"))
	fault.Remove()
	flows.WaitWhole(lab.Patience)
	if s := a.Tunnel(); s.Legs.Reroutes > 0 || s.Step != "" {
		t.Errorf("%+v", s)
	}
}

func TestFlowsLeaveADeadLegTowardOtherKindsOfPeer(t *testing.T) {
	t.Parallel()
	each(t, []string{"0.1.1", "standard", "no labels"}, func(t *testing.T, peer string) {
		net := newNetwork(t, eightLegs)
		var option lab.Option
		switch peer {
		case "standard":
			option = lab.Options(standardPeer, func(c *lab.Config) { c.Tunnels[0]["probe_address"] = c.Remote.Inner4.String() })
		case "no labels":
			net.HashPortsOnly()
			option = lab.Set("flow_label", "off")
		default:
			option = lab.Only(net.B, lab.Binary(releasedBinary(t, peer)))
		}
		a, b := net.StartZeroPair(option)
		flows := lab.StartLegFlows(a, b)
		flows.WaitWhole(lab.Patience)
		leg := net.BusiestLeg()
		start := time.Now()

		net.KillLeg(leg, lab.UDP())

		requireHealed(t, flows, start, 2*time.Second, slack*2*time.Second)
	})
}

func TestEvenLossMovesNoFlow(t *testing.T) {
	t.Parallel()
	for _, percent := range []int{1, 10, 30} {
		t.Run(fmt.Sprint(percent), func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, eightLegs)
			a, _, flows := net.startLegFlows()
			fault := net.Router.Drop(lab.UDP(), lab.Percent(percent))

			waitSent(t, flows, 15_000)

			if s := a.Tunnel(); s.Legs.Reroutes > 0 || strings.Contains(a.Output(), "legs_failing") || fault.Hits() == 0 {
				t.Errorf("after %d drops: %+v", fault.Hits(), s)
			}
		})
	}
}

func TestFlowsSpreadOverSourcePortsByDefault(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		net.Router.Nft("table ip6 track { chain forward { type filter hook forward priority 0; ct state new accept; }; }")
		a, b := net.StartZeroPair(on(datapath))
		a.WaitFor(lab.Patience, "16 ports", func(s tunnel.TunnelStatus) bool { return s.Legs.SourcePorts == 16 })
		capture := net.Router.Capture()

		flows := lab.StartFlows(a, b, b.Inner6, manyFlows(256))
		flows.WaitWhole(lab.Patience)

		used := map[uint16]bool{}
		for _, port := range requireOnePortPerFlow(t, flows, capture) {
			used[port] = true
		}
		// Each end has 15 ports beside the tunnel's.
		entries := net.TrackedUDPFlows()
		listed := len(a.Status().Ports)
		if len(used) < 12 || entries > 31 || listed != 1 {
			t.Errorf("256 flows used %d ports, the router tracks %d flows, and status lists %d ports", len(used), entries, listed)
		}
	})
}

func TestFirewallThatPassesOnlyTheTunnelPortCostsNothing(t *testing.T) {
	t.Parallel()
	each(t, []string{"drop", "reject"}, func(t *testing.T, verdict string) {
		eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
			net := newNetwork(t)
			net.Router.Nft("table ip6 strict { counter refused {}; chain forward { type filter hook forward priority 0; udp sport != 6081 counter name refused " + verdict + "; }; }")
			a, b := net.StartPair(zeroEnabled, on(datapath))
			flows := lab.StartLegFlows(a, b)

			waitSent(t, flows, 6000)

			s := a.Tunnel()
			report := flows.Stop()
			if report.Lost > 0 || len(s.Warnings) > 0 || s.Legs.SourcePorts != 1 || s.SendChecksum != zero {
				t.Errorf("%+v: %+v", report, s)
			}
			if strings.Contains(net.Router.Nft("list counter ip6 strict refused"), "packets 0 ") {
				t.Error("no other port was tried")
			}
		})
	})
}
