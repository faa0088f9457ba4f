//go:build vmtest

package guest

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestUnderlayIsAVLAN(t *testing.T) {
	net := newNetwork(t)
	net.Rewire(net.A, func() {
		net.Cable(virtio, net.A, "trunk", "trunk")
		sh(net.A, "ip link set trunk up; ip link add eth0 link trunk type vlan id 7")
		sh(net.Router.Host, "ip link set trunk up; ip link add to-a link trunk type vlan id 7")
	})
	a, b := net.StartZeroPair()
	a.WaitDatapath(fastest())

	net.RequireTransfers()

	requireCarriedBy(t, fastest(), a, b)
}

func TestProbesCoverTheBondMembersThatDataUses(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		net.Rewire(net.A, func() {
			for _, member := range []string{"m0", "m1"} {
				lab.Connect(net.A, member, net.Router, member, lab.Veth)
			}
			for h, bond := range map[*lab.Host]string{net.A: lab.Uplink, net.Router.Host: routerLink(net.A)} {
				sh(h, "ip link add "+bond+" type bond mode balance-xor xmit_hash_policy encap3+4"+
					"; for m in m0 m1; do ip link set $m down; ip link set $m master "+bond+"; done")
			}
		})
		a, b := net.StartZeroPair(on(datapath))
		a.WaitDatapath(datapath)
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 16, Interval: 100 * time.Millisecond})
		flows.WaitWhole(lab.Patience)

		net.Router.Nft("table netdev member { chain in { type filter hook ingress device m1 priority 0; meta l4proto udp udp checksum 0 drop; }; }")

		a.WaitReason("path_drops_zero")
		flows.WaitWhole(lab.Patience)
		a.WaitFor(time.Minute, "zero checksums on the good member", func(s tunnel.TunnelStatus) bool { return s.SendChecksum == lab.Zero && s.Legs.Rerouted })
		flows.WaitWhole(lab.Patience)
		for range 8 { // Each connection has a hash of its own, which must not pick the member.
			must(t, lab.Transfer(a, b, b.Inner6, 1<<14))
		}
		if s := a.Tunnel(); flows.Stop().Lost == 0 || s.Step != "" || s.SendChecksum != lab.Zero {
			t.Errorf("%+v", s)
		}
	})
}

func TestUnderlayAndDeviceAreInVRFs(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, lab.Topology{Links: lab.NoOffloads})
		sh(net.A, `ip link add underlay up type vrf table 10; ip link add overlay up type vrf table 20
			ip link set eth0 master underlay
			ip address replace 2001:db8:a::1/64 dev eth0 nodad
			ip route add default via 2001:db8:a::fe vrf underlay`)
		a, b := net.Start(net.A, zeroEnabled, on(datapath)), net.Start(net.B, zeroEnabled, on(datapath))
		a.WaitState("waiting")

		a.Reload(lab.Set("vrf", "underlay"))

		a.WaitSending(lab.Zero)
		a.WaitDatapath(datapath)
		net.RequireTransfers()
		requireCarriedBy(t, datapath, a, b)

		net.SetPathMTU(1400)
		net.RequireTransfers()
		a.WaitFor(lab.Patience, "the router's report", func(s tunnel.TunnelStatus) bool { return s.PathMTU == 1400 && s.ICMP.Accepted > 0 })

		b.AddAddress("lo", "10.99.0.1/32")
		a.Reload(lab.Set("routes", []string{"10.99.0.0/16"}))
		a.Run("ip", "link", "set", lab.Device, "master", "overlay")
		for _, addr := range []netip.Addr{b.Inner6, netip.MustParseAddr("10.99.0.1")} {
			lab.Wait(t, lab.Patience, fmt.Sprint(addr, " in the other VRF"), func() bool {
				return a.Exec("ping", "-c1", "-W1", "-I", "overlay", addr.String()).ExitCode == 0
			})
		}
		if routes := a.Run("ip", "route"); strings.Contains(routes, "10.99") {
			t.Errorf("the main table keeps the route:\n%s", routes)
		}
	})
}

func TestESPCarriesTheTunnelAndCostsOnlyItsOwnPathSegmentation(t *testing.T) {
	net := newNetwork(t)
	spoke := net.AddSpoke()
	for _, h := range []*lab.Host{net.A, net.B} {
		for spi, ends := range [][2]*lab.Host{{net.A, net.B}, {net.B, net.A}} {
			pair, direction := fmt.Sprint("src ", ends[0].Addr, " dst ", ends[1].Addr), "in"
			if ends[0] == h {
				direction = "out"
			}
			sh(h, fmt.Sprintf(`ip xfrm state add %s proto esp spi %d mode transport enc cipher_null "" auth sha1 0x%040d
				ip xfrm policy add %[1]s proto 17 dir %[4]s tmpl proto esp mode transport`, pair, 1000+spi, 1, direction))
		}
	}
	inClear, trains := net.Router.Count(lab.From(net.B), lab.UDP()), spoke.CaptureOn(lab.Uplink)
	a := net.Start(net.A, lab.AddTunnel(lab.Table{"name": "tun1", "remote": spoke.Addr.String(), "addresses": []string{"fd79::1/64"}}))
	net.Start(net.B)
	net.Start(spoke, lab.Set("addresses", []string{"fd79::3/64"}))
	a.WaitReachable(net.B.Inner6)

	net.RequireTransfers()
	net.RequireTransfers()

	if lines := strings.Count(a.Output(), "segmentation offload failed; it is off toward this peer"); lines != 1 || inClear.Hits() > 0 {
		t.Errorf("%d lines of the log speak of segmentation, and %d packets crossed in the clear", lines, inClear.Hits())
	}
	spokeInner := netip.MustParseAddr("fd79::3")
	a.WaitReachable(spokeInner)
	must(t, lab.Transfer(a, spoke, spokeInner, 1<<20))
	trains.WaitFor("a train on the other path", func(p lab.Packet) bool { return len(p.Raw) > 1500 })
}

func TestSegmentationThatNATSpoilsIsCured(t *testing.T) {
	net := newNetwork(t)
	net.A.SetFeatures(lab.Uplink, false, "tx-checksum-*")
	a, b := net.StartPairBehindNAT(lab.Set("source_ports", "fixed"))

	lab.StartStream(a, b, b.Inner6, 1<<18)

	// Linux 6.1 refuses to segment for a link that offloads no checksums. Later kernels send wrong ones.
	a.WaitFor(time.Minute, "segmentation to stop", func(s tunnel.TunnelStatus) bool {
		return s.Step == "unsegmented" || strings.Contains(a.Output(), "UDP segmentation offload failed")
	})
	net.RequireTransfers()
}

func TestDelayWithReorderingTakesNoStep(t *testing.T) {
	length := time.Minute
	if !hasKernelPath {
		length /= 4 // The other kernel has the full minute.
	}
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	sh(net.Router.Host, "tc qdisc add dev to-b root netem delay 100ms 20ms reorder 10% limit 10000")
	start := time.Now()

	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 2, Interval: 10 * time.Millisecond})
	for ; time.Since(start) < length; time.Sleep(time.Second) {
		if s := a.Tunnel(); warns(s, "data_lost") || warns(s, "legs_failing") || s.History[len(s.History)-1].Step != "" || s.SendChecksum != lab.Zero {
			t.Fatalf("%+v", s)
		}
	}

	if loss, report := *a.Tunnel().Loss.Tx, flows.Stop(); loss > 0.02 || report.Reordered == 0 {
		t.Errorf("the loss reads %v: %+v", loss, report)
	}
}

func TestLinuxGeneveIsAPeer(t *testing.T) {
	for mode, flags := range map[tunnel.Mode]string{tunnel.ModeTAP: "", tunnel.ModeTUN: "innerprotoinherit"} {
		t.Run(string(mode), func(t *testing.T) {
			net := newNetwork(t)
			sh(net.B, fmt.Sprintf(`ip link add g0 up mtu 1430 type geneve id 1 remote %s udp6zerocsumtx udp6zerocsumrx %s
				ip address add %s/24 dev g0; ip address add %s/64 dev g0 nodad`, net.A.Addr, flags, net.B.Inner4, net.B.Inner6))
			a := net.Start(net.A, zeroEnabled, lab.Set("peer", "standard"), lab.Set("mode", mode), lab.Set("probe_address", net.B.Inner4.String()))
			a.WaitSending(lab.Zero)
			a.WaitDatapath(fastest())

			net.RequireTransfers()
			net.Router.DropZeroFrom(a)
			a.WaitReason("path_drops_zero")
			net.RequireTransfers()

			requireCarriedBy(t, fastest(), a)
		})
	}
}

// Some kernels leave a redirected packet its old route, and use that once the next hop has been found.
func TestPacketThatAwaitsNeighbourDiscoveryArrives(t *testing.T) {
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Set("keepalive_interval", "1m"))
	a.WaitDatapath(fastest())

	for range 5 {
		sh(net.A, "ip -6 neighbour flush dev eth0")
		must(t, a.Ping(b.Inner6))
	}
}
