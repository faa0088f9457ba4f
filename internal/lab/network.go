package lab

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// Names and numbers that every Network shares.
const (
	// Uplink is the link of A and of B that leads to the routers.
	Uplink = "eth0"
	// Device is the name of the default tunnel, whether TUN or TAP.
	Device = "tun0"
	// Port is the default tunnel's UDP port.
	Port = 6081
)

// Topology describes a Network. The zero value is host - router - host on veth links of 1500 bytes.
type Topology struct {
	// Routers is the number of routers in a row.
	Routers int
	// Legs is the number of parallel links between the first two routers, which choose one by
	// addresses and flow label. More than one leg implies at least two routers.
	Legs  int
	Links LinkKind
	// MTU applies to every link.
	MTU int
}

// Network is two hosts with routers between them:
//
//	A eth0 ----- to-a Router to-b ----- eth0 B
//	2001:db8:a::1   a::fe    b::fe      2001:db8:b::1
//	10.77.0.1, fd77::1    (tunnel)      10.77.0.2, fd77::2
//
// Routers n and n+1, counted from 1, share 2001:db8:n::/64 as ::1 and ::2. Parallel links are
// named leg0, leg1 and so on at both ends, and use 2001:db8:1:LEG::/64.
type Network struct {
	A, B *Host
	// Router is the first of Routers, which run from A to B.
	Router  *Router
	Routers []*Router
	// Binary is the udptund program that Start runs.
	Binary string
	// TempDir holds the daemons' files. Empty means the system's default.
	TempDir string

	t     T
	links LinkKind
}

// New builds a network, and returns once A reaches B.
func New(t T, binary string, topology Topology) *Network {
	t.Helper()
	n := &Network{A: newEnd(t, "a", 1), B: newEnd(t, "b", 2), Binary: binary, t: t, links: topology.Links}
	routers := max(topology.Routers, 1)
	mtu := cmp.Or(topology.MTU, 1500)
	if topology.Legs > 1 {
		routers = max(routers, 2)
	}
	for i := range routers {
		router := &Router{NewHost(t, fmt.Sprint("router", i+1))}
		router.Forward()
		router.Sysctl("net.ipv6.icmp.ratelimit", "0")
		n.Routers = append(n.Routers, router)
	}
	n.Router = n.Routers[0]
	n.Router.Addr = n.attach(n.A, n.Router, mtu)
	n.attach(n.B, n.Routers[routers-1], mtu)
	for i := 1; i < routers; i++ {
		legs := 1
		if i == 1 {
			legs = max(topology.Legs, 1)
		}
		n.joinRouters(i, legs, mtu)
	}
	n.A.WaitReachable(n.B.Addr)
	return n
}

func newEnd(t T, name string, number int) *Host {
	t.Helper()
	h := NewHost(t, name)
	h.Addr = address("2001:db8:%s::1", name)
	h.Inner4 = address("10.77.0.%d", number)
	h.Inner6 = address("fd77::%d", number)
	return h
}

func address(format string, args ...any) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf(format, args...))
}

// subnet writes an address with the prefix length that the lab uses for its family.
func subnet(addr netip.Addr) string {
	if addr.Is4() {
		return addr.String() + "/24"
	}
	return addr.String() + "/64"
}

// AddSpoke adds a third end, c, at the first router. As B's does, its default tunnel leads to A.
func (n *Network) AddSpoke() *Host {
	n.t.Helper()
	c := newEnd(n.t, "c", 3)
	n.attach(c, n.Router, n.A.Link(Uplink).Attrs().MTU)
	c.WaitReachable(n.A.Addr)
	return c
}

// attach links an end to its router, and returns its gateway.
func (n *Network) attach(end *Host, router *Router, mtu int) netip.Addr {
	n.t.Helper()
	gateway := address("2001:db8:%s::fe", end.Name)
	link := "to-" + end.Name
	Connect(end, Uplink, router, link, n.links)
	end.configure(Uplink, end.Addr, mtu)
	router.configure(link, gateway, mtu)
	end.AddRoute("::/0", gateway)
	if n.links == Wire {
		end.SetFeatures(Uplink, true, "rx-gro")
	}
	return gateway
}

func (n *Network) joinRouters(hop, legs, mtu int) {
	n.t.Helper()
	left := n.Routers[hop-1]
	right := n.Routers[hop]
	var towardsA, towardsB []netip.Addr
	for leg := range legs {
		leftLink := "to-b"
		rightLink := "to-a"
		if legs > 1 {
			leftLink = legName(leg)
			rightLink = legName(leg)
		}
		towardsA = append(towardsA, address("2001:db8:%d:%d::1", hop, leg))
		towardsB = append(towardsB, address("2001:db8:%d:%d::2", hop, leg))
		Connect(left, leftLink, right, rightLink, n.links)
		left.configure(leftLink, towardsA[leg], mtu)
		right.configure(rightLink, towardsB[leg], mtu)
	}
	right.Addr = towardsB[0]
	left.AddRoute("2001:db8:b::/48", towardsB...)
	right.AddRoute("2001:db8:a::/48", towardsA...)
}

func legName(leg int) string { return fmt.Sprint("leg", leg) }

func (h *Host) configure(link string, addr netip.Addr, mtu int) {
	h.t.Helper()
	h.SetMTU(link, mtu)
	h.AddAddress(link, subnet(addr))
}

// SetPathMTU makes the routers refuse larger packets towards either end, with a true Packet Too Big.
// The ends' own links stay as they are.
func (n *Network) SetPathMTU(mtu int) {
	n.t.Helper()
	// A veth drops what exceeds its own MTU on receipt, in silence, so the limit is put on routes.
	for end, router := range n.gateways() {
		router.must("limit the path MTU", router.Netlink.RouteReplace(&netlink.Route{
			Dst: router.ipNet(end.Addr.String() + "/128"), LinkIndex: router.Link("to-" + end.Name).Attrs().Index,
			MTU: mtu, MTULock: true,
		}))
	}
}

// gateways returns the router that each end is linked to.
func (n *Network) gateways() map[*Host]*Router {
	return map[*Host]*Router{n.A: n.Router, n.B: n.Routers[len(n.Routers)-1]}
}

// other returns the end that faces end.
func (n *Network) other(end *Host) *Host {
	if end == n.A {
		return n.B
	}
	return n.A
}

// AddHostBehind adds a host that reaches the tunnel by routing through an end, on that end's link lan0.
// The other end gets routes to it, so its tunnel device must exist.
func (n *Network) AddHostBehind(node Node) *Host {
	n.t.Helper()
	end := node.host()
	number := end.Inner4.As4()[3]
	h := NewHost(n.t, "behind-"+end.Name)
	h.Inner4 = address("10.78.%d.2", number)
	h.Inner6 = address("fd78:%d::2", number)
	Connect(h, Uplink, end, "lan0", n.links)
	end.Forward()
	for _, f := range []struct {
		everywhere    string
		addr, through netip.Addr
	}{{"0.0.0.0/0", h.Inner4, end.Inner4}, {"::/0", h.Inner6, end.Inner6}} {
		gateway := f.addr.Prev()
		h.AddAddress(Uplink, subnet(f.addr))
		end.AddAddress("lan0", subnet(gateway))
		h.AddRoute(f.everywhere, gateway)
		n.other(end).AddRoute(netip.MustParsePrefix(subnet(f.addr)).Masked().String(), f.through)
	}
	return h
}

// AddBridgedHost creates a bridge in an end, for a TAP tunnel to join, and adds a host on the
// bridge's port lan0. The host is in the tunnel's subnets, as .101 behind A and .102 behind B.
func (n *Network) AddBridgedHost(node Node, bridge string) *Host {
	n.t.Helper()
	end := node.host()
	number := 100 + end.Inner4.As4()[3]
	h := NewHost(n.t, "bridged-"+end.Name)
	h.Inner4 = address("10.77.0.%d", number)
	h.Inner6 = address("fd77::%d", number)
	attrs := netlink.NewLinkAttrs()
	attrs.Name = bridge
	end.AddLink(&netlink.Bridge{LinkAttrs: attrs})
	Connect(h, Uplink, end, "lan0", n.links)
	end.must("join "+bridge, end.Netlink.LinkSetMaster(end.Link("lan0"), end.Link(bridge)))
	h.AddAddress(Uplink, subnet(h.Inner4))
	h.AddAddress(Uplink, subnet(h.Inner6))
	return h
}
