package lab

import (
	"fmt"
	"net/netip"

	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// StartPairBehindNAT is StartPair with a firewall in A that gives the tunnel's packets a random source port.
func (n *Network) StartPairBehindNAT(options ...Option) (a, b *Daemon) {
	n.t.Helper()
	n.A.Nft("table ip6 nat { chain out { type nat hook postrouting priority 100; udp dport 6081 masquerade fully-random; }; }")
	// If B spoke first, A's packets would be replies, which NAT leaves alone.
	sent := n.Router.Count(From(n.A), UDP())
	a = n.Start(n.A, options...)
	sent.WaitHit()
	sent.Remove()
	b = n.Start(n.B, options...)
	a.WaitState("up")
	b.WaitState("up")
	return a, b
}

// NAT gives all that leaves the router towards B one source address, and a random port.
type NAT struct {
	router *Router
	// generation numbers the outside address, and is the conntrack mark of the mappings to it.
	generation int
}

const natPrefix = "2001:db8:99::"

// AddNAT is for a Network with one router. What comes from outside and has no mapping is dropped in silence.
func (n *Network) AddNAT() *NAT {
	n.t.Helper()
	nat := &NAT{router: n.Router}
	blackhole := &netlink.Route{Dst: n.Router.ipNet(natPrefix + "/64"), Type: unix.RTN_BLACKHOLE}
	n.Router.must("add a route to the NAT's addresses", n.Router.Netlink.RouteAdd(blackhole))
	n.Router.Nft("table ip6 nat { chain out { type nat hook postrouting priority 100; }; }")
	nat.takeNextAddress()
	return nat
}

// Outside is the address that new mappings get.
func (nat *NAT) Outside() netip.Addr { return address("%s%x", natPrefix, nat.generation) }

func (nat *NAT) takeNextAddress() {
	nat.router.t.Helper()
	nat.generation++
	const rule = `flush chain ip6 nat out; add rule ip6 nat out oifname "to-b" ct mark set %d snat to %v fully-random`
	nat.router.Nft(fmt.Sprintf(rule, nat.generation, nat.Outside()))
}

// Flush forgets every mapping, so that each flow gets another port.
func (nat *NAT) Flush() {
	r := nat.router
	r.t.Helper()
	r.must("flush the NAT", r.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
}

// KillMappings has the NAT lose its outside address, but keep the mappings to it for as long as they are used.
// Only new flows get the next address.
func (nat *NAT) KillMappings() *Fault {
	nat.router.t.Helper()
	mappedToOld := append(Match{&expr.Ct{Key: expr.CtKeyMARK, Register: 1}}, compareNumber(expr.CmpOpEq, nat.generation)...)
	nat.takeNextAddress()
	return nat.router.Drop(mappedToOld)
}

// ForwardPort puts B behind a NAT in a Network's one router, which passes one UDP port to B's Port. It returns where to reach B.
func (n *Network) ForwardPort(port uint16) netip.AddrPort {
	n.t.Helper()
	outside := address("2001:db8:98::1")
	n.Router.AddAddress("to-a", subnet(outside))
	n.Router.Nft(fmt.Sprintf(`table ip6 forwarded {
		chain in { type nat hook prerouting priority -100; ip6 daddr %[1]v udp dport %[2]d dnat to [%[3]v]:%[4]d; }
		chain out { type nat hook postrouting priority 100; ip6 saddr %[3]v oifname "to-a" snat to %[1]v; }
	}`, outside, port, n.B.Addr, Port))
	return netip.AddrPortFrom(outside, port)
}
