package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// dataPattern is a kind of traffic, and the times that are promised under it.
type dataPattern struct {
	flows       lab.FlowOptions
	cure, warns time.Duration
}

// eachPattern runs a parallel subtest for steady traffic and for a packet a second, on TUN and on TAP.
func eachPattern(t *testing.T, test func(*testing.T, dataPattern, lab.Option)) {
	t.Helper()
	patterns := map[string]dataPattern{
		"steady":  {lab.FlowOptions{Count: 4, Interval: 10 * time.Millisecond}, 3 * time.Second, 5 * time.Second},
		"trickle": {lab.FlowOptions{Interval: time.Second}, 10 * time.Second, 10 * time.Second},
	}
	each(t, []string{"steady", "trickle"}, func(t *testing.T, name string) {
		eachMode(t, func(t *testing.T, mode tunnel.Mode) {
			punctual(t)
			test(t, patterns[name], lab.Set("mode", mode))
		})
	})
}

// waitStep waits until a step has been kept, which its history and one line of the log then say.
func waitStep(t *testing.T, d *lab.Daemon, step string) {
	t.Helper()
	d.WaitFor(lab.Patience, "the step "+step, func(s tunnel.TunnelStatus) bool {
		last := s.History[len(s.History)-1]
		return s.Step == step && last.Step == step && strings.Contains(last.Cause, "cured") && strings.Contains(s.StepDetail, "cured")
	})
	d.WaitOutput("step=" + step)
	if lines := strings.Count(d.Output(), "cured"); lines != 1 {
		t.Errorf("%d lines of the log speak of a cure", lines)
	}
}

func requireHealed(t *testing.T, flows *lab.Flows, fault time.Time, quiet, limit time.Duration) {
	t.Helper()
	took, healed := flows.WaitHealed(fault, quiet, limit)
	t.Logf("the last packet was lost after %v", took.Round(time.Millisecond))
	if !healed {
		t.Fatalf("traffic was not whole within %v: %+v", limit, flows.Report())
	}
}

// admitOnlyWhatTheFirewallTagged is a fault of all that bypasses A's firewall.
func (n *network) admitOnlyWhatTheFirewallTagged() (mend func()) {
	n.A.Nft("table ip6 tag { chain out { type filter hook output priority 0; udp dport 6081 ip6 hoplimit set 33; }; }")
	n.Router.Nft(fmt.Sprintf("table ip6 gate { chain in { type filter hook prerouting priority 0; ip6 saddr %s udp dport 6081 ip6 hoplimit != 33 drop; }; }", n.A.Addr))
	return func() { n.Router.Nft("delete table ip6 gate") }
}

func TestFaultThatAStepCuresIsCured(t *testing.T) {
	t.Parallel()
	faults := map[string]func(*network){
		"socket":      func(n *network) { n.admitOnlyWhatTheFirewallTagged() },
		"checksummed": func(n *network) { n.Router.Drop(lab.From(n.A), lab.Data(), lab.ZeroChecksum()) },
	}
	each(t, []string{"socket", "checksummed"}, func(t *testing.T, step string) {
		eachPattern(t, func(t *testing.T, pattern dataPattern, mode lab.Option) {
			net := newNetwork(t)
			a, b := net.StartZeroPair(mode)
			flows := lab.StartFlows(a, b, b.Inner6, pattern.flows)
			waitSent(t, flows, 2)

			faults[step](net)

			requireHealed(t, flows, time.Now(), 2*time.Second, pattern.cure)
			waitStep(t, a, step)
			if s := b.Tunnel(); s.Step != "" || s.Datapath != tunnel.DatapathKernel {
				t.Errorf("the other direction stepped down too: %+v", s)
			}
		})
	})
}

func TestFaultThatNoStepCuresGivesDataLost(t *testing.T) {
	t.Parallel()
	eachPattern(t, func(t *testing.T, pattern dataPattern, mode lab.Option) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(mode)
		flows := lab.StartFlows(a, b, b.Inner6, pattern.flows)
		waitSent(t, flows, 2)

		fault := net.Router.Drop(lab.From(a), lab.Data())

		t.Log("warned after", a.WaitFor(pattern.warns, "data_lost", warnsAbout("data_lost", "no other way of sending helps")))
		requireWarning(t, b, "data_lost", "of the peer's data is not delivered")
		a.WaitOutput("warning=data_lost")
		if s := a.Tunnel(); s.Step != "" || s.Datapath != tunnel.DatapathKernel || s.SendChecksum != zero || *s.Loss.Tx == 0 {
			t.Errorf("%+v", s)
		}
		fault.Remove()
		a.WaitFor(lab.Patience, "the end of the warning", func(s tunnel.TunnelStatus) bool { return len(s.Warnings) == 0 })
	})
}

func TestTCPThatIsBackingOffIsCured(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	stream := lab.StartStream(a, b, b.Inner6, 1<<20)
	stream.WaitMoving(lab.Patience)

	fault := net.Router.Drop(lab.From(a), lab.Data(), lab.ZeroChecksum())

	fault.WaitHit()
	waitStep(t, a, "checksummed")
	stream.WaitMoving(lab.Patience)
	must(t, stream.Stop())
}

func TestRetriesCostLittleAndAMendedPathReturns(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)
	mend := net.admitOnlyWhatTheFirewallTagged()
	waitStep(t, a, "socket")
	requireText(t, a.Tunnel().DatapathDetail, "data sent on the kernel path was lost")
	waitSent(t, flows, 500)

	// Retries come after 4 s, and 8 s more.
	start := time.Now()
	waitSent(t, flows, 14_000)
	end := time.Now()
	waitSent(t, flows, 500) // So that none of them is still in flight.
	// A retry waits for data. But a sender that is short of CPU may give it as little as one packet.
	if lost := flows.SentBetween(start, end).Lost; lost < 2 || lost > 1000 {
		t.Errorf("two retries lost %d packets, at 1,000 a second", lost)
	} else {
		t.Logf("two retries lost %d ms of data", lost)
	}
	waitStep(t, a, "socket")

	mend()
	a.WaitFor(time.Minute, "the return", func(s tunnel.TunnelStatus) bool {
		return s.History[len(s.History)-1].Step == "" && s.Datapath == tunnel.DatapathKernel && s.SendChecksum == zero
	})
}

func TestFirewallMarkThatTheKernelPathBypassesIsCured(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	gateway := net.addSecondUplink()
	net.A.Run("ip", "-6", "route", "add", "default", "via", gateway.String(), "table", "2")
	net.A.Run("ip", "-6", "rule", "add", "fwmark", "2", "table", "2")
	net.A.Nft("table ip6 steer { chain out { type route hook output priority 0; udp dport 6081 meta mark set 2; }; }")
	net.Router.Nft(`table ip6 uplink { chain in { type filter hook forward priority 0; iifname "to-a" udp dport 6081 drop; }; }`)
	a, b := net.StartPair(zeroEnabled)
	a.WaitSending(zero)

	start := time.Now()
	flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)

	requireHealed(t, flows, start, time.Second, 3*time.Second)
	waitStep(t, a, "socket")
	requireText(t, outputOf(t, a, "status"), "step down", "firewall rule", "data sent on the kernel path was lost")
	net.RequireTransfer(a, b)
}

// requireFastTCP fails unless 64 MiB cross in a time that a tunnel which loses its trains could never meet.
func requireFastTCP(t *testing.T, from, to lab.Node, addr netip.Addr) {
	t.Helper()
	stream := lab.StartStream(from, to, addr, 0)
	lab.Wait(t, lab.Patience, "64 MiB of TCP", func() bool { return stream.Received() > 64<<20 })
	must(t, stream.Stop())
}

func TestSegmentationThatNATSpoilsIsCured(t *testing.T) {
	t.Parallel()
	heavy(t)
	net := newNetwork(t)
	net.A.SetFeatures(lab.Uplink, false, "tx-checksum-*")
	a, b := net.StartPairBehindNAT(fixedSourcePort)

	first := lab.StartStream(a, b, b.Inner6, 0)

	// A kernel that has this fault shows it in the peer's count of wrong checksums. The guest kernels all do.
	lab.Wait(t, lab.Patience, "TCP, or spoilt datagrams", func() bool { return first.Received() > 64<<20 || b.Status().UDPChecksumErrors > 0 })
	if spoilt := b.Status().UDPChecksumErrors; spoilt > 0 {
		t.Logf("%d datagrams were spoilt", spoilt)
		waitStep(t, a, "unsegmented")
	}
	requireFastTCP(t, a, b, b.Inner6)
}

func TestRouterThatDropsTrainsIsCured(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode tunnel.Mode) {
		heavy(t)
		net := newNetwork(t)
		a, b := net.StartPair(lab.Set("mode", mode))
		fault := net.Router.Drop(lab.From(a), lab.LongerThan(1500))

		lab.StartStream(a, b, b.Inner6, 0)

		fault.WaitHit()
		waitStep(t, a, "unsegmented")
		// BBR may take the first connection's loss for a policer, and hold it back for a minute.
		requireFastTCP(t, a, b, b.Inner6)
	})
}
