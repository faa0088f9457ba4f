package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// requireNamedOnce waits until a fault has caused several drops. Status must then name it,
// in both forms and with all the words given, and the log must do so exactly once.
func requireNamedOnce(t *testing.T, d *lab.Daemon, kind string, words ...string) {
	t.Helper()
	d.WaitDrops(kind, 3)
	requireWarning(t, d, kind, words...)
	if n := strings.Count(d.Output(), "warning="+kind); n != 1 {
		t.Errorf("%s: the log has %d warnings of %s, want 1", d.Name, n, kind)
	}
}

func requireWarning(t *testing.T, d *lab.Daemon, kind string, words ...string) {
	t.Helper()
	d.WaitFor(lab.Patience, "the warning "+kind, func(s tunnel.TunnelStatus) bool {
		return slices.ContainsFunc(s.Warnings, func(w tunnel.Warning) bool { return w.Kind == kind })
	})
	text := strings.Join(strings.Fields(d.Command("status").Stdout), " ")
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%s: status lacks %q: %s", d.Name, word, text)
		}
	}
}

// chatter has a host send into its tunnel device, whether or not anything answers.
func chatter(from, to *lab.Host, device string) {
	from.Run("ip", "neighbour", "replace", to.Inner6.String(), "lladdr", "02:00:00:00:00:99", "dev", device)
	lab.StartFlows(from, to, to.Inner6, lab.FlowOptions{})
}

func TestPeerThatSendsOnlyZeroToAnUnlistedPortIsNamed(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		net.StartVXLAN(sendsZero, acceptsZero)
		a := net.Start(net.A, on(datapath), vxlanEncap, lab.SetZero("receive_ports", nil), lab.Set("probe_address", net.B.Inner4.String()))

		requireNamedOnce(t, a, "zero_refused", "receive_ports", "4789")

		if s := a.Tunnel(); s.State != "down" || s.Counters.RxPackets != 0 {
			t.Errorf("the tunnel is %s and delivered %d packets", s.State, s.Counters.RxPackets)
		}
		if checksumErrorsOf(a) == 0 {
			t.Error("the kernel refused nothing, so some socket accepts zero checksums")
		}

		a.Reload(lab.SetZero("receive_ports", []int{vxlanPort}))
		a.WaitSending(zero)
		net.RequireTrafficWithPeer("vxlan0")
	})
}

func TestStandardPeersMismatchIsNamed(t *testing.T) {
	t.Parallel()
	for kind, c := range map[string]struct {
		ours  lab.Option
		words []string
	}{
		"unknown_vni":  {lab.Options(vxlanEncap, lab.Set("vni", 2)), []string{"VNI 1"}},
		"wrong_encap":  {lab.Options(lab.ZeroOn(vxlanPort), standardPeer, tapMode, lab.Set("port", vxlanPort)), []string{"sends VXLAN", "encap"}},
		"unknown_peer": {lab.Options(vxlanEncap, lab.Set("remote", "2001:db8:b::2")), []string{"from 2001:db8:b::1", "remote"}},
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				net := newNetwork(t)
				net.StartVXLAN(sendsZero, acceptsZero)
				a := net.Start(net.A, on(datapath), c.ours)

				chatter(net.B, net.A, "vxlan0")

				requireNamedOnce(t, a, kind, c.words...)
				if n := a.Tunnel().Counters.RxPackets; n != 0 {
					t.Errorf("%d packets were delivered", n)
				}
			})
		})
	}
}

func TestGeneveSentToAVXLANTunnelIsNamed(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Start(net.A, vxlanEncap)

	net.Start(net.B, lab.Set("port", vxlanPort))

	requireNamedOnce(t, a, "wrong_encap", "sends Geneve", "encap")
}

func TestEthernetSentToATUNIsNamed(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, _ := net.StartPair(on(datapath), zeroEnabled, standardPeer, lab.Set("force_zero_checksum", true), lab.Only(net.B, tapMode))

		chatter(net.B, net.A, lab.Device)

		requireNamedOnce(t, a, "wrong_mode", "Ethernet frames", `mode = "tun"`)
	})
}

func TestKeepalivesNameAMismatchAtBothEndsBeforeAnyData(t *testing.T) {
	t.Parallel()
	for kind, atB := range map[string]lab.Option{"unknown_vni": lab.Set("vni", 2), "wrong_mode": tapMode} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			a := net.Start(net.A)
			b := net.Start(net.B, atB)

			requireWarning(t, a, kind, "both ends")
			requireWarning(t, b, kind, "both ends")
			if summary := diagnose(t, a).Summary; !strings.Contains(summary, "Warning: The peer") {
				t.Errorf("probe hides the mismatch: %s", summary)
			}
		})
	}
}
