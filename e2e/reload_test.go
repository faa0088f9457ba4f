package e2e

import (
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const spareName = "spare0"

func spareAddress(h *lab.Host) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 81, 0, h.Inner4.As4()[3]})
}

// addSpare adds a second tunnel, on the first one's path.
func addSpare(c *lab.Config) {
	lab.AddTunnel(lab.Table{"name": spareName, "vni": 2, "addresses": []string{spareAddress(c.Local).String() + "/24"}})(c)
}

func setSpare(key string, value any) lab.Option {
	return func(c *lab.Config) { c.Tunnels[1][key] = value }
}

func keepFirstTunnel(c *lab.Config) { c.Tunnels = c.Tunnels[:1] }

// watchFirstTunnel sends traffic both ways. The function that it returns fails
// the test if any was lost, or if the tunnel's device or its state has changed.
func watchFirstTunnel(t *testing.T, a, b *lab.Daemon) (requireUndisturbed func()) {
	t.Helper()
	device := a.Link(lab.Device).Attrs()
	since := a.Tunnel().Since
	options := lab.FlowOptions{Count: 2, Interval: 5 * time.Millisecond}
	both := []*lab.Flows{lab.StartFlows(a, b, b.Inner6, options), lab.StartFlows(b, a, a.Inner6, options)}
	both[0].WaitWhole(lab.Patience)
	return func() {
		t.Helper()
		for _, flows := range both {
			flows.WaitWhole(lab.Patience)
			report := flows.Stop()
			if report.Lost > 0 {
				t.Errorf("traffic was lost: %+v", report)
			}
		}
		if now := a.Link(lab.Device).Attrs(); now.Index != device.Index || now.MasterIndex != device.MasterIndex {
			t.Errorf("device %d in bridge %d became device %d in bridge %d", device.Index, device.MasterIndex, now.Index, now.MasterIndex)
		}
		if now := a.Tunnel(); !now.Since.Equal(since) {
			t.Errorf("the state changed: %+v", now.History)
		}
	}
}

func TestReloadUnderTrafficLosesNothing(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), tapMode, lab.Only(net.A, lab.Set("addresses", nil), lab.Set("bridge", "br0"), func(c *lab.Config) {
			c.Local.AddLink(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}})
			c.Local.AddAddress("br0", c.Local.Inner6.String()+"/64")
		}))
		if a.Link(lab.Device).Attrs().MasterIndex == 0 {
			t.Fatal("the device is in no bridge")
		}
		requireUndisturbed := watchFirstTunnel(t, a, b)

		requireText(t, outputOf(t, a, "reload"), "nothing changed")

		a.Configure(addSpare)
		b.Reload(addSpare)
		requireText(t, outputOf(t, a, "reload"), "added spare0; 1 tunnel unchanged")
		a.WaitReachable(spareAddress(b.Host))

		a.WriteFile("config.toml", "[[tunnel]]\nname = \"tun0\"\nremote = \"192.0.2.1\"\n")
		requireFailure(t, a.Command("reload"), "config.toml:3", "IPv4", "still running")
		must(t, os.Remove(a.ConfigPath))
		a.Signal(syscall.SIGHUP)
		a.WaitOutput("does not exist")
		a.WaitReachable(spareAddress(b.Host))

		requireUndisturbed()
	})
}

func TestReloadChangesAndRemovesATunnel(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), addSpare)
		requireUndisturbed := watchFirstTunnel(t, a, b)
		capture := net.Router.Capture()

		for _, step := range []struct {
			change lab.Option
			shown  func(lab.Packet) bool
		}{
			{setSpare("vni", 3), func(p lab.Packet) bool { return p.VNI() == 3 }},
			{setSpare("port", 7000), func(p lab.Packet) bool { return p.DstPort == 7000 }},
			{setSpare("mode", "tap"), func(p lab.Packet) bool { carried, _ := p.Carried(); return carried == lab.TypeEthernet }},
		} {
			a.Configure(step.change)
			requireText(t, outputOf(t, a, "reload"), "changed spare0")
			b.Reload(step.change)
			a.WaitReachable(spareAddress(b.Host))
			capture.WaitFor("the change on the wire", func(p lab.Packet) bool { return p.IsData() && step.shown(p) })
		}

		index := a.Link(spareName).Attrs().Index
		a.Reload(setSpare("mtu", 1300), setSpare("addresses", []string{"10.82.0.1/24"}))
		addresses := a.Run("ip", "-4", "address", "show", spareName)
		if now := a.Link(spareName).Attrs(); now.MTU != 1300 || now.Index != index || strings.Contains(addresses, "10.81.") {
			t.Errorf("device %d should have changed in place:\n%s", index, addresses)
		}
		requireText(t, addresses, "10.82.0.1/24")

		a.Configure(keepFirstTunnel)
		a.Signal(syscall.SIGHUP)
		a.WaitOutput("removed spare0")
		if status := a.Status(); a.HasLink(spareName) || len(status.Tunnels) != 1 || len(status.Ports) != 1 {
			t.Errorf("the removed tunnel's device or port is left: %+v", status)
		}
		a.ListenUDP(a.Addr, 7000)

		requireUndisturbed()
	})
}

func TestReloadChangesThePortLists(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartPair(on(datapath))
		a.WaitReachable(b.Inner6)
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4})
		capture := net.Router.Capture()
		waitOnTheWire := func(zero bool) {
			capture.Reset()
			capture.WaitFor("data with the right checksum", func(p lab.Packet) bool { return p.Src == a.Addr && p.IsData() && p.Zero == zero })
		}

		a.Reload(zeroEnabled)
		a.WaitReason("peer_refuses")
		b.Reload(zeroEnabled)
		a.WaitDatapath(datapath)
		waitOnTheWire(true)

		a.Reload(lab.SetZero("send_ports", nil))
		a.WaitReason("port_not_enabled")
		waitOnTheWire(false)
		flows.WaitWhole(lab.Patience)
		if report := flows.Report(); report.Lost > 4 { // One round may be in flight.
			t.Errorf("traffic was lost: %+v", report)
		}

		// The receiver can only tell the sender afterwards, so this change may cost a few packets.
		a.Reload(zeroEnabled)
		waitOnTheWire(true)
		b.Reload(lab.SetZero("receive_ports", nil))
		a.WaitReason("peer_refuses")
		waitOnTheWire(false)
		flows.WaitWhole(lab.Patience)
		b.WaitSending(zero)
	})
}

func TestReloadThatCannotBeAppliedChangesNothing(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(addSpare)
	spareIndex := a.Link(spareName).Attrs().Index
	requireUndisturbed := watchFirstTunnel(t, a, b)
	a.ListenUDP(a.Addr, 7001)

	for cause, obstacle := range map[string]lab.Table{
		lab.Uplink: {"name": lab.Uplink, "vni": 9},
		"7001":     {"name": "late0", "port": 7001},
	} {
		// Everything before the obstacle could be applied, and must not be.
		a.Configure(keepFirstTunnel, lab.SetZero("send_ports", nil), lab.Set("mtu", 1300),
			lab.AddTunnel(lab.Table{"name": "early0", "port": 7000}), lab.AddTunnel(obstacle))

		requireFailure(t, a.Command("reload"), cause, "still running")

		if status := a.Status(); len(status.Tunnels) != 2 || len(status.Ports) != 1 || a.HasLink("early0") || a.HasLink("late0") ||
			a.Link(spareName).Attrs().Index != spareIndex || a.Link(lab.Device).Attrs().MTU == 1300 {
			t.Fatalf("part of the change was applied: %+v", status)
		}
		a.RequireSending(zero)
		a.WaitReachable(spareAddress(b.Host))
	}
	a.ListenUDP(a.Addr, 7000)
	requireUndisturbed()
}
