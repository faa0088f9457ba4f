package e2e

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func routesOf(d *lab.Daemon) string { return d.Run("ip", "-4", "route") + d.Run("ip", "-6", "route") }

func TestRoutesFollowTheConfigAndTouchNoOthers(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	far := []netip.Addr{netip.MustParseAddr("10.99.0.1"), netip.MustParseAddr("fd99::1")}
	net.B.AddAddress("lo", "10.99.0.1/32")
	net.B.AddAddress("lo", "fd99::1/128")
	net.A.AddLinkRoute("10.98.0.0/16", lab.Uplink)
	a, b := net.StartZeroPair(lab.Only(net.A, lab.Set("routes", []string{"10.99.0.0/16", "fd99::/48"})))

	for _, disturb := range []func(){
		func() {}, a.Restart, func() { a.DeleteLink(lab.Device) },
		func() { a.Run("sh", "-ec", "ip link set tun0 down; ip link set tun0 up") },
	} {
		disturb()
		for _, addr := range far {
			a.WaitReachable(addr)
			must(t, lab.Transfer(a, b, addr, 1<<16))
		}
	}

	for _, prefix := range []string{"10.99.0.0/16", "fd99::/48"} {
		for range 5 { // Some other change on the host may bring the first few back.
			a.Run("ip", "route", "del", prefix)
			lab.Wait(t, lab.Patience, prefix+" to come back", func() bool { return strings.Contains(routesOf(a), prefix) })
		}
	}

	a.AddLinkRoute("10.97.0.0/16", lab.Device)
	a.Configure(lab.Set("routes", []string{"10.96.0.0/16", "10.98.0.0/16"}))
	requireFailure(t, a.Command("reload"), "already has a route to 10.98.0.0/16", "Reloaded in part")
	requireWarning(t, a, "device", "10.98.0.0/16")
	routes := routesOf(a)
	requireText(t, routes, "10.96.0.0/16 dev tun0", "10.97.0.0/16 dev tun0", "10.98.0.0/16 dev eth0")
	if strings.Contains(routes, "10.99.") || strings.Contains(routes, "fd99") {
		t.Errorf("old routes remain:\n%s", routes)
	}

	a.Reload(lab.Set("routes", nil))
	routes = routesOf(a)
	requireText(t, routes, "10.97.0.0/16 dev tun0", "10.98.0.0/16 dev eth0")
	if strings.Contains(routes, "10.96.") {
		t.Errorf("an old route remains:\n%s", routes)
	}

	a.Configure(lab.Set("routes", []string{"10.98.0.0/16"}))
	requireFailure(t, a.Command("reload"), "already has a route to 10.98.0.0/16")
	a.Run("ip", "route", "del", "10.98.0.0/16")
	lab.Wait(t, lab.Patience, "the freed prefix to be taken", func() bool { return strings.Contains(routesOf(a), "10.98.0.0/16 dev tun0") })
	a.Reload(lab.Set("routes", nil))
	routes = routesOf(a)
	if strings.Contains(routes, "10.98.") {
		t.Errorf("the route that was added late remains:\n%s", routes)
	}
}

func TestDefaultRouteInRoutesNeedsFwmark(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		far := netip.MustParseAddr("fd99::1")
		net.B.AddAddress("lo", far.String()+"/128")
		a, b := net.StartZeroPair(on(datapath))
		a.Configure(lab.Set("routes", []string{"::/0", "0.0.0.0/0"}))
		requireFailure(t, a.Exec(udptund, "check", "-c", a.ConfigPath), "config.toml:", "the tunnel's own packets", "set fwmark")

		a.Run("sh", "-ec", recipeAt(t, "routing.md", "A default route through the tunnel").Block("sh", 0))
		a.Reload(lab.Set("fwmark", 0x6081))

		must(t, lab.Transfer(a, b, far, 1<<20))
		a.Restart()
		waitSettled(datapath, a)
		must(t, lab.Transfer(a, b, far, 1<<20))
		if a.Drops("loop") != 0 {
			t.Errorf("%d packets looped", a.Drops("loop"))
		}
	})
}

func TestThreeSitesShareOneSegmentWithNoHub(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		ends := []*lab.Host{net.A, net.B, net.AddSpoke()}
		var hosts []*lab.Host
		var daemons []*lab.Daemon
		var heard []*lab.Frames
		for _, end := range ends {
			hosts = append(hosts, net.AddBridgedHost(end, "br0"))
			heard = append(heard, hosts[len(hosts)-1].OpenFrames(lab.Uplink))
			daemons = append(daemons, net.Start(end, zeroEnabled, on(datapath), func(c *lab.Config) {
				c.Tunnels = nil
				for _, other := range ends {
					if other != end {
						c.Tunnels = append(c.Tunnels, lab.Table{
							"name": "to-" + other.Name, "remote": other.Addr.String(), "mode": "tap", "bridge": "br0", "bridge_isolated": true,
						})
					}
				}
			}))
		}
		for i, h := range hosts {
			h.WaitReachable(hosts[(i+1)%3].Inner6)
		}

		broadcast := markedFrame("broadcast")
		last := markedFrame("last")
		heard[0].Send(broadcast)
		for _, frames := range heard[1:] {
			frames.WaitFor(broadcast)
		}
		must(t, lab.Transfer(hosts[1], hosts[2], hosts[2].Inner6, 1<<20))
		heard[0].Send(last)
		for site, frames := range heard {
			if site > 0 {
				frames.WaitFor(last)
			}
			if copies := slices.DeleteFunc(frames.Received(), func(f []byte) bool { return !bytes.Equal(f, broadcast) }); len(copies) != min(site, 1) {
				t.Errorf("site %d got the broadcast %d times", site, len(copies))
			}
		}

		daemons[0].Kill()
		must(t, lab.Transfer(hosts[2], hosts[1], hosts[1].Inner4, 1<<20))

		daemons[1].Reload(lab.Set("bridge_isolated", false))
		if ports := daemons[1].Run("bridge", "-details", "link"); strings.Contains(ports, "isolated on") {
			t.Errorf("a port is still isolated:\n%s", ports)
		}
	})
}

func TestECNOffSendsNotECTAndKeepsTheDSCP(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]lab.Option{"zero": lab.Options(onKernel, zeroEnabled), "calculated": onKernel, "socket": lab.Options()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const expeditedECT0 = 46<<2 | 2
			net := newNetwork(t)
			a, b := net.StartPair(option, lab.Set("ecn", "off"))
			outer := net.Router.Capture()
			inner := b.CaptureOn(lab.Device)

			a.InjectRaw(b.Inner6, lab.Packet{Src: a.Inner6, Dst: b.Inner6, SrcPort: 9, DstPort: 9, TrafficClass: expeditedECT0, Payload: []byte("marked")}.Bytes())

			sent := outer.WaitFor("the packet", carrying("marked"))
			delivered := inner.WaitFor("the packet", func(p lab.Packet) bool { return p.DstPort == 9 })
			if sent.TrafficClass != 46<<2 || delivered.TrafficClass != expeditedECT0 {
				t.Errorf("the outer class is %#x, and the inner %#x", sent.TrafficClass, delivered.TrafficClass)
			}
		})
	}
}
