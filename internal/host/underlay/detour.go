package underlay

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A host that does not forward passes over a router whose neighbour entry has failed, but only while the entry says so. Linux
// takes the router again whenever it probes it, and whenever the entry has been collected, and drops packets until that fails too.
// Kernel tunnels cache the route that works. An unconnected socket looks its route up for each packet, and cannot name a gateway.
//
// So while the router of a route to a peer is dead, a detour holds Linux to the choice that it has made. That is a
// copy of the next best route, in the same table and for the same prefixes, with a metric just below the dead one's.

const (
	// A detour is renewed every detourInterval. It expires by itself, so that none long outlasts the daemon.
	detourInterval = time.Second
	detourSeconds  = 10
	// A pause follows each listing of the routes, in proportion to its cost.
	detourPauseFactor = 20

	nudValid = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE | unix.NUD_PROBE | unix.NUD_STALE | unix.NUD_DELAY
)

type neighbour struct {
	link    int
	address netip.Addr
}

// router returns the route's gateway. It is zero unless the route has just one, and adds no encapsulation.
func (r tableRoute) router() neighbour {
	hop := parseNextHop(r.message, AnyLink)
	if !hop.Gateway.IsValid() || hop.Encapsulates {
		return neighbour{}
	}
	return neighbour{link: hop.Link, address: hop.Gateway}
}

// detours keeps the routes to peers off dead routers.
type detours struct {
	neighbours *feed
	due, done  chan struct{}
	stop       func()
	// own has the keys whose detours this daemon has added or renewed. Only run uses it.
	own map[routeKey]bool

	mu  sync.Mutex
	log hclog.Logger
	// used has the routes that lookups have matched.
	used map[routeKey]bool
	// dead has the neighbours that have failed, and not answered since. Each review forgets those that are no routers.
	dead map[neighbour]bool
}

func newDetours() (*detours, error) {
	neighbours, err := openFeed(unix.NETLINK_ROUTE, unix.RTMGRP_NEIGH)
	if err != nil {
		return nil, err
	}
	d := &detours{
		neighbours: neighbours, log: hclog.NewNullLogger(), due: make(chan struct{}, 1), done: make(chan struct{}),
		own: map[routeKey]bool{}, used: map[routeKey]bool{}, dead: map[neighbour]bool{},
	}
	d.stop = sync.OnceFunc(func() { close(d.done) })
	return d, nil
}

func (d *detours) close() {
	d.stop()
	d.neighbours.close()
}

// use notes a route that leads to a peer.
func (d *detours) use(r tableRoute) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.used[r.routeKey] && r.isDetour() {
		d.askForReview() // A predecessor has left it.
	}
	d.used[r.routeKey] = true
}

func (d *detours) askForReview() {
	select {
	case d.due <- struct{}{}:
	default:
	}
}

func neighbourState(b []byte) uint16 { return native.Uint16(b[8:]) }

// hear can do without a lost announcement: a dead router soon fails again, and solicit finds one that has returned.
func (d *detours) hear(a announcement) (concerned bool) {
	if a.kind != unix.RTM_NEWNEIGH || len(a.body) < unix.SizeofNdMsg || a.body[0] != unix.AF_INET6 {
		return false
	}
	state := neighbourState(a.body)
	if state&(unix.NUD_FAILED|nudValid) == 0 {
		return false
	}
	address, _ := netip.AddrFromSlice(attribute(a.body[unix.SizeofNdMsg:], unix.NDA_DST))
	return d.setDead(neighbour{link: int(word(a.body, 1)), address: address}, state == unix.NUD_FAILED)
}

func (d *detours) setDead(n neighbour, dead bool) (changed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.dead[n] == dead {
		return false
	}
	if dead {
		d.dead[n] = true
	} else {
		delete(d.dead, n)
	}
	d.askForReview()
	return true
}

// run reviews the detours whenever a neighbour dies or returns, and regularly while a router is dead.
func (d *detours) run(forwards func() bool) {
	var again <-chan time.Time
	for {
		select {
		case <-d.done:
			return
		case <-d.due:
		case <-again:
		}
		start := time.Now()
		again = nil
		if forwards() { // Linux then keeps to a dead router, and leaves the choice to a routing daemon.
			d.forgetDead()
			continue
		}
		if d.review() {
			again = time.After(detourInterval)
		}
		select {
		case <-d.done:
			return
		case <-time.After(detourPauseFactor * time.Since(start)):
		}
	}
}

func (d *detours) forgetDead() {
	d.mu.Lock()
	defer d.mu.Unlock()
	clear(d.dead)
}

// review adds, renews and deletes detours, and reports whether to come again.
// A request that fails leaves Linux to its own ways until then.
func (d *detours) review() (again bool) {
	d.mu.Lock()
	used := maps.Clone(d.used)
	dead := maps.Clone(d.dead)
	d.mu.Unlock()
	routes, err := listRoutes(d.neighbours.conn, AnyLink, func(r tableRoute) bool { return used[r.routeKey] })
	if err != nil {
		return true
	}
	rivals := map[routeKey][]tableRoute{}
	deadRouters := map[neighbour]bool{}
	for _, r := range routes {
		rivals[r.routeKey] = append(rivals[r.routeKey], r)
		if dead[r.router()] {
			deadRouters[r.router()] = true
		}
	}
	d.mu.Lock()
	maps.DeleteFunc(d.dead, func(n neighbour, _ bool) bool { return dead[n] && !deadRouters[n] })
	d.mu.Unlock()
	for key, routes := range rivals {
		d.steer(key, routes, deadRouters)
	}
	return len(deadRouters) > 0
}

// isDetour tells a detour from the routes through our devices, which have no gateway.
func (r tableRoute) isDetour() bool {
	return routeProtocol(r.message) == RouteProtocol && r.router().address.IsValid()
}

// steer gives the routes of one key, which come best first, the detour that they need and no other.
func (d *detours) steer(key routeKey, routes []tableRoute, dead map[neighbour]bool) {
	original := slices.DeleteFunc(slices.Clone(routes), tableRoute.isDetour)
	wanted, needed := chooseDetour(original, dead)
	if !needed && !d.own[key] && len(original) < len(routes) {
		// The detour is another daemon's. If one of the routers is still dead, it now fails again, and we take over.
		for _, r := range original {
			d.solicit(r.router())
		}
		return
	}
	had := d.own[key]
	d.own[key] = needed
	for _, r := range routes {
		isWanted := needed && r.metric == wanted.metric && r.router() == wanted.router()
		if r.isDetour() && !isWanted {
			_ = d.request(unix.RTM_DELROUTE, 0, r.detourMessage())
		}
	}
	if had && !needed {
		d.logger().Info("the temporary route around a dead router is no longer needed", "to", key.destination.String())
	}
	if !needed {
		return
	}
	// If the route is there already, Linux answers EEXIST, but takes its new lifetime.
	err := d.request(unix.RTM_NEWROUTE, netlink.Create, wanted.detourMessage())
	if !had {
		d.logStart(wanted, err)
	}
	for _, r := range original {
		if dead[r.router()] {
			d.solicit(r.router())
		}
	}
}

// LogDetours has the start and the end of each detour logged, since those change the host's routes.
func (w *Watcher) LogDetours(log hclog.Logger) {
	w.detours.mu.Lock()
	defer w.detours.mu.Unlock()
	w.detours.log = log
}

func (d *detours) logger() hclog.Logger {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log
}

func (d *detours) logStart(detour tableRoute, err error) {
	log := d.logger().With("to", detour.destination.String(), "via", detour.router().address.String(), "table", detour.table)
	if err != nil && !errors.Is(err, unix.EEXIST) {
		log.Warn("a router is dead, and a temporary route around it cannot be added", "cause", err)
		return
	}
	log.Warn("a router is dead, so a temporary route leads around it")
}

// chooseDetour returns the best route whose router lives, with a new metric, if Linux might take a dead one before it.
func chooseDetour(routes []tableRoute, dead map[neighbour]bool) (detour tableRoute, needed bool) {
	i := slices.IndexFunc(routes, func(r tableRoute) bool { return !dead[r.router()] })
	if i < 0 {
		return detour, false
	}
	detour = routes[i]
	rivalled := slices.ContainsFunc(routes, func(r tableRoute) bool { return dead[r.router()] && compareRoutes(r, detour) <= 0 })
	if !rivalled || !detour.router().address.IsValid() || routes[0].metric < 2 { // Metric 0 stands for 1024.
		return detour, false
	}
	detour.metric = routes[0].metric - 1
	return detour, true
}

// detourMessage describes a route like r, but of RouteProtocol and with a lifetime.
func (r tableRoute) detourMessage() []byte {
	header := []byte{unix.AF_INET6, byte(r.destination.Bits()), byte(r.source.Bits()), 0, 0, RouteProtocol, unix.RT_SCOPE_UNIVERSE, unix.RTN_UNICAST}
	header = native.AppendUint32(header, word(r.message, 2)&unix.RTNH_F_ONLINK)
	encoder := netlink.NewAttributeEncoder()
	for kind, value := range attributes(r.message[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_TABLE, unix.RTA_DST, unix.RTA_SRC, unix.RTA_OIF, unix.RTA_GATEWAY, unix.RTA_PREFSRC, unix.RTA_METRICS:
			encoder.Bytes(kind, value)
		}
	}
	encoder.Uint32(unix.RTA_PRIORITY, r.metric)
	encoder.Uint32(unix.RTA_EXPIRES, detourSeconds)
	details, _ := encoder.Encode() // They came out of a message, so they fit in one.
	return append(header, details...)
}

// solicit has Linux ask for a router that has no valid entry. No packet goes to a dead one, so nothing else would notice its return.
func (d *detours) solicit(n neighbour) {
	if !n.address.IsValid() {
		return
	}
	header := append(addressHeader(unix.AF_INET6, n.link), 0, 0, 0, 0)
	encoder := netlink.NewAttributeEncoder()
	encoder.Bytes(unix.NDA_DST, n.address.AsSlice())
	details, _ := encoder.Encode() // An address always encodes.
	message := slices.Concat(header, details)
	entries, err := ask(d.neighbours.conn, unix.RTM_GETNEIGH, 0, message, unix.SizeofNdMsg)
	if err == nil && neighbourState(entries[0])&nudValid != 0 { // NTF_USE would undo a permanent entry.
		d.setDead(n, false)
		return
	}
	const flagsAt = 10 // in struct ndmsg
	message[flagsAt] = unix.NTF_USE
	_ = d.request(unix.RTM_NEWNEIGH, netlink.Create, message)
}

func (d *detours) request(kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte) error {
	_, err := ask(d.neighbours.conn, kind, flags|netlink.Acknowledge, body, 0)
	return err
}
