package underlay

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// routeKey is what the routes have in common that Linux chooses among by metric.
type routeKey struct {
	// table is 0 for the main one.
	table int
	// source has no bits unless the route is source-specific: "default from PREFIX".
	destination, source netip.Prefix
}

// tableRoute is an IPv6 route as its table has it.
type tableRoute struct {
	routeKey
	metric uint32
	// preference is the router's (RFC 4191): -1, 0 or 1.
	preference int
	// message is the body of the netlink message that describes the route.
	message []byte
}

func sourceBits(route []byte) int { return int(route[2]) }

func parseTableRoute(b []byte) tableRoute {
	details := b[unix.SizeofRtMsg:]
	parsed := parseRoute(b)
	source, _ := netip.AddrFromSlice(attribute(details, unix.RTA_SRC))
	r := tableRoute{metric: word(attribute(details, unix.RTA_PRIORITY), 0), message: b}
	r.table = parsed.Table
	r.destination = parsed.Prefix
	r.source = netip.PrefixFrom(cmp.Or(source, netip.IPv6Unspecified()), sourceBits(b))
	const high, low = "\x01", "\x03"
	switch string(attribute(details, unix.RTA_PREF)) {
	case high:
		r.preference = 1
	case low:
		r.preference = -1
	}
	return r
}

// compareRoutes puts the route first that Linux would take, of two that match a packet.
func compareRoutes(a, b tableRoute) int {
	return cmp.Or(
		cmp.Compare(b.destination.Bits(), a.destination.Bits()),
		cmp.Compare(b.source.Bits(), a.source.Bits()),
		cmp.Compare(a.metric, b.metric),
		cmp.Compare(b.preference, a.preference),
	)
}

// listRoutes returns the wanted IPv6 routes of a link, or of AnyLink, best first. Linux walks all of its tables for that.
func listRoutes(conn *netlink.Conn, link int, wanted func(tableRoute) bool) (routes []tableRoute, err error) {
	request := make([]byte, unix.SizeofRtMsg)
	request[0] = unix.AF_INET6
	if link != AnyLink {
		encoder := netlink.NewAttributeEncoder()
		encoder.Uint32(unix.RTA_OIF, uint32(link))
		filter, _ := encoder.Encode() // A number always encodes.
		request = slices.Concat(request, filter)
	}
	replies, err := ask(conn, unix.RTM_GETROUTE, netlink.Dump, request, unix.SizeofRtMsg)
	for _, reply := range replies {
		cached := word(reply, 2)&unix.RTM_F_CLONED != 0
		if r := parseTableRoute(reply); !cached && wanted(r) {
			r.message = slices.Clone(reply) // It would keep the whole dump in memory.
			routes = append(routes, r)
		}
	}
	slices.SortStableFunc(routes, compareRoutes)
	return routes, err
}
