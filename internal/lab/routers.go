package lab

import (
	"net/netip"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// PreferredRouter is the link-local address of the router that AddPreferredRouter adds.
var PreferredRouter = address("fe80::1")

// AddPreferredRouter puts a second router on A's link, which passes packets on to the first.
// A's default routes then come from the advertisements of both, and it uses the new one.
func (n *Network) AddPreferredRouter() *Router {
	n.t.Helper()
	const bridge = "br0"
	fallback := address("fe80::2")
	onward := address("2001:db8:f::2")
	preferred := &Router{NewHost(n.t, "preferred-router")}
	preferred.Forward()
	Connect(preferred, "to-a", n.Router, "to-preferred", n.links)
	Connect(preferred, "to-b", n.Router, "from-preferred", n.links)
	preferred.AddAddress("to-a", subnet(PreferredRouter))
	preferred.AddAddress("to-b", subnet(onward.Prev()))
	n.Router.AddAddress("from-preferred", subnet(onward))
	preferred.AddRoute("::/0", onward)

	attrs := netlink.NewLinkAttrs()
	attrs.Name = bridge
	attrs.HardwareAddr = n.Router.Link("to-a").Attrs().HardwareAddr
	n.Router.AddLink(&netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)})
	n.Router.DeleteAddress("to-a", subnet(n.Router.Addr))
	for _, port := range []string{"to-a", "to-preferred"} {
		n.Router.must("join "+bridge, n.Router.Netlink.LinkSetMaster(n.Router.Link(port), n.Router.Link(bridge)))
	}
	n.Router.AddAddress(bridge, subnet(n.Router.Addr))
	n.Router.AddAddress(bridge, subnet(fallback))

	n.A.Run("ip", "-6", "route", "del", "default")
	n.A.learnRouter(preferred, "to-a", PreferredRouter)
	n.A.learnRouter(n.Router, bridge, fallback)
	n.A.WaitReachable(n.B.Addr)
	return preferred
}

// learnRouter has a router advertise itself until h has a default route by it.
func (h *Host) learnRouter(r *Router, link string, from netip.Addr) {
	h.t.Helper()
	Wait(h.t, Patience, "a route by "+from.String(), func() bool {
		index := r.Link(link).Attrs().Index
		_ = r.Do(func() error { return advertise(index, from) }) // A new link may not be ready yet.
		return strings.Contains(h.Run("ip", "-6", "route", "show", "default"), from.String()+" ")
	})
}

// advertise sends a Router Advertisement (RFC 4861 §4.2) with a lifetime of 30 minutes.
func advertise(link int, from netip.Addr) error {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 255); err != nil {
		return err
	}
	if err := unix.Bind(fd, &unix.SockaddrInet6{Addr: from.As16(), ZoneId: uint32(link)}); err != nil {
		return err
	}
	message := make([]byte, 16)
	message[0] = 134
	be.PutUint16(message[6:], 1800)
	return unix.Sendto(fd, message, 0, &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(link)})
}

// Silence has a router ignore every packet, while its links keep their carrier.
func (r *Router) Silence() (mend func()) {
	r.t.Helper()
	r.Nft(`table inet silence {
		chain in { type filter hook prerouting priority 0; policy drop; };
		chain out { type filter hook output priority 0; policy drop; };
	}`)
	return func() { r.Nft("delete table inet silence") }
}
