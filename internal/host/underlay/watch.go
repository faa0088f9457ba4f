package underlay

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// maxViewAge covers the changes that are not announced, such as a redirect or a router that stops answering.
const maxViewAge = 500 * time.Millisecond

const routeGroups = unix.RTMGRP_LINK | unix.RTMGRP_TC | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
	unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | 1<<(unix.RTNLGRP_IPV4_NETCONF-1) |
	1<<(unix.RTNLGRP_IPV6_RULE-1) | 1<<(unix.RTNLGRP_IPV6_NETCONF-1) | 1<<(unix.RTNLGRP_NEXTHOP-1)

// Change is the kind of change that a subscriber is told of.
type Change int

const (
	// Other is any change to links, addresses, routes, rules, qdiscs, filters or IPsec but the next.
	Other Change = iota
	// NewIPsecPolicy says that packets which needed no protection may need it from now on.
	NewIPsecPolicy
)

// Watcher follows the network namespace of the thread that called Watch. It is safe for concurrent use.
type Watcher struct {
	route, xfrm *feed
	// xfrmErr says why xfrm is nil.
	xfrmErr   error
	following sync.WaitGroup
	// sockets answers questions about sockets, unless socketsErr says why not.
	sockets    *netlink.Conn
	socketsErr error
	// noCapturesUntil spaces the questions about captures while Linux lacks the module that answers.
	noCapturesUntil time.Time

	interests *interests
	installed installed
	detours   *detours
	// sourceRoutes has each link's source-specific routes. They are slow to list, so they outlast a View.
	sourceRoutes atomic.Pointer[memo[int, []tableRoute]]

	view  atomic.Pointer[View]
	ipsec atomic.Pointer[ipsecTable]

	mu          sync.RWMutex
	subscribers map[*func(Change)]bool
}

// Watch starts to follow the host. Close the Watcher after use.
func Watch() (*Watcher, error) {
	route, err := openFeed(unix.NETLINK_ROUTE, routeGroups)
	if err != nil {
		return nil, fmt.Errorf("watching links and routes: %w", err)
	}
	detours, err := newDetours()
	if err != nil {
		route.close()
		return nil, fmt.Errorf("watching neighbours: %w", err)
	}
	w := &Watcher{route: route, detours: detours, interests: newInterests(), subscribers: map[*func(Change)]bool{}}
	w.forgetSourceRoutes()
	w.following.Go(func() { route.follow(w.hearRoute) })
	w.xfrm, w.xfrmErr = openFeed(unix.NETLINK_XFRM, xfrmGroups)
	if w.xfrmErr == nil {
		w.following.Go(func() { w.xfrm.follow(w.hearXFRM) })
	}
	w.sockets, w.socketsErr = netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	w.following.Go(func() { detours.neighbours.follow(detours.hear) })
	w.following.Go(func() { detours.run(func() bool { return w.View().isRouter() }) })
	return w, nil
}

func (w *Watcher) hearXFRM(a announcement) (concerned bool) {
	w.notify(xfrmChange(a.kind))
	return true
}

func (w *Watcher) forgetSourceRoutes() { w.sourceRoutes.Store(new(memo[int, []tableRoute])) }

func (w *Watcher) hearRoute(a announcement) (concerned bool) {
	if !a.isRoute() || sourceBits(a.body) > 0 {
		w.forgetSourceRoutes()
	}
	concerned = w.installed.forgetFor(a)
	if !concerned {
		concerned = w.interests.concern(a)
	}
	if concerned {
		w.interests.reset()
		w.route.changes.Add(1) // A View that remembers its answers would not note the interest again.
		w.notify(Other)
	}
	return concerned
}

// View returns a view that has every change announced so far. Callers share it until the next.
func (w *Watcher) View() *View {
	version := w.route.version()
	ipsec := w.currentIPsec()
	v := w.view.Load()
	unchanged := v != nil && v.version == version && v.ipsec == ipsec
	if !unchanged || time.Since(v.taken) >= maxViewAge {
		v = w.newView(version, ipsec)
		w.view.Store(v)
	}
	return v
}

// Subscribe has changed called as soon as the kernel announces anything that could alter what a View has
// said, until cancel returns. It is called from several goroutines, and must not block.
// To hear of the next such change, a subscriber must ask its questions again.
func (w *Watcher) Subscribe(changed func(Change)) (cancel func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.subscribers[&changed] = true
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.subscribers, &changed)
	}
}

func (w *Watcher) notify(c Change) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	for changed := range w.subscribers {
		(*changed)(c)
	}
}

// Close ends the subscriptions. Views can answer no new question after it.
func (w *Watcher) Close() {
	w.detours.close()
	w.route.close()
	w.xfrm.close()
	if w.socketsErr == nil {
		_ = w.sockets.Close()
	}
	w.following.Wait()
}
