package underlay

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// RouteProtocol marks the routes that udptund adds, so that no request of ours can match anyone else's.
// No routing daemon has this number.
const RouteProtocol = 81

// LinkRoute is a route through a link.
type LinkRoute struct {
	Prefix netip.Prefix
	// Table is 0 for the main one.
	Table, Link int
}

// parseRoute reads the body of a message about a route.
func parseRoute(b []byte) LinkRoute {
	destination := netip.IPv6Unspecified()
	table := 0
	link := 0
	if b[0] == unix.AF_INET {
		destination = netip.IPv4Unspecified()
	}
	for kind, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			destination, _ = netip.AddrFromSlice(value)
		case unix.RTA_TABLE:
			table = int(word(value, 0))
		case unix.RTA_OIF:
			link = int(word(value, 0))
		}
	}
	if table == unix.RT_TABLE_MAIN {
		table = 0
	}
	return LinkRoute{netip.PrefixFrom(destination, int(b[1])), table, link}
}

func routeProtocol(b []byte) byte { return b[5] }

// installed remembers the host's routes of RouteProtocol. To list them Linux walks
// all of its tables, so they are read again only if one may have changed.
type installed struct {
	mu sync.Mutex
	// routes is nil while they are not known. prefixes and links are those that they have.
	routes   map[LinkRoute]bool
	prefixes map[netip.Prefix]bool
	links    map[int]bool
}

// InstalledRoutes returns the routes of RouteProtocol. Subscribers hear of any change to them.
// The caller must not change the result, and must call RoutesChanged after it adds a route.
func (w *Watcher) InstalledRoutes() (map[LinkRoute]bool, error) {
	in := &w.installed
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.routes != nil {
		return in.routes, nil
	}
	routes := map[LinkRoute]bool{}
	in.prefixes = map[netip.Prefix]bool{}
	in.links = map[int]bool{}
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		header := make([]byte, unix.SizeofRtMsg)
		header[0] = family
		header[5] = RouteProtocol
		replies, err := ask(w.route.conn, unix.RTM_GETROUTE, netlink.Dump, header, unix.SizeofRtMsg)
		if err != nil && !errors.Is(err, unix.ENOENT) { // no table yet
			return nil, fmt.Errorf("listing routes: %w", err)
		}
		for _, reply := range replies {
			if r := parseRoute(reply); routeProtocol(reply) == RouteProtocol {
				routes[r] = true
				in.prefixes[r.Prefix] = true
				in.links[r.Link] = true
			}
		}
	}
	in.routes = routes
	return routes, nil
}

// RoutesChanged has the next InstalledRoutes ask the kernel, without waiting for the announcement.
func (w *Watcher) RoutesChanged() {
	w.installed.mu.Lock()
	defer w.installed.mu.Unlock()
	w.installed.routes = nil
}

// forgetFor forgets the routes if an announcement may be about one, and reports whether it may.
// IPv4 routes go unannounced when their link is set down, or loses its last address.
func (in *installed) forgetFor(a announcement) (concerned bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case a.isRoute():
		concerned = routeProtocol(a.body) == RouteProtocol || in.prefixes[parseRoute(a.body).Prefix]
	case a.kind == unix.RTM_DELADDR, a.kind == unix.RTM_DELLINK, a.kind == unix.RTM_NEWLINK && word(a.body, 2)&unix.IFF_UP == 0:
		concerned = in.links[int(word(a.body, 1))]
	default:
		concerned = a.kind == lostMessage
	}
	if concerned {
		in.routes = nil
	}
	return concerned
}
