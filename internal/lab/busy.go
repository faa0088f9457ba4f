package lab

import (
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// BusyHost is a load that other programs put on a host's tables. None of it concerns the tunnels.
type BusyHost struct {
	Name, Title string
	// OwnRoutes is the length of the tunnel's `routes`.
	OwnRoutes int
	// The host has this many routes and addresses, and so many of them change each second.
	Routes, RouteChanges, Addresses, AddressChanges int
}

// BusyHosts are those of a branch with a long list, a BGP router and a load balancer.
var BusyHosts = []BusyHost{
	{Name: "own-routes", Title: "10,000 `routes`; 2 others change each second", OwnRoutes: 10_000, RouteChanges: 2},
	{Name: "host-routes", Title: "200,000 routes; 1,000 change each second", OwnRoutes: 1, Routes: 200_000, RouteChanges: 1000},
	{Name: "host-addresses", Title: "10,000 addresses; 50 change each second", Addresses: 10_000, AddressChanges: 50},
}

// numbered returns one of many addresses in fdGG::/16, which differ in their first 48 bits.
func numbered(group byte, i int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfd, group, byte(i >> 24), byte(i >> 16), byte(i >> 8), byte(i)})
}

// Option gives the tunnel its routes.
func (b BusyHost) Option() Option {
	routes := []string{}
	for i := range b.OwnRoutes {
		routes = append(routes, fmt.Sprint(numbered(0xa0, i), "/48"))
	}
	return Set("routes", routes)
}

// Start fills the host's tables, and changes them until the lab ends.
func (b BusyHost) Start(h *Host) {
	h.t.Helper()
	loopback := h.Link("lo")
	h.churn(b.Routes, b.RouteChanges, func(i int, add bool) error {
		route := &netlink.Route{Dst: h.ipNet(fmt.Sprint(numbered(0xa1, i), "/48")), Type: unix.RTN_BLACKHOLE}
		if add {
			return h.Netlink.RouteAdd(route)
		}
		return h.Netlink.RouteDel(route)
	})
	h.churn(b.Addresses, b.AddressChanges, func(i int, add bool) error {
		addr := &netlink.Addr{IPNet: netlink.NewIPNet(numbered(0xa2, i).AsSlice()), Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE}
		if add {
			return h.Netlink.AddrAdd(loopback, addr)
		}
		return h.Netlink.AddrDel(loopback, addr)
	})
}

// churn adds count things to a table, and then adds and deletes one more, perSecond times a second.
func (h *Host) churn(count, perSecond int, change func(i int, add bool) error) {
	h.t.Helper()
	for i := range count {
		h.must("fill a table", change(i, true))
	}
	var changing sync.WaitGroup
	var err error
	stop := make(chan struct{})
	start := time.Now()
	changing.Go(func() {
		for i := 0; perSecond > 0 && err == nil; i++ {
			select {
			case <-stop:
				return
			case <-time.After(time.Until(start.Add(time.Duration(i) * time.Second / time.Duration(perSecond)))):
				err = change(count+i/2, i%2 == 0)
			}
		}
	})
	h.t.Cleanup(func() {
		close(stop)
		changing.Wait()
		h.must("change a table", err)
	})
}

// LoseAddress takes the host's underlay address away for a time, and returns when it is back.
func (h *Host) LoseAddress(span time.Duration) {
	h.t.Helper()
	h.DeleteAddress(Uplink, subnet(h.Addr))
	time.Sleep(span)
	h.AddAddress(Uplink, subnet(h.Addr))
}
