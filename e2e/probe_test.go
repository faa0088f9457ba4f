package e2e

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// diagnose runs `udptund probe --json`.
func diagnose(t *testing.T, d *lab.Daemon) (diagnosis tunnel.Diagnosis) {
	t.Helper()
	result := d.Command("probe", lab.Device, "--json")
	if result.ExitCode != 0 {
		t.Fatalf("probe: exit code %d: %s", result.ExitCode, result.Stderr)
	}
	t.Log(strings.Join(strings.Fields(result.Stdout), " "))
	must(t, json.Unmarshal([]byte(result.Stdout), &diagnosis))
	return diagnosis
}

// diagnoseBothWays also requires the peer's report.
func diagnoseBothWays(t *testing.T, d *lab.Daemon, says string) (outbound, inbound tunnel.Direction) {
	t.Helper()
	diagnosis := diagnose(t, d)
	if diagnosis.Inbound == nil || !strings.Contains(diagnosis.Summary, says) {
		t.Fatalf("want both directions, and %q in %q", says, diagnosis.Summary)
	}
	return diagnosis.Outbound, *diagnosis.Inbound
}

func measured[Value comparable](got *Value, want Value) bool { return got != nil && *got == want }

func zeroPassesEverywhere(d tunnel.Direction) bool {
	return d.Labels > 0 && d.ChecksummedPassed == d.Labels && measured(d.ZeroPassed, d.Labels)
}

func flawless(d tunnel.Direction) bool {
	return zeroPassesEverywhere(d) && d.PathMTU == 1500 && measured(d.ICMPArrives, true) && measured(d.FullSizeZeroPassed, true) &&
		measured(d.LabelPreserved, true) && measured(d.DSCPPreserved, true) && measured(d.ECNPreserved, true) &&
		measured(d.ZeroRewritten, false) && measured(d.ZeroDamaged, false) && len(d.Hops) == 0
}

func TestProbeFindsAHealthyPathAndDisturbsNothing(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath))
		for _, d := range []*lab.Daemon{a, b} {
			d.WaitFor(lab.Patience, "a settled tunnel", func(s tunnel.TunnelStatus) bool { return s.PathMTU == 1500 && s.Datapath == datapath })
		}
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 8})
		changes := func() int { return len(a.Tunnel().History) + len(b.Tunnel().History) }
		unexpected := func() uint64 { return a.Drops("unexpected_control") + b.Drops("unexpected_control") }
		changesBefore := changes()
		unexpectedBefore := unexpected()

		out, in := diagnoseBothWays(t, a, "healthy in both directions")

		if !flawless(out) || !flawless(in) {
			t.Error("a direction is not flawless")
		}
		if text := b.Command("probe", lab.Device).Stdout; strings.Count(text, "64 of 64 labels") != 4 || !strings.Contains(text, "healthy") {
			t.Errorf("the text form, from the other end:\n%s", text)
		}
		report := flows.Stop()
		if report.Lost > 0 || changes() != changesBefore || unexpected() != unexpectedBefore {
			t.Errorf("flows: %+v; changes of state: %d; drops: %d", report, changes()-changesBefore, unexpected()-unexpectedBefore)
		}
	})
}

func TestProbeNamesTheRouterThatDropsZero(t *testing.T) {
	t.Parallel()
	for i, name := range []string{"first", "second", "third"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, lab.Topology{Routers: 3})
			for _, router := range net.Routers {
				router.Sysctl("net.ipv6.icmp.ratelimit", "1000")
			}
			a, b := net.StartZeroPair()
			culprit := net.Routers[i]
			culprit.DropZeroFrom(a).WaitHit()

			out, in := diagnoseBothWays(t, a, "Outbound, zero-checksum datagrams are dropped; the last router to see them is "+culprit.Addr.String())

			if out.LastRouter != culprit.Addr || len(out.Hops) != 3 || !measured(out.ZeroPassed, 0) || !flawless(in) {
				t.Errorf("want %v named, and the other direction flawless", culprit.Addr)
			}
			_, in = diagnoseBothWays(t, b, "Inbound, zero-checksum datagrams are dropped")
			if in.LastRouter != culprit.Addr {
				t.Errorf("from the other end, want %v named", culprit.Addr)
			}
		})
	}
}

func TestProbeCountsTheLabelsOfBadLegs(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, lab.Topology{Legs: 6})
	a, _ := net.StartZeroPair()
	net.Router.Drop(lab.From(a), lab.OnLeg(1), lab.ZeroChecksum())
	net.Router.Drop(lab.From(a), lab.OnLeg(2), lab.UDP())

	out, in := diagnoseBothWays(t, a, "on some legs only")

	if out.ChecksummedPassed == out.Labels || *out.ZeroPassed == 0 || *out.ZeroPassed >= out.ChecksummedPassed ||
		out.LastRouter != net.Router.Addr || out.LostAfter != net.Router.Addr {
		t.Error("want some labels dead, some without zero, and the first router named for both")
	}
	if !zeroPassesEverywhere(in) {
		t.Error("a dead leg of the answers was blamed on the other direction")
	}
}

func TestProbeReportsWhatARouterChanges(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fault   func(*network) *lab.Fault
		says    string
		finding func(tunnel.Direction) bool
	}{
		"labels rewritten": {func(n *network) *lab.Fault { return n.Router.SetLabel(7, lab.From(n.A)) }, "does not preserve flow labels.",
			func(d tunnel.Direction) bool { return measured(d.LabelPreserved, false) }},
		"labels cleared": {func(n *network) *lab.Fault { return n.Router.SetLabel(0, lab.From(n.A)) }, "does not preserve flow labels.",
			func(d tunnel.Direction) bool { return measured(d.LabelPreserved, false) }},
		"DSCP bleached": {func(n *network) *lab.Fault { return n.Router.SetDSCP(0, lab.From(n.A)) }, "does not preserve DSCP.",
			func(d tunnel.Direction) bool { return measured(d.DSCPPreserved, false) }},
		"ECN bleached": {func(n *network) *lab.Fault { return n.Router.SetECN(0, lab.From(n.A)) }, "does not preserve ECN.",
			func(d tunnel.Direction) bool { return measured(d.ECNPreserved, false) }},
		"zero damaged": {func(n *network) *lab.Fault {
			return n.Router.Corrupt(1000, 1, lab.From(n.A), lab.ZeroChecksum(), lab.LongerThan(1100))
		}, "damages zero-checksum", func(d tunnel.Direction) bool { return measured(d.ZeroDamaged, true) }},
		"silent MTU": {func(n *network) *lab.Fault { return n.Router.Drop(lab.From(n.A), lab.LongerThan(1391)) }, "reports do not arrive",
			func(d tunnel.Direction) bool { return d.PathMTU == 1391 && measured(d.ICMPArrives, false) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, noOffloads)
			a, b := net.StartZeroPair()
			fault := c.fault(net)

			out, in := diagnoseBothWays(t, a, c.says)

			if fault.Hits() == 0 || !c.finding(out) || !flawless(in) {
				t.Errorf("want the fault, with %d hits, found outbound only", fault.Hits())
			}
			must(t, lab.Transfer(a, b, b.Inner6, 1<<10))
		})
	}
}

func TestProbeAdvisesTurningLabelsOffWhereTheyAreDropped(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.Router.Drop(lab.Labelled(), lab.UDP())
	a := net.Start(net.A, zeroEnabled)
	net.Start(net.B, zeroEnabled)

	out, in := diagnoseBothWays(t, a, `flow_label = "off"`)

	for _, d := range []tunnel.Direction{out, in} {
		if d.ChecksummedPassed != 0 || !measured(d.UnlabelledPassed, true) || d.PathMTU != 1500 {
			t.Error("want only unlabelled datagrams to pass")
		}
	}
}

func TestProbeFindsTheMTUThatARouterReports(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, _ := net.StartZeroPair()
	net.SetPathMTU(1357)

	out, in := diagnoseBothWays(t, a, "the path MTU is 1357.")

	if !measured(out.ICMPArrives, true) || !measured(in.ICMPArrives, true) {
		t.Error("want reports to arrive at both ends")
	}
}

func TestProbeMeasuresRandomLossAndInventsNoFault(t *testing.T) {
	t.Parallel()
	// The margins are five standard deviations.
	lossIsNear := func(d tunnel.Direction, percent, margin float64) bool {
		return d.LossPercent != nil && math.Abs(*d.LossPercent-percent) <= margin
	}
	t.Run("10% one way", func(t *testing.T) {
		t.Parallel()
		net := newNetwork(t, noOffloads)
		a, _ := net.StartZeroPair()
		fault := net.Router.Drop(lab.From(a), lab.UDP(), lab.Percent(10))

		out, in := diagnoseBothWays(t, a, "Outbound, about")

		if fault.Hits() == 0 || !lossIsNear(out, 10, 7) || !lossIsNear(in, 0, 1) || !flawless(out) || !flawless(in) {
			t.Error("want the loss, outbound only, and no other fault")
		}
	})
	t.Run("80% both ways", func(t *testing.T) {
		t.Parallel()
		net := newNetwork(t, noOffloads)
		a, _ := net.StartZeroPair()
		fault := net.Router.Drop(lab.UDP(), lab.Percent(80))

		out, in := diagnoseBothWays(t, a, "In both directions, all else is unknown")

		for _, d := range []tunnel.Direction{out, in} {
			onlyLoss := tunnel.Direction{LossPercent: d.LossPercent, RoundTripLossPercent: d.RoundTripLossPercent, TooLossy: true}
			if fault.Hits() == 0 || !lossIsNear(d, 80, 10) || !reflect.DeepEqual(d, onlyLoss) {
				t.Error("want the loss, and no other claim")
			}
		}
	})
}

func TestProbeDoesNotBlameThePathForLeasedLabels(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, _ := net.StartZeroPair()
	takeExclusiveLease(t, net.A)

	diagnoseBothWays(t, a, "healthy in both directions")
}

func TestProbeSendsNoZeroThatAListForbids(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, _ := net.StartPair(lab.Only(net.B, lab.SetZero("receive_ports", []int{lab.Port})))
	zeros := net.Router.Count(lab.ZeroChecksum())

	out, in := diagnoseBothWays(t, a, "Zero checksums were not tried")

	if out.ZeroPassed != nil || in.ZeroPassed != nil || zeros.Hits() > 0 {
		t.Errorf("%d zero checksums were sent", zeros.Hits())
	}
}

func TestProbeSaysWhoRefusesWhenThePeerIsNotRunning(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Start(net.A)

	d := diagnose(t, a)

	if d.Outbound.RefusedBy != net.B.Addr || d.Inbound != nil || !strings.Contains(d.Summary, "Nothing is answered") {
		t.Errorf("want %v named", net.B.Addr)
	}
	if result := a.Command("probe", "absent"); result.ExitCode == 0 || !strings.Contains(result.Stderr, "absent") {
		t.Errorf("probing a tunnel that does not exist: %+v", result)
	}
}

func TestProbeTowardAStandardPeer(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, lab.Topology{Routers: 3, Links: lab.NoOffloads})
	net.StartVXLAN(sendsZero, acceptsZero)
	a := net.Start(net.A, vxlanEncap, lab.Set("probe_address", net.B.Inner4.String()))
	a.WaitSending(zero)
	if d := diagnose(t, a); !zeroPassesEverywhere(d.Outbound) || d.Outbound.PathMTU != 1500 || d.Outbound.LabelPreserved != nil || d.Inbound != nil {
		t.Error("want a healthy path, and no claim about what only the peer can see")
	}

	culprit := net.Routers[1]
	culprit.DropZeroFrom(a)
	if d := diagnose(t, a); d.Outbound.LastRouter != culprit.Addr {
		t.Errorf("want %v named", culprit.Addr)
	}

	a.Reload(lab.Set("probe_address", nil), lab.Set("force_zero_checksum", true))
	a.WaitReason("forced")
	net.SetPathMTU(1400)
	if d := diagnose(t, a); d.Outbound.LastRouter != culprit.Addr || d.Outbound.PathMTU != 1400 || !strings.Contains(d.Summary, "set probe_address") {
		t.Errorf("with nothing to answer, still want %v named and the reported MTU", culprit.Addr)
	}
}
