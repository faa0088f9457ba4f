// Package underlay answers questions about the host's own network: which address and link
// lead to a peer, what would meet a packet on its way out, what a name resolves to, and when
// any of that may have changed. Its one change to the host is a detour around a dead router.
package underlay

import (
	"sync"
	"time"

	"github.com/mdlayher/netlink"
)

// View is the host's network between two changes. It asks the kernel each question once, and
// remembers the answer. It is safe for concurrent use until its Watcher is closed.
type View struct {
	conn    *netlink.Conn
	version uint64
	taken   time.Time

	interests *interests
	detours   *detours
	// sourceRoutes is the Watcher's.
	sourceRoutes *memo[int, []tableRoute]

	ipsec         *ipsecTable
	qdiscs        func() (map[int]string, error)
	rules         func() (ruleSet, error)
	isRouter      func() bool
	allLinks      func() ([]Link, error)
	linksByName   memo[string, Link]
	linksByIndex  memo[int, Link]
	addresses     memo[assigned, assigned]
	linkAddresses memo[int, []assigned]
	filters       memo[int, string]
	routes        memo[Query, Route]
	sources       memo[Query, []Source]
	nextHops      memo[Flow, NextHop]
}

func (w *Watcher) newView(version uint64, ipsec *ipsecTable) *View {
	v := &View{conn: w.route.conn, version: version, taken: time.Now(), interests: w.interests, detours: w.detours, ipsec: ipsec}
	v.sourceRoutes = w.sourceRoutes.Load()
	v.qdiscs = sync.OnceValues(v.readQdiscs)
	v.rules = sync.OnceValues(v.readRules)
	v.allLinks = sync.OnceValues(v.readLinks)
	v.isRouter = sync.OnceValue(v.readForwarding)
	return v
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
