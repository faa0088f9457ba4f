package lab

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/tunnel"
)

// Backup is A's second uplink.
const Backup = "lte0"

// BackupAddr is A's address on it.
var BackupAddr = address("2001:db8:a2::1")

func onLink(key expr.MetaKey, link string) Match {
	return Match{&expr.Meta{Key: key, Register: 1}, compare(expr.CmpOpEq, []byte(link+"\x00")...)}
}

// FromUplink matches what A sends by Uplink or Backup, and ToUplink what it is sent by that.
func FromUplink(link string) Match { return onLink(expr.MetaKeyIIFNAME, routerEnd(link)) }

// ToUplink is the reverse of FromUplink.
func ToUplink(link string) Match { return onLink(expr.MetaKeyOIFNAME, routerEnd(link)) }

func routerEnd(link string) string {
	if link == Backup {
		return "to-a2"
	}
	return "to-a"
}

// FromAddress matches a source address.
func FromAddress(addr netip.Addr) Match {
	return Match{load(ipHeader, 8, 16), compare(expr.CmpOpEq, addr.AsSlice()...)}
}

// AddBackup is for at most two routers. It gives A a second provider, with a prefix of its own and a
// default route that ranks second. Each provider drops the other's addresses.
// The result has the tunnel use both, with no routing rule.
func (n *Network) AddBackup() Option {
	n.t.Helper()
	gateway := address("2001:db8:a2::fe")
	mtu := n.A.Link(Uplink).Attrs().MTU
	Connect(n.A, Backup, n.Router, routerEnd(Backup), n.links)
	n.A.configure(Backup, BackupAddr, mtu)
	n.Router.configure(routerEnd(Backup), gateway, mtu)
	n.A.must("add a second default route", n.A.Netlink.RouteAdd(&netlink.Route{Dst: n.A.ipNet("::/0"), Gw: gateway.AsSlice(), Priority: 2000}))
	for _, later := range n.Routers[1:] {
		later.AddRoute("2001:db8:a2::/48", address("2001:db8:1:0::1"))
	}
	n.Router.Drop(FromUplink(Uplink), FromAddress(BackupAddr))
	n.Router.Drop(FromUplink(Backup), From(n.A))
	return Options(
		Only(n.A, Set("local", []string{Uplink, Backup})),
		Only(n.B, Set("remote", []string{n.A.Addr.String(), BackupAddr.String()})),
	)
}

// AddPrefix gives A an address in another prefix on its first uplink. Those that it has stay preferred.
func (n *Network) AddPrefix(number int) netip.Addr {
	n.t.Helper()
	addr := address("2001:db8:a:%x::1", number)
	n.Router.AddLinkRoute(netip.PrefixFrom(addr, 64).Masked().String(), routerEnd(Uplink))
	n.A.AddAddress(Uplink, subnet(addr))
	return addr
}

// SetBackupMTU sets the MTU of both ends of A's second uplink.
func (n *Network) SetBackupMTU(mtu int) {
	n.t.Helper()
	n.A.SetMTU(Backup, mtu)
	n.Router.SetMTU(routerEnd(Backup), mtu)
}

// WaitPaths waits until every path of the first tunnel is up and healthy, and it sends on the one with this index.
func (d *Daemon) WaitPaths(limit time.Duration, inUse int) {
	d.t.Helper()
	d.WaitFor(limit, "healthy paths", func(s tunnel.TunnelStatus) bool {
		for _, p := range s.Paths {
			if p.State != "up" || p.Detail != "" || p.Reason == "validating" {
				return false
			}
		}
		return inUse < len(s.Paths) && s.Paths[inUse].InUse
	})
}

// UplinkFault is one way in which A's first uplink fails, in a Network with AddBackup.
type UplinkFault struct {
	Name, Title string
	// Promise is the longest that flows may suffer from it. With OnlyAtA, that is for those that A sends.
	Promise time.Duration
	OnlyAtA bool
	// Flows run each way, and Interval is the keepalive_interval.
	Flows    FlowOptions
	Interval string
	Start    func(n *Network)
}

var thousandASecond = FlowOptions{Count: 2, Interval: 2 * time.Millisecond}

// KillUplink has the first uplink die in silence, both ways.
func (n *Network) KillUplink() (mend func()) {
	out := n.Router.Drop(FromUplink(Uplink))
	in := n.Router.Drop(ToUplink(Uplink))
	return func() { out.Remove(); in.Remove() }
}

func killUplink(n *Network) { n.KillUplink() }

// UplinkFaults are all of them.
var UplinkFaults = []UplinkFault{
	{"silent", "The first uplink dies in silence", 500 * time.Millisecond, false, thousandASecond, "1s", killUplink},
	{"outward", "The same, only outward", 500 * time.Millisecond, false, thousandASecond, "1s", func(n *Network) { n.Router.Drop(FromUplink(Uplink)) }},
	{"inward", "The same, only inward", 500 * time.Millisecond, false, thousandASecond, "1s", func(n *Network) { n.Router.Drop(ToUplink(Uplink)) }},
	{"call", "It dies under only a call", time.Second, false, Call, "1s", killUplink},
	{"call-outward", "The same, only outward", time.Second, false, Call, "1s", func(n *Network) { n.Router.Drop(FromUplink(Uplink)) }},
	{"fast", `It dies, with keepalives of "10ms"`, 50 * time.Millisecond, false, thousandASecond, "10ms", killUplink},
	{"carrier", "Its link loses carrier; at that end", 50 * time.Millisecond, true, thousandASecond, "1s", func(n *Network) {
		n.Router.must("cut the uplink", n.Router.Netlink.LinkSetDown(n.Router.Link(routerEnd(Uplink))))
	}},
	{"lossy", "It loses a fifth", 6 * time.Second, false, thousandASecond, "1s", func(n *Network) {
		n.Router.Drop(FromUplink(Uplink), Percent(20))
		n.Router.Drop(ToUplink(Uplink), Percent(20))
	}},
	{"address", "The peer's first address goes", 500 * time.Millisecond, false, thousandASecond, "1s", func(n *Network) {
		n.Router.Drop(To(n.A))
		n.A.DeleteAddress(Uplink, subnet(n.A.Addr))
	}},
}

// Measure starts a pair with two paths, and then the fault. It returns the time to the last packet that was lost.
func (f UplinkFault) Measure(n *Network, options ...Option) (a, b *Daemon, took time.Duration) {
	n.t.Helper()
	a, b = n.StartPair(n.AddBackup(), ZeroOn(Port), Set("keepalive_interval", f.Interval), Options(options...))
	a.WaitPaths(Patience, 0)
	b.WaitPaths(Patience, 0)
	both := n.StartBothWays(f.Flows)
	defer both.FromA.Stop()
	defer both.FromB.Stop()
	time.Sleep(1500*time.Millisecond + rand.N(time.Second)) // The fault may come at any moment between two keepalives.

	start := time.Now()
	f.Start(n)

	for _, d := range []*Daemon{a, b} {
		d.WaitFor(Patience, "the backup", func(s tunnel.TunnelStatus) bool { return s.Paths[1].InUse })
	}
	took = both.FromA.WaitWhole(Patience).Sub(start)
	if !f.OnlyAtA {
		took = max(took, both.FromB.WaitWhole(Patience).Sub(start))
	}
	return a, b, max(took, 0)
}
