package e2e

import (
	"bytes"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// joinBridge moves the tunnel to TAP mode on br0. Addresses would belong on the bridge.
var joinBridge = lab.Options(tapMode, lab.Set("bridge", "br0"), lab.Set("addresses", nil))

func TestFullSizeFramesCrossABridgeUnchanged(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		left := net.AddBridgedHost(net.A, "br0")
		right := net.AddBridgedHost(net.B, "br0")
		// A veth needs room for the tags, which a real NIC allows beyond its MTU.
		for host, link := range map[*lab.Host]string{left: lab.Uplink, right: lab.Uplink, net.A: "lan0", net.B: "lan0"} {
			host.SetMTU(link, 1508)
		}
		a, b := net.StartPair(zeroEnabled, joinBridge, on(datapath))
		a.WaitSending(zero)
		b.WaitSending(zero)
		left.WaitReachable(right.Inner6)
		sender := left.OpenFrames(lab.Uplink)
		receiver := right.OpenFrames(lab.Uplink)

		const largestIP = 1422 // on a path of 1500 bytes
		filler := bytes.Repeat([]byte("0123456789"), 150)
		datagram := lab.Packet{Src: left.Inner6, Dst: right.Inner6, SrcPort: 9, DstPort: 9, Payload: filler[:largestIP-48]}
		for _, vlans := range [][]uint16{nil, {7}, {7, 8}} {
			for _, frame := range [][]byte{
				lab.Frame(lab.TypeExperimental, filler, vlans...),
				lab.Frame(lab.TypeIPv6, datagram.Bytes(), vlans...),
			} {
				sender.Send(frame)
				receiver.WaitFor(frame)
			}
		}
		a.WaitFor(lab.Patience, "a frame too large for one outer packet", func(s tunnel.TunnelStatus) bool { return s.Counters.TxFragmented > 0 })

		left.SetMTU(lab.Uplink, 1500)
		right.SetMTU(lab.Uplink, 1500)
		must(t, lab.Transfer(left, right, right.Inner6, 1<<20))
		must(t, lab.Transfer(right, left, left.Inner4, 1<<20))
	})
}

func TestHostsBehindAHandMadeBridgeAdaptToASmallerPath(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		left := net.AddBridgedHost(net.A, "br0")
		right := net.AddBridgedHost(net.B, "br0")
		a, b := net.StartPair(zeroEnabled, tapMode, lab.Set("addresses", nil), on(datapath))
		// With no bridge key, it is for the operator to fit the LAN to the device.
		mtu := a.Tunnel().MTU
		for end, host := range map[*lab.Daemon]*lab.Host{a: left, b: right} {
			end.WaitSending(zero)
			end.Run("ip", "link", "set", lab.Device, "master", "br0")
			host.SetMTU(lab.Uplink, mtu)
		}
		left.WaitReachable(right.Inner6)
		must(t, left.PingSize(right.Inner6, mtu))

		net.SetPathMTU(1400)

		must(t, lab.Transfer(left, right, right.Inner6, 1<<20))
		must(t, lab.Transfer(right, left, left.Inner4, 1<<20))
		for _, end := range []*lab.Daemon{a, b} {
			if s := end.Tunnel(); s.PathMTU != 1400 || s.Drops["too_big"] == 0 || end.Link(lab.Device).Attrs().MTU != mtu {
				t.Errorf("%s: want ICMP errors from a device that stays at %d, got MTU %d on a path of %d, drops %v", end.Name, mtu, s.MTU, s.PathMTU, s.Drops)
			}
		}
	})
}

func TestTapJoinsABridgeThatIsMadeLaterOrMadeAgain(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	b := net.Start(net.B, tapMode)
	a := net.Start(net.A, joinBridge)
	a.WaitFor(lab.Patience, "a warning of the missing bridge", warnsAbout("device", "br0"))

	for range 2 {
		a.Run("ip", "link", "add", "br0", "up", "type", "bridge")
		a.AddAddress("br0", a.Inner6.String()+"/64")
		a.WaitReachable(b.Inner6)
		a.DeleteLink("br0")
	}
}

func TestTapAddressesDifferAndSurviveARestart(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartPair(tapMode)
	mac := a.Link(lab.Device).Attrs().HardwareAddr
	if peer := b.Link(lab.Device).Attrs().HardwareAddr; bytes.Equal(mac, peer) || mac[0]&3 != 2 {
		t.Errorf("want two locally administered unicast addresses, got %v and %v", mac, peer)
	}
	b.WaitReachable(a.Inner4)

	a.Restart()

	a.WaitState("up")
	if after := a.Link(lab.Device).Attrs().HardwareAddr; !bytes.Equal(after, mac) {
		t.Errorf("%v became %v", mac, after)
	}
	b.WaitReachable(a.Inner4)
}

func TestPersistentDeviceIsAttachedToAndLeftInPlace(t *testing.T) {
	t.Parallel()
	each(t, []string{"tun", "tun multi_queue", "tap", "tap multi_queue"}, func(t *testing.T, kind string) {
		net := newNetwork(t)
		net.A.Run("sh", "-ec", "ip tuntap add tun0 mode "+kind+"; ip link set tun0 up; ip route add fd99::/64 dev tun0")
		net.A.AddAddress(lab.Device, "10.99.0.1/24")
		before := net.A.Link(lab.Device).Attrs()

		a, b := net.StartZeroPair(lab.Set("mode", kind[:3]))
		net.RequireTransfer(a, b)
		a.Stop()

		if after := a.Link(lab.Device).Attrs(); after.Index != before.Index || !bytes.Equal(after.HardwareAddr, before.HardwareAddr) {
			t.Errorf("the device %d (%v) became %d (%v)", before.Index, before.HardwareAddr, after.Index, after.HardwareAddr)
		}
		if kept := a.Run("sh", "-ec", "ip address show dev tun0; ip -6 route show dev tun0"); !strings.Contains(kept, "10.99.0.1/24") || !strings.Contains(kept, "fd99::/64") {
			t.Errorf("the operator's address or route is gone:\n%s", kept)
		}
		a.Start()
		a.WaitSending(zero)
		a.WaitReachable(b.Inner6)
		net.RequireTransfer(b, a)
	})
}

func TestDeviceOfAnotherKindIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	each(t, []string{"ip tuntap add tun0 mode tap", "ip link add tun0 type bridge"}, func(t *testing.T, create string) {
		net := newNetwork(t)
		net.A.Run("sh", "-ec", create)
		before := net.A.Run("ip", "address", "show", "dev", lab.Device)
		a := net.Prepare(net.A)

		a.Launch()

		if err := a.WaitExit(lab.Patience); err == nil || a.Running() || !strings.Contains(a.Output(), lab.Device) {
			t.Errorf("want a refusal that names the device, got %v:\n%s", err, a.Output())
		}
		if after := a.Run("ip", "address", "show", "dev", lab.Device); after != before {
			t.Errorf("the device was\n%s\nand is\n%s", before, after)
		}
	})
}
