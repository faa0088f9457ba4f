package underlay

import (
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// interests is what Views have been asked about routes and addresses. A router may announce thousands of
// changes to those each second, and subscribers hear only of the ones that could alter an answer.
// They then ask all their questions again, so the interests start afresh.
type interests struct {
	mu sync.Mutex
	// remotes is sorted, so that the search for one within a prefix is quick.
	remotes   []netip.Addr
	addresses map[netip.Addr]bool
	// links has those whose addresses were listed, and may have AnyLink.
	links map[int]bool
}

func newInterests() *interests {
	return &interests{addresses: map[netip.Addr]bool{}, links: map[int]bool{}}
}

func (in *interests) addRemote(remote netip.Addr) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if i, found := slices.BinarySearchFunc(in.remotes, remote, netip.Addr.Compare); !found {
		in.remotes = slices.Insert(in.remotes, i, remote)
	}
}

func (in *interests) addAddress(addr netip.Addr) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.addresses[addr] = true
}

func (in *interests) addLink(link int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.links[link] = true
}

// concern reports whether an announcement could alter an answer.
func (in *interests) concern(a announcement) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case a.isRoute():
		prefix := parseRoute(a.body).Prefix
		i, _ := slices.BinarySearchFunc(in.remotes, prefix.Addr(), netip.Addr.Compare)
		return i < len(in.remotes) && prefix.Contains(in.remotes[i])
	case a.isAddress():
		changed := parseAssigned(a.body)
		return in.addresses[changed.Addr()] || in.links[changed.link] || in.links[AnyLink]
	}
	return true
}

func (in *interests) reset() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.remotes = in.remotes[:0]
	clear(in.addresses)
	clear(in.links)
}

func (a announcement) isRoute() bool {
	return (a.kind == unix.RTM_NEWROUTE || a.kind == unix.RTM_DELROUTE) && len(a.body) >= unix.SizeofRtMsg
}

func (a announcement) isAddress() bool {
	return (a.kind == unix.RTM_NEWADDR || a.kind == unix.RTM_DELADDR) && len(a.body) >= unix.SizeofIfAddrmsg
}
