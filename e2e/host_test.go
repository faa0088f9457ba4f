package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// eachChecksum runs a parallel subtest that sends zero checksums on the kernel path, and one that calculates them there.
func eachChecksum(t *testing.T, test func(t *testing.T, checksum string, option lab.Option)) {
	t.Helper()
	each(t, []string{zero, calculated}, func(t *testing.T, checksum string) {
		if checksum == zero {
			test(t, checksum, lab.Options(onKernel, zeroEnabled))
		} else {
			test(t, checksum, onKernel)
		}
	})
}

func waitInKernel(checksum string, daemons ...*lab.Daemon) {
	for _, d := range daemons {
		d.WaitSending(checksum)
		d.WaitDatapath(tunnel.DatapathKernel)
	}
}

// requireStayedInKernel fails if more than a twentieth of a daemon's packets went by socket, or it took a step.
func requireStayedInKernel(t *testing.T, d *lab.Daemon) {
	t.Helper()
	for _, s := range d.Status().Tunnels {
		if c := s.Counters; (c.KernelTxPackets+c.KernelRxPackets)*20 < (c.TxPackets+c.RxPackets)*19 || s.Step != "" {
			t.Errorf("%s's %s left the kernel path: %+v", d.Name, s.Name, s)
		}
	}
}

func TestBIGTCPCrossesAtFullSpeed(t *testing.T) {
	t.Parallel()
	eachChecksum(t, func(t *testing.T, checksum string, option lab.Option) {
		heavy(t)
		net := newNetwork(t)
		a, b := net.StartPair(option)
		waitInKernel(checksum, a, b)
		container := net.AddHostBehind(a)
		for _, h := range []*lab.Host{container, net.A} {
			must(t, h.Netlink.LinkSetGSOMaxSize(h.Link(lab.Uplink), 185000))
			must(t, h.Netlink.LinkSetGSOIPv4MaxSize(h.Link(lab.Uplink), 185000))
		}
		// Linux 6 puts a jumbo option in such a train of IPv6, and counts it against the MTU when it forwards.
		container.SetMTU(lab.Uplink, a.Tunnel().MTU-8)
		a.Nft("table inet big { counter trains {}; chain in { type filter hook forward priority 0; meta length > 65535 counter name trains; }; }")

		for _, addr := range []netip.Addr{b.Inner4, b.Inner6} {
			requireFastTCP(t, container, b, addr)
			if strings.Contains(a.Nft("reset counter inet big trains"), "packets 0 ") {
				t.Errorf("no train to %v was over 64 KiB", addr)
			}
		}

		requireStayedInKernel(t, a)
	})
}

func TestDeviceMovedToAnotherNamespaceWorksAndLeaksNothing(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode tunnel.Mode) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(onKernel, lab.Set("mode", mode))
		a.WaitDatapath(tunnel.DatapathKernel)
		// The container's one link has the index that A's uplink has.
		container := lab.NewHost(t, "container")
		outside := lab.NewHost(t, "outside")
		lab.Connect(container, lab.Uplink, outside, lab.Uplink, lab.Veth)
		container.Run("ip", "neighbour", "add", net.Router.Addr.String(), "lladdr", "02:00:00:00:00:01", "dev", lab.Uplink)
		container.AddLinkRoute("2001:db8::/32", lab.Uplink)
		leaks := outside.CaptureOn(lab.Uplink)

		a.Run("ip", "link", "set", lab.Device, "netns", fmt.Sprint(container.Spawn(exec.Command("sleep", "600")).Pid()))
		container.SetUp(lab.Device)
		container.AddAddress(lab.Device, a.Inner6.String()+"/64")

		container.WaitReachable(b.Inner6)
		must(t, lab.Transfer(container, b, b.Inner6, 1<<20))
		must(t, lab.Transfer(b, container, a.Inner6, 1<<20))
		waitSteppedAside(a, "left this network namespace")
		if leaked := leaks.Packets().Data(); len(leaked) > 0 || len(a.Tunnel().Warnings) > 0 || a.HasLink(lab.Device) {
			t.Errorf("%d outer packets left from the container; %+v", len(leaked), a.Tunnel())
		}
	})
}

func TestIngressFilterOfTheUnderlayIsObeyed(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel)
	net.requireKernelCarries(a, b)

	b.Run("sh", "-ec", `ip link add shaper up type ifb
		tc qdisc add dev shaper root tbf rate 50mbit burst 128k limit 1m
		tc qdisc add dev eth0 ingress
		tc filter add dev eth0 ingress u32 match u32 0 0 action mirred egress redirect dev shaper`)

	b.WaitFor(lab.Patience, "the reason", func(s tunnel.TunnelStatus) bool { return strings.Contains(s.DatapathDetail, "tc ingress filter") })
	start := time.Now()
	must(t, lab.Transfer(a, b, b.Inner6, 4<<20))
	if megabits := 4 * 8.4 / time.Since(start).Seconds(); megabits > 55 {
		t.Errorf("%.0f Mbit/s passed a shaper of 50", megabits)
	}

	b.Run("tc", "qdisc", "delete", "dev", lab.Uplink, "ingress")
	b.WaitFor(lab.Patience, "the return", func(s tunnel.TunnelStatus) bool { return s.DatapathDetail == "" })
	net.requireKernelCarries(a, b)
}

func TestBothEndsUseTheSmallerMTU(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, lab.Topology{MTU: 9000})
	net.B.SetMTU(lab.Uplink, 1500)
	a, b := net.StartZeroPair()
	waitDevices := func(atA, atB int) {
		t.Helper()
		lab.Wait(t, lab.Patience, fmt.Sprint("the MTUs ", atA, " and ", atB), func() bool {
			return a.Link(lab.Device).Attrs().MTU == atA && b.Link(lab.Device).Attrs().MTU == atB
		})
	}

	waitPathMTU(a, lab.Patience, 1504) // A veth takes four bytes more than its MTU.
	waitDevices(1444, 1444)

	b.Reload(lab.Set("crc", "all"))
	waitDevices(1436, 1436)
	a.Reload(lab.Set("mtu", 1448))
	waitDevices(1448, 1436)
}

func TestHubRelaysInTheKernel(t *testing.T) {
	t.Parallel()
	eachChecksum(t, func(t *testing.T, checksum string, option lab.Option) {
		eachMode(t, func(t *testing.T, mode tunnel.Mode) {
			net := newNetwork(t)
			net.A.Forward()
			spoke := net.AddSpoke()
			spokeInner := netip.MustParseAddr("fd79::3")
			option := lab.Options(option, lab.Set("mode", mode))
			hub := net.Start(net.A, lab.AddTunnel(lab.Table{"name": "tun1", "remote": spoke.Addr.String(), "addresses": []string{"fd79::1/64"}}), option)
			b := net.Start(net.B, option)
			c := net.Start(spoke, lab.Set("addresses", []string{"fd79::3/64"}), option)
			waitInKernel(checksum, hub, b, c)
			b.AddRoute("fd79::/64", hub.Inner6)
			c.AddRoute("fd77::/64", netip.MustParseAddr("fd79::1"))
			b.WaitReachable(spokeInner)

			must(t, lab.Transfer(b, c, spokeInner, 8<<20))

			requireStayedInKernel(t, hub)
		})
	})
}

func TestOversizedPacketThatNoErrorMayAnswerIsFragmented(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), lab.Set("mtu", 2000))
		delivered := b.CaptureOn(lab.Device)
		filler := countingBytes(1800)
		dontFragment := func(p lab.Packet, offset byte) []byte {
			raw := p.Bytes()
			raw[6] = 0x40
			raw[7] = offset
			return raw
		}
		const icmp, unreachable = 1, 3
		filler[0] = unreachable

		a.InjectRaw(b.Inner4, dontFragment(lab.Packet{Src: a.Inner4, Dst: b.Inner4, Protocol: icmp, Payload: filler}, 0))
		a.InjectRaw(b.Inner4, dontFragment(lab.Packet{Src: a.Inner4, Dst: b.Inner4, Payload: filler}, 9))
		a.InjectRaw(b.Inner6, lab.Packet{Src: netip.IPv6Unspecified(), Dst: b.Inner6, SrcPort: 9, DstPort: 9, Payload: filler}.Bytes())

		lab.Wait(t, lab.Patience, "all three", func() bool {
			return len(delivered.Packets().Where(func(p lab.Packet) bool { return len(p.Raw) > len(filler) })) == 3
		})
		a.WaitFor(lab.Patience, "three fragmented, and none too big", func(s tunnel.TunnelStatus) bool {
			return s.Counters.TxFragmented == 3 && s.Drops["too_big"] == 0
		})
	})
}

func TestTcpdumpOnTheDeviceSeesBothDirections(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode tunnel.Mode) {
		punctual(t)
		net := newNetwork(t)
		a, b := net.StartZeroPair(onKernel, lab.Set("mode", mode))
		a.CaptureOn(lab.Device) // A plain packet socket for all protocols, as DHCP and LLDP daemons have.
		// At the default snapshot length, tcpdump's ring holds only 8 packets in this mode.
		tcpdump := a.Spawn(exec.Command("tcpdump", "-n", "-l", "--immediate-mode", "-s", "256", "-Z", "root", "-i", lab.Device, "icmp"))
		tcpdump.WaitOutput("listening on")
		time.Sleep(2 * time.Second)

		for range 20 {
			must(t, a.Ping(b.Inner4))
		}

		lab.Wait(t, lab.Patience, "20 requests and 20 replies", func() bool {
			return strings.Count(tcpdump.Output(), "echo request") == 20 && strings.Count(tcpdump.Output(), "echo reply") == 20
		})
		waitSteppedAside(a, "packet capture")
		tcpdump.Signal(syscall.SIGINT)
		net.requireKernelCarries(a, b)
	})
}
