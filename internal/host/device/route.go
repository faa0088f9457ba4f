package device

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// routeProtocol marks our routes, so that no request of ours can match anyone else's. No routing daemon has this number.
const routeProtocol = 81

// route is a prefix in a routing table. Table 0 is the main one.
type route struct {
	prefix netip.Prefix
	table  int
}

// SetRoutes routes prefixes through the device, in a table, and removes the routes that an earlier call
// added and this one omits. It puts back any that have gone, and never replaces another route.
func (d *Device) SetRoutes(want []netip.Prefix, table int) error {
	if len(want)+len(d.routes) == 0 || d.Moved() {
		return nil
	}
	want = splitDefaults(want)
	var errs []error
	d.routes = slices.DeleteFunc(d.routes, func(r route) bool {
		if r.table == table && slices.Contains(want, r.prefix) {
			return false
		}
		if err := netlink.RouteDel(d.describe(r)); err != nil && !errors.Is(err, unix.ESRCH) {
			errs = append(errs, fmt.Errorf("remove the route to %s: %w", r.prefix, err))
			return false
		}
		return true
	})
	for _, prefix := range want {
		errs = append(errs, d.addRoute(route{prefix, table}))
	}
	return errors.Join(errs...)
}

// splitDefaults gives a default route as its two halves, which outrank the host's own without replacing it.
func splitDefaults(prefixes []netip.Prefix) (split []netip.Prefix) {
	for _, p := range prefixes {
		if p.Bits() > 0 {
			split = append(split, p)
			continue
		}
		upper := p.Addr().AsSlice()
		upper[0] = 0x80
		addr, _ := netip.AddrFromSlice(upper)
		split = append(split, netip.PrefixFrom(p.Addr(), 1), netip.PrefixFrom(addr, 1))
	}
	return split
}

func (d *Device) addRoute(r route) error {
	ours, err := slices.Contains(d.routes, r), netlink.RouteAdd(d.describe(r))
	// A daemon that was killed leaves its routes on a persistent device.
	if errors.Is(err, unix.EEXIST) && !ours && netlink.RouteDel(d.describe(r)) == nil {
		err = netlink.RouteAdd(d.describe(r))
	}
	switch {
	case errors.Is(err, unix.EEXIST) && !ours:
		return fmt.Errorf("the host already has a route to %s; delete it, or give it a higher metric", r.prefix)
	case errors.Is(err, unix.ENETDOWN): // The routes come back when the device does.
	case err != nil && !errors.Is(err, unix.EEXIST):
		return fmt.Errorf("add the route to %s: %w", r.prefix, err)
	case !ours:
		d.routes = append(d.routes, r)
	}
	return nil
}

func (d *Device) describe(r route) *netlink.Route {
	return &netlink.Route{
		LinkIndex: d.Index(), Dst: address(r.prefix).IPNet, Table: r.table, Protocol: routeProtocol, Scope: netlink.SCOPE_LINK,
	}
}
