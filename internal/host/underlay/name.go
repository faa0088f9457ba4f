package underlay

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"
)

const (
	retryEvery    = 2 * time.Second
	lookupTimeout = 10 * time.Second
	// failoverAfter is how long one of a name's addresses may fail before the next is tried.
	failoverAfter = 6 * time.Second
)

// lookups bounds the queries in flight, for a daemon with a thousand named peers.
var lookups = make(chan struct{}, 16)

// Name follows a host name. It is safe for concurrent use.
type Name struct {
	host    string
	changed func()

	mu          sync.Mutex
	addr        netip.Addr
	err         error
	busy        bool
	next, since time.Time
}

// NewName returns a Name that calls changed after a lookup with a new outcome.
func NewName(host string, changed func()) *Name {
	return &Name{host: host, changed: changed, err: fmt.Errorf("%s is being looked up", host)}
}

// Assume gives the name an address that it had earlier.
func (n *Name) Assume(now time.Time, addr netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addr = addr
	n.since = now
}

// Addr returns the address in use, which outlasts a failed lookup. The error is a sentence for status.
func (n *Name) Addr() (netip.Addr, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.addr.IsValid() {
		return n.addr, nil
	}
	return netip.Addr{}, n.err
}

// Refresh starts a lookup in the background if one is due: while the address is missing or does not work.
func (n *Name) Refresh(ctx context.Context, now time.Time, works bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if works {
		n.since = now
	}
	if works || n.busy || now.Before(n.next) {
		return
	}
	n.busy = true
	go func() {
		found, err := lookUp(ctx, n.host)
		changed := n.record(time.Now(), found, err)
		if changed {
			n.changed()
		}
	}()
}

func lookUp(ctx context.Context, host string) ([]netip.Addr, error) {
	lookups <- struct{}{}
	defer func() { <-lookups }()
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := net.DefaultResolver.LookupNetIP(ctx, "ip6", host)
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		return nil, fmt.Errorf("%s does not resolve: %s", host, dns.Err)
	}
	found = slices.DeleteFunc(found, func(a netip.Addr) bool {
		isIPv6 := a.Is6() && !a.Is4In6()
		reachable := a.IsGlobalUnicast() || a.Zone() != ""
		return !isIPv6 || !reachable
	})
	if len(found) == 0 {
		return nil, fmt.Errorf("%s does not resolve to a usable IPv6 address", host)
	}
	slices.SortFunc(found, netip.Addr.Compare)
	return found, nil
}

func (n *Name) record(now time.Time, found []netip.Addr, err error) (changed bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.busy = false
	n.next = now.Add(retryEvery)
	if err != nil {
		changed = err.Error() != n.err.Error()
		n.err = err
		return changed
	}
	at := slices.Index(found, n.addr)
	if at >= 0 && now.Sub(n.since) < failoverAfter {
		return false
	}
	next := found[(at+1)%len(found)]
	changed = next != n.addr
	n.addr = next
	n.since = now
	return changed
}

// SplitRemote parts "[address]:port" or "name:port". Anything else is all host, with port 0.
func SplitRemote(remote string) (host string, port uint16) {
	host, digits, err := net.SplitHostPort(remote)
	if err != nil {
		return remote, 0
	}
	number, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || number == 0 {
		return remote, 0
	}
	return host, uint16(number)
}
