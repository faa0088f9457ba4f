package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// ip6 runs "ip -6" with each of the commands.
func ip6(h *lab.Host, commands ...string) {
	for _, command := range commands {
		h.Run("ip", strings.Fields("-6 "+command)...)
	}
}

func TestFailsOverBetweenLinksWithOnlySourceSpecificRoutes(t *testing.T) {
	t.Parallel()
	const (
		first  = " via 2001:db8:a::fe dev eth0"
		second = " via 2001:db8:a2::fe dev lte0"
	)
	for name, routes := range map[string][]string{
		"one prefix": {
			"route add default from 2001:db8::/32" + first,
			"route add default from 2001:db8::/32" + second + " metric 2000",
		},
		"longer route": {
			"route add default from 2001:db8:a::/48" + first,
			"route add default from 2001:db8:a2::/48" + second,
			"route add 2001:db8:b::/48" + first,
		},
		"multipath": {"route add default from 2001:db8::/32 nexthop" + first + " nexthop" + second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				net := newNetwork(t)
				both := net.AddBackup()
				ip6(net.A, "route flush default")
				ip6(net.A, routes...)
				if r := net.A.Exec("ip", "route", "get", net.B.Addr.String(), "oif", lab.Backup); r.Stdout != "" {
					t.Fatalf("the second link has a route for any source: %s", r.Stdout)
				}
				a, b := net.StartZeroPair(both, on(datapath))
				waitOnPath(0, lab.Patience, a, b)

				net.KillUplink()

				waitOnBackup(a, b)
				a.WaitDatapath(datapath)
				net.RequireTransfer(a, b)
				if s := a.Tunnel(); s.Datapath != datapath {
					t.Errorf("%+v", s)
				}

				ip6(net.A, "route flush dev lte0 via 2001:db8:a2::fe", "route flush default from 2001:db8::/32")
				a.WaitFor(lab.Patience, "no route", func(s tunnel.TunnelStatus) bool { return strings.Contains(s.Paths[1].Detail, "no route") })
			})
		})
	}
}

func TestStatusNamesAnAddressForAnUplinkThatHasNone(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	delegated := net.A.Addr.String()
	net.Router.AddAddress("to-a", "fe80::fe/64")
	net.A.AddAddress(lab.Uplink, "fe80::a/64")
	net.A.DeleteAddress(lab.Uplink, delegated+"/64")
	ip6(net.A, "route replace default via fe80::fe dev eth0")
	ip6(net.Router.Host, "route add "+delegated+" via fe80::a dev to-a")
	lab.Connect(net.A, "lan0", lab.NewHost(t, "lan"), lab.Uplink, lab.Veth)
	a := net.Start(net.A, lab.Set("local", lab.Uplink))
	b := net.Start(net.B)
	a.WaitFor(lab.Patience, "the lack of an address", func(s tunnel.TunnelStatus) bool {
		return s.State == "waiting" && strings.HasSuffix(s.Detail, "eth0 has no address that is ready.")
	})

	net.A.AddAddress("lan0", "fd00:1::1/64")
	net.A.AddAddress("lan0", delegated+"/64")

	a.WaitFor(lab.Patience, "the cure", func(s tunnel.TunnelStatus) bool {
		return s.State == "waiting" && strings.Contains(s.Detail, "list "+delegated+" in local")
	})
	a.Reload(lab.Set("local", delegated))
	a.WaitReachable(b.Inner6)
	net.RequireTransfer(a, b)
}

const blamesMarks = "this host's firewall"

// addUplinkTables routes each of A's addresses by its own uplink, and returns the option that lists them in local.
func (n *network) addUplinkTables() lab.Option {
	both := n.AddBackup()
	ip6(n.A,
		"route add default via 2001:db8:a::fe table 1",
		"route add default via 2001:db8:a2::fe table 2",
		"rule add priority 3000 from "+lab.BackupAddr.String()+" table 2")
	return lab.Options(both, lab.Only(n.A, lab.Set("local", []string{n.A.Addr.String(), lab.BackupAddr.String()})))
}

// markForFirstUplink sends all UDP that has no mark yet by the first uplink, as mwan3 does.
func (n *network) markForFirstUplink() {
	ip6(n.A, "rule add priority 2001 fwmark 0x100/0x3f00 table 1", "rule add priority 2002 fwmark 0x200/0x3f00 table 2")
	n.A.Nft(`table ip6 balance {
		chain out { type route hook output priority mangle; meta l4proto udp meta mark & 0x3f00 == 0 meta mark set 0x100; };
	}`)
}

func TestStatusNamesTheFirewallMarkThatDivertsAPath(t *testing.T) {
	t.Parallel()
	for name, cure := range map[string]lab.Option{
		"fwmark": lab.Set("fwmark", 0x3f00),
		"links":  lab.Set("local", []string{lab.Uplink, lab.Backup}),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			addresses := net.addUplinkTables()
			net.markForFirstUplink()
			diverted := net.Router.CaptureOn("to-a")

			a, b := net.StartPair(addresses)

			diverted.WaitFor("the second address on the first uplink", func(p lab.Packet) bool { return p.Src == lab.BackupAddr })
			diverted.Stop()
			requireWarning(t, a, "path_unusable", blamesMarks, "0x100", "by eth0", "fwmark")

			a.Reload(cure)
			waitOnPath(0, lab.Patience, a, b)
			net.KillUplink()
			waitOnBackup(a, b)
			net.RequireTransfer(a, b)
		})
	}
}

func TestStatusNamesTheFirewallMarkThatDivertsTheOnlyPath(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	addresses := net.addUplinkTables()
	net.markForFirstUplink()
	net.Start(net.B, addresses)

	a := net.Start(net.A, lab.Set("local", lab.BackupAddr.String()))

	a.WaitState("down")
	requireText(t, a.Tunnel().Detail, blamesMarks, "0x100")
	requireText(t, a.Tunnel().Advice, "fwmark")
}

func TestStatusBlamesNoMarkThatCannotDivert(t *testing.T) {
	t.Parallel()
	each(t, []string{"no rule", "same link"}, func(t *testing.T, rules string) {
		net := newNetwork(t)
		addresses := net.addUplinkTables()
		if rules == "same link" {
			ip6(net.A, "rule add priority 2002 fwmark 0x200/0x3f00 table 2")
		}
		dead := net.Router.Drop(lab.FromUplink(lab.Backup))

		a, _ := net.StartPair(addresses)

		dead.WaitHit()
		requireWarning(t, a, "path_unusable", "the peer does not answer")
		if text := outputOf(t, a, "status", lab.Device); strings.Contains(text, "mark") {
			t.Error(text)
		}
	})
}

// twoRouters is a network in which A has two default routers, and sends flows through a tunnel.
type twoRouters struct {
	*network
	preferred *lab.Router
	flows     *lab.Flows
}

// newTwoRouters shortens Linux's timers, so that it finds a dead router, and tries it again, within seconds.
func newTwoRouters(t *testing.T, connect func(*network)) twoRouters {
	t.Helper()
	n := twoRouters{network: newNetwork(t)}
	n.A.Sysctl("net.ipv6.neigh.eth0.base_reachable_time_ms", "1000")
	n.A.Sysctl("net.ipv6.neigh.eth0.delay_first_probe_time", "1")
	n.A.Sysctl("net.ipv6.neigh.eth0.retrans_time_ms", "500")
	n.A.Sysctl("net.ipv6.conf.eth0.router_probe_interval", "2")
	n.preferred = n.AddPreferredRouter()
	connect(n.network)
	n.flows = lab.StartFlows(n.A, n.B, n.B.Inner6, lab.FlowOptions{Count: 2, Interval: 10 * time.Millisecond})
	n.flows.WaitWhole(lab.Patience)
	return n
}

func TestDeadRouterCostsNoMoreThanWithKernelVXLAN(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		var a *lab.Daemon
		ours := newTwoRouters(t, func(n *network) { a, _ = n.StartZeroPair(on(datapath)) })
		vxlan := newTwoRouters(t, func(n *network) { n.ConnectVXLAN(zero) })
		routes := func() string { return ours.A.Run("ip", "-6", "route", "show", "proto", "81") }

		died := time.Now()
		mend := ours.preferred.Silence()
		vxlan.preferred.Silence()

		var start time.Time
		for name, n := range map[string]twoRouters{"udptund": ours, "VXLAN": vxlan} {
			waitSent(t, n.flows, 20)
			whole := n.flows.WaitWhole(lab.Patience)
			t.Logf("%s was whole after %v", name, whole.Sub(died))
			if whole.Before(died) {
				t.Fatalf("%s did not use the router that died", name)
			}
			start = time.Now()
		}
		waitSent(t, ours.flows, 1000)
		// Linux collects failed entries like this whenever its table has over gc_thresh1.
		ip6(ours.A, "neigh flush to "+lab.PreferredRouter.String()+" nud all")
		ip6(vxlan.A, "neigh flush to "+lab.PreferredRouter.String()+" nud all")
		waitSent(t, ours.flows, 1600)
		end := time.Now()
		waitSent(t, ours.flows, 100)

		got := ours.flows.SentBetween(start, end)
		want := vxlan.flows.SentBetween(start, end)
		t.Logf("then udptund lost %d of %d, and VXLAN %d of %d", got.Lost, got.Sent, want.Lost, want.Sent)
		if got.Lost > want.Lost {
			t.Fatalf("udptund lost more than VXLAN: %+v", a.Tunnel().History)
		}
		a.WaitDatapath(datapath)

		requireText(t, routes(), "default via")
		back := ours.preferred.Count(lab.Data())
		mend()
		lab.Wait(t, lab.Patience, "the added route to go", func() bool { return routes() == "" })
		back.WaitHit()
		a.WaitOutput("a router is dead, so a temporary route leads around it")
		a.WaitOutput("around a dead router is no longer needed")
		ours.flows.WaitWhole(lab.Patience)
	})
}
