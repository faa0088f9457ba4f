package device

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/underlay"
)

// maxRouteErrors keeps a warning short.
const maxRouteErrors = 3

// SetRoutes routes prefixes through the device, in a table, and removes the routes that an earlier call had
// and this one omits. It adds those that are not installed, and reports whether it tried to. It never replaces another route.
func (d *Device) SetRoutes(want []netip.Prefix, table int, installed map[underlay.LinkRoute]bool) (added bool, err error) {
	if len(want)+len(d.routes) == 0 || d.Moved() {
		return false, nil
	}
	var missing []underlay.LinkRoute
	before := d.routes
	d.routes = make(map[underlay.LinkRoute]bool, len(want))
	for _, prefix := range splitDefaults(want) {
		r := underlay.LinkRoute{Prefix: prefix, Table: table, Link: d.Index()}
		d.routes[r] = true
		if !installed[r] {
			missing = append(missing, r)
		}
	}
	var errs []error
	for r := range before {
		if d.routes[r] {
			continue
		}
		if err := netlink.RouteDel(netlinkRoute(r)); err != nil && !errors.Is(err, unix.ESRCH) {
			errs = append(errs, fmt.Errorf("remove the route to %s: %w", r.Prefix, err))
			d.routes[r] = true
		}
	}
	for _, r := range missing {
		if err := addRoute(r); errors.Is(err, unix.ENETDOWN) {
			break // The routes come back when the device does.
		} else if err != nil && len(errs) < maxRouteErrors {
			errs = append(errs, err)
		}
	}
	return len(missing) > 0, errors.Join(errs...)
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

func addRoute(r underlay.LinkRoute) error {
	err := netlink.RouteAdd(netlinkRoute(r))
	// A list made while the tables changed may have missed one of ours.
	if errors.Is(err, unix.EEXIST) {
		if deleteErr := netlink.RouteDel(netlinkRoute(r)); deleteErr == nil {
			err = netlink.RouteAdd(netlinkRoute(r))
		}
	}
	if errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("the host already has a route to %s; delete it, or give it a higher metric", r.Prefix)
	} else if err != nil {
		return fmt.Errorf("add the route to %s: %w", r.Prefix, err)
	}
	return nil
}

func netlinkRoute(r underlay.LinkRoute) *netlink.Route {
	return &netlink.Route{
		LinkIndex: r.Link, Dst: address(r.Prefix).IPNet, Table: r.Table, Protocol: underlay.RouteProtocol, Scope: netlink.SCOPE_LINK,
	}
}
