package peer

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/underlay"
)

// Options are what Peers need from their supervisor. The functions are called on any goroutine, and must not block.
type Options struct {
	System system.System
	Pool   *pool.Pool
	Health *health.Registry
	Log    hclog.Logger
	// Wake says that some Peer wants a visit.
	Wake func()
	// Changed says that something has changed that a successor should know.
	Changed func()
	// HostChanged asks that every Peer be applied again.
	HostChanged func()
}

// Group is what the Peers of one daemon share, and knows which of them want a visit. It is for the supervisor's goroutine.
type Group struct {
	Options
	devices deviceTable
	names   names

	// mu guards the two queues, which any goroutine adds to.
	mu                sync.Mutex
	toApply, toAssess queue
	// retrying has those that wait for something whose arrival is not announced.
	retrying map[*Peer]bool
	// polled has those whose condition changes with time, and when to look at each again.
	polled map[*Peer]time.Time
	// unserved have been applied, and wait for Serve.
	unserved []*Peer
}

// NewGroup returns a Group with no Peers.
func NewGroup(o Options) *Group {
	return &Group{Options: o, devices: newDeviceTable(), names: names{}, retrying: map[*Peer]bool{}, polled: map[*Peer]time.Time{}}
}

// queue has each Peer once, in the order of asking.
type queue struct {
	order  []*Peer
	queued map[*Peer]bool
}

func (g *Group) ask(q *queue, peers ...*Peer) {
	g.mu.Lock()
	if q.queued == nil {
		q.queued = map[*Peer]bool{}
	}
	for _, p := range peers {
		if !q.queued[p] {
			q.queued[p] = true
			q.order = append(q.order, p)
		}
	}
	g.mu.Unlock()
	if len(peers) > 0 {
		g.Wake()
	}
}

func (g *Group) take(q *queue) []*Peer {
	g.mu.Lock()
	defer g.mu.Unlock()
	peers := q.order
	*q = queue{}
	return slices.DeleteFunc(peers, func(p *Peer) bool { return p.closed })
}

// Review has the next Apply visit some Peers, although they have not asked for it.
func (g *Group) Review(peers []*Peer) { g.ask(&g.toApply, peers...) }

// Retrying returns the Peers that should be reviewed about once a second.
func (g *Group) Retrying() []*Peer { return slices.Collect(maps.Keys(g.retrying)) }

// Tick follows the passing of time. Call it about once a second.
func (g *Group) Tick(now time.Time) {
	for p, due := range g.polled {
		if !now.Before(due) {
			p.askToAssess()
		}
	}
}

// pass is one Apply's look at the host. Its Peers share the answers.
type pass struct {
	system.View
	installedRoutes func() (map[underlay.LinkRoute]bool, error)
	reachable       map[underlay.Query]reachable
}

// Apply makes the devices, paths and entries of the Peers that have asked what their Configs and the host call for.
// Of the others it visits only those that share a path which has changed. Nothing new is read until Serve.
func (g *Group) Apply() {
	peers := g.take(&g.toApply)
	if len(peers) > 0 {
		g.place(peers)
	}
	for _, user := range g.Pool.Settle() {
		peers = append(peers, user.(*Peer))
	}
	slices.SortFunc(peers, func(a, b *Peer) int { return a.rank - b.rank })
	peers = slices.Compact(peers)
	// One tunnel may take the VNI that another gives up, so all let go before any binds.
	for _, p := range peers {
		p.unbindLostPaths()
	}
	for _, p := range peers {
		p.bind()
	}
	g.Pool.Publish()
	g.unserved = append(g.unserved, peers...)
}

// place has each Peer find its ways out, and tell the pool. A way may lead through another's device, so each step is for all.
func (g *Group) place(peers []*Peer) {
	slices.SortFunc(peers, func(a, b *Peer) int { return a.rank - b.rank })
	for _, p := range peers {
		p.ensureDevice()
	}
	host := &pass{View: g.System.View(), installedRoutes: sync.OnceValues(g.System.InstalledRoutes), reachable: map[underlay.Query]reachable{}}
	now := time.Now()
	for _, p := range peers {
		p.revisePairs(now)
		p.listen(host)
		p.placePairs(host, now)
		p.maintainDevice(host)
	}
	for _, p := range peers {
		p.joinPaths()
	}
}

// Serve starts to read what Apply has made. That comes last, since a packet that is read too soon has nowhere to go.
func (g *Group) Serve() {
	g.Pool.Serve()
	for _, p := range g.unserved {
		p.readDevice()
		delete(g.retrying, p)
		if p.needsRetry() {
			g.retrying[p] = true
		}
	}
	g.ask(&g.toAssess, g.unserved...)
	g.unserved = nil
}

func (p *Peer) needsRetry() bool {
	unbound := slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.trialOf == nil && pr.placement.bindError != nil })
	return unbound || p.listening.incomplete || p.device.needsRetry()
}

// assessBudget bounds how long Assess keeps reloads and the host's changes waiting.
// Each change of a device takes a host-wide kernel lock, so a thousand can take many seconds.
const assessBudget = 250 * time.Millisecond

// Assess brings the device of each Peer that has asked into line with its path, and publishes its Snapshot.
// It may leave some for the next call, but none whose Snapshot has another Config than the one in force.
func (g *Group) Assess() {
	start := time.Now()
	readDrops := sync.OnceValue(g.ReadQueueDrops)
	var left []*Peer
	for _, p := range g.take(&g.toAssess) {
		now := time.Now()
		if s := p.Snapshot(); now.Sub(start) > assessBudget && s != nil && s.Config == p.cfg {
			left = append(left, p)
			continue
		}
		delete(g.polled, p)
		if next := p.assess(now, readDrops); !next.IsZero() {
			g.polled[p] = next
		}
	}
	g.ask(&g.toAssess, left...)
}
