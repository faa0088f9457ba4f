// Package underlay answers questions about the host's own network: which address and link
// lead to a peer, what would meet a packet on its way out, what a name resolves to, and when
// any of that may have changed. It is the daemon's only reader of netlink.
package underlay

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// View is the host's network between two changes. It asks the kernel each question once, and
// remembers the answer. It is safe for concurrent use until its Watcher is closed.
type View struct {
	conn    *netlink.Conn
	version uint64
	taken   time.Time

	// holders lists the links that have each address, and prefixes the addresses of each link.
	holders  map[netip.Addr][]holder
	prefixes map[int][]netip.Prefix

	ipsec        *ipsecTable
	qdiscs       func() (map[int]string, error)
	perFlowRules func() (bool, error)
	linksByName  memo[string, Link]
	linksByIndex memo[int, Link]
	filters      memo[int, string]
	routes       memo[Query, Route]
	nextHops     memo[Flow, NextHop]
}

type holder struct {
	link  int
	flags uint8
}

func newView(conn *netlink.Conn, version uint64, ipsec *ipsecTable) (*View, error) {
	v := &View{
		conn: conn, version: version, taken: time.Now(), ipsec: ipsec,
		holders: map[netip.Addr][]holder{}, prefixes: map[int][]netip.Prefix{},
	}
	v.qdiscs, v.perFlowRules = sync.OnceValues(v.readQdiscs), sync.OnceValues(v.readRules)
	replies, err := ask(conn, unix.RTM_GETADDR, netlink.Dump, make([]byte, unix.SizeofIfAddrmsg), unix.SizeofIfAddrmsg)
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	for _, reply := range replies {
		bits, flags, link := int(reply[1]), reply[2], int(word(reply, 1))
		addr, _ := netip.AddrFromSlice(attribute(reply[unix.SizeofIfAddrmsg:], unix.IFA_ADDRESS))
		// On a point-to-point link, IFA_ADDRESS and the prefix length are the other end's.
		if local, ok := netip.AddrFromSlice(attribute(reply[unix.SizeofIfAddrmsg:], unix.IFA_LOCAL)); ok && local != addr {
			addr, bits = local, local.BitLen()
		}
		v.holders[addr] = append(v.holders[addr], holder{link, flags})
		v.prefixes[link] = append(v.prefixes[link], netip.PrefixFrom(addr, bits))
	}
	return v, nil
}

// Addresses returns the addresses of a link. The caller must not change them.
func (v *View) Addresses(link int) []netip.Prefix { return v.prefixes[link] }

// Holds reports whether a link has an address.
func (v *View) Holds(link int, addr netip.Addr) bool {
	return slices.ContainsFunc(v.holders[addr], func(at holder) bool { return at.link == link })
}

// memo remembers a function's results. Callers that race may each call the function, but get one result.
type memo[K comparable, V any] struct{ results sync.Map }

func (m *memo[K, V]) get(key K, find func(K) (V, error)) (V, error) {
	type result struct {
		value V
		err   error
	}
	stored, known := m.results.Load(key)
	if !known {
		value, err := find(key)
		stored, _ = m.results.LoadOrStore(key, result{value, err})
	}
	r, _ := stored.(result)
	return r.value, r.err
}
