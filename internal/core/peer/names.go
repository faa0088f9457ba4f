package peer

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
)

// names has the host names that tunnels have as a remote. Those with one name share its lookups.
type names map[string]*hostName

type hostName struct {
	*underlay.Name
	// mu guards users, which a lookup's goroutine tells of its outcome.
	mu    sync.Mutex
	users map[*Peer]bool
}

// use returns nil unless remote is a host name. p hears of each new address, for as long as it has a pair with that remote.
func (n names) use(p *Peer, remote string) *underlay.Name {
	if _, err := netip.ParseAddr(remote); err == nil || remote == "" {
		return nil
	}
	name := n[remote]
	if name == nil {
		name = &hostName{users: map[*Peer]bool{}}
		name.Name = underlay.NewName(remote, name.changed)
		n[remote] = name
	}
	name.mu.Lock()
	defer name.mu.Unlock()
	name.users[p] = true
	return name.Name
}

func (n *hostName) changed() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for p := range n.users {
		if p.Snapshot() != nil { // or else a reload has only checked it
			p.askToApply()
		}
	}
}

// RefreshNames looks up the host names that have no address which works, and forgets those that are no longer used.
func (g *Group) RefreshNames(ctx context.Context, now time.Time) {
	for remote, name := range g.names {
		if used, works := name.review(remote, now); used {
			name.Refresh(ctx, now, works)
		} else {
			delete(g.names, remote)
		}
	}
}

func (n *hostName) review(remote string, now time.Time) (used, works bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for p := range n.users {
		if !slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.remoteHost() == remote }) {
			delete(n.users, p)
		}
		if slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.remoteHost() == remote && pr.answered(now) }) {
			works = true
		}
	}
	return len(n.users) > 0, works
}

// answered reports whether the peer is there, as far as can be known.
func (pr *pair) answered(now time.Time) bool {
	if on := pr.path(); on != nil && on.Peer == path.PeerSilent {
		return !on.ICMP().Unreachable(now)
	}
	return pr.isUp()
}
