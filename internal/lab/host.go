package lab

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Host is one network namespace.
type Host struct {
	Name string
	// Addr is the host's address in the underlay. A router's is the one that faces A.
	Addr netip.Addr
	// Inner4 and Inner6 are the host's addresses as seen through the tunnel.
	Inner4, Inner6 netip.Addr
	// Netlink acts inside the host, for whatever the methods do not cover.
	Netlink *netlink.Handle

	t          T
	namespace  netns.NsHandle
	firewall   *nftables.Conn
	rawSockets map[int]int // by address family
}

// Node is a host, or something that stands for one: a router or a daemon.
type Node interface{ host() *Host }

func (h *Host) host() *Host { return h }

// NewHost returns a host with only a loopback link. Duplicate address detection is off in it.
func NewHost(t T, name string) *Host {
	t.Helper()
	h := &Host{Name: name, t: t, rawSockets: map[int]int{}}
	h.must("create a network namespace", visit(func() (err error) {
		h.namespace, err = netns.New()
		if err != nil {
			return err
		}
		t.Cleanup(func() { _ = h.namespace.Close() })
		h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE, unix.NETLINK_XFRM)
		if err != nil {
			h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE) // a kernel without IPsec
		}
		return err
	}))
	t.Cleanup(h.Netlink.Close)
	for _, scope := range []string{"all", "default"} {
		h.Sysctl("net.ipv6.conf."+scope+".accept_dad", "0")
		// IPv4 settings are inherited from the real host.
		h.Sysctl("net.ipv4.conf."+scope+".rp_filter", "0")
	}
	h.SetUp("lo")
	return h
}

// visit runs f, which may change the thread's namespace, and then takes the thread home.
func visit(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot go home stays locked, and so ends with its goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		_ = home.Close()
	}()
	return f()
}

// Do runs f inside the host. Sockets that f opens stay there; goroutines that it starts are outside.
func (h *Host) Do(f func() error) error {
	return visit(func() error {
		if err := netns.Set(h.namespace); err != nil {
			return fmt.Errorf("enter %s: %w", h.Name, err)
		}
		return f()
	})
}

func (h *Host) must(what string, err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatalf("%s: %s: %v", h.Name, what, err)
	}
}

// Sysctl sets a key such as "net.ipv6.conf.all.forwarding".
func (h *Host) Sysctl(key, value string) {
	h.t.Helper()
	h.must("set "+key, h.Do(func() error {
		return os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0)
	}))
}

// ProcNet returns a file of the host's /proc/net, such as "snmp6".
func (h *Host) ProcNet(name string) string {
	h.t.Helper()
	var text []byte
	h.must("read /proc/net/"+name, h.Do(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/net/" + name)
		return err
	}))
	return string(text)
}

// SNMP6 returns one of the kernel's IPv6 counters, such as "Udp6InDatagrams".
func (h *Host) SNMP6(name string) (count uint64) {
	h.t.Helper()
	_, rest, _ := strings.Cut(h.ProcNet("snmp6"), name)
	_, err := fmt.Sscan(rest, &count)
	h.must("read "+name, err)
	return count
}

// Link returns the link's present state.
func (h *Host) Link(name string) netlink.Link {
	h.t.Helper()
	link, err := h.Netlink.LinkByName(name)
	h.must("find link "+name, err)
	return link
}

// HasLink reports whether the link exists.
func (h *Host) HasLink(name string) bool {
	_, err := h.Netlink.LinkByName(name)
	return err == nil
}

// AddLink creates a link, such as a bridge or a VXLAN device, and brings it up.
func (h *Host) AddLink(link netlink.Link) {
	h.t.Helper()
	h.must("add link "+link.Attrs().Name, h.Netlink.LinkAdd(link))
	h.SetUp(link.Attrs().Name)
}

// DeleteLink deletes a link, and with a veth its other end.
func (h *Host) DeleteLink(name string) {
	h.t.Helper()
	h.must("delete link "+name, h.Netlink.LinkDel(h.Link(name)))
}

// SetUp brings a link up.
func (h *Host) SetUp(link string) {
	h.t.Helper()
	h.must("bring up "+link, h.Netlink.LinkSetUp(h.Link(link)))
}

// SetMTU sets the MTU of this end of a link.
func (h *Host) SetMTU(link string, mtu int) {
	h.t.Helper()
	h.must("set the MTU of "+link, h.Netlink.LinkSetMTU(h.Link(link), mtu))
}

// AddAddress assigns a prefix such as "2001:db8:a::2/64", usable at once.
func (h *Host) AddAddress(link, prefix string) {
	h.t.Helper()
	h.must("add address "+prefix, h.Netlink.AddrAdd(h.Link(link), &netlink.Addr{IPNet: h.ipNet(prefix), Flags: unix.IFA_F_NODAD}))
}

// DeleteAddress undoes AddAddress.
func (h *Host) DeleteAddress(link, prefix string) {
	h.t.Helper()
	h.must("delete address "+prefix, h.Netlink.AddrDel(h.Link(link), &netlink.Addr{IPNet: h.ipNet(prefix)}))
}

// AddRoute adds or replaces the route to a prefix. Several gateways make it a multipath route.
func (h *Host) AddRoute(prefix string, gateways ...netip.Addr) {
	h.t.Helper()
	route := &netlink.Route{Dst: h.ipNet(prefix)}
	if len(gateways) == 1 {
		route.Gw = gateways[0].AsSlice()
	} else {
		for _, gateway := range gateways {
			route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: gateway.AsSlice()})
		}
	}
	h.must("add a route to "+prefix, h.Netlink.RouteReplace(route))
}

// AddLinkRoute adds or replaces a route that has no gateway.
func (h *Host) AddLinkRoute(prefix, link string) {
	h.t.Helper()
	route := &netlink.Route{Dst: h.ipNet(prefix), LinkIndex: h.Link(link).Attrs().Index, Scope: netlink.SCOPE_LINK}
	h.must("add a route to "+prefix, h.Netlink.RouteReplace(route))
}

func (h *Host) ipNet(prefix string) *net.IPNet {
	h.t.Helper()
	parsed, err := netlink.ParseIPNet(prefix)
	h.must("parse "+prefix, err)
	return parsed
}

// Forward makes the host route IPv4 and IPv6.
func (h *Host) Forward() {
	h.t.Helper()
	h.Sysctl("net.ipv4.ip_forward", "1")
	h.Sysctl("net.ipv6.conf.all.forwarding", "1")
}

// ListenUDP opens a socket in the host. Port 0 picks a free one.
func (h *Host) ListenUDP(addr netip.Addr, port uint16) *net.UDPConn {
	h.t.Helper()
	var conn *net.UDPConn
	h.must("open a UDP socket", h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp"+family(addr), net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, port)))
		return err
	}))
	h.t.Cleanup(func() { _ = conn.Close() })
	h.must("size a socket's buffer", withDescriptor(conn, growReceiveBuffer))
	return conn
}

func family(addr netip.Addr) string {
	if addr.Is4() {
		return "4"
	}
	return "6"
}
