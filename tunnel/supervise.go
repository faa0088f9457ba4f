package tunnel

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/peer"
	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/store"
)

const (
	tickInterval = time.Second
	// The devices' queues are watched less often, and less still with many, since a reading visits every device of the host.
	minQueueInterval       = 2 * time.Second
	maxQueueInterval       = 5 * time.Second
	queueIntervalPerDevice = 5 * time.Millisecond
	// A review is followed by a rest of ten times its length, within these bounds,
	// so that a router's endless route changes cost little.
	minRest = 20 * time.Millisecond
	maxRest = 2 * time.Second
	// stuckAfter is longer than the supervisor's slowest work, which is to take thousands of tunnels off the kernel path.
	stuckAfter = 5 * time.Minute
)

// supervisor owns the tables of peers, paths and ports. One goroutine uses them at a time:
// the one that starts the Endpoint, then the supervisor's own, and last the one that closes it.
type supervisor struct {
	log    hclog.Logger
	system system.System
	store  *store.Store
	health health.Registry
	pool   *pool.Pool
	peers  *peer.Group
	// tunnels is in the order of the Config. It is replaced, never changed.
	tunnels []*peer.Peer

	nextTick, nextQueues time.Time
	// A review visits peers that have not asked: all if the host has changed, or else those that retry.
	retryDue   bool
	nextReview time.Time

	// Other goroutines use only the rest.
	hostChanged atomic.Bool
	wakeup      chan struct{}
	requests    chan func()
	// stopped is nil until the goroutine starts, and closed when it has ended.
	stopped <-chan struct{}
	// published is tunnels, once each has a Snapshot. ticked is when the goroutine last did.
	published atomic.Pointer[[]*peer.Peer]
	ticked    atomic.Pointer[time.Time]
}

func newSupervisor(sys system.System, s *store.Store, log hclog.Logger, changed func()) *supervisor {
	v := &supervisor{log: log, system: sys, store: s, wakeup: make(chan struct{}, 1), requests: make(chan func())}
	v.pool = pool.New(pool.Options{System: sys, Log: log, Health: &v.health, Changed: changed})
	v.peers = peer.NewGroup(peer.Options{
		System: sys, Pool: v.pool, Health: &v.health, Log: log, Wake: v.wake, Changed: changed, HostChanged: v.noteHostChange,
	})
	v.published.Store(new([]*peer.Peer))
	v.ticked.Store(new(time.Now()))
	return v
}

func (v *supervisor) noteHostChange() {
	if !v.hostChanged.Swap(true) {
		v.wake()
	}
}

func (v *supervisor) wake() {
	select {
	case v.wakeup <- struct{}{}:
	default:
	}
}

// start runs the supervisor's goroutine until ctx ends.
func (v *supervisor) start(ctx context.Context, running *sync.WaitGroup) {
	v.stopped = ctx.Done()
	running.Go(func() { v.run(ctx) })
}

// do runs f on the goroutine that owns the tables, and waits for it. Once that has ended, it does nothing.
func (v *supervisor) do(f func()) {
	if v.stopped == nil {
		f()
		return
	}
	done := make(chan struct{})
	request := func() {
		defer close(done)
		f()
	}
	select {
	case v.requests <- request:
		<-done
	case <-v.stopped:
	}
}

func (v *supervisor) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case request := <-v.requests:
			request()
			v.peers.RefreshNames(ctx, time.Now())
		case <-v.wakeup:
		case <-timer.C:
		}
		if now := time.Now(); !now.Before(v.nextTick) {
			v.tick(ctx, now)
		}
		v.visit()
		timer.Reset(time.Until(v.nextVisit()))
	}
}

// tick follows what nothing announces. Healthy peers take no part in it, but for the rarer look at their queues.
func (v *supervisor) tick(ctx context.Context, now time.Time) {
	v.nextTick = now.Add(tickInterval)
	v.ticked.Store(&now)
	v.retryDue = true
	v.health.Expire(now)
	v.pool.Poll(now)
	v.peers.Tick(now)
	v.peers.RefreshNames(ctx, now)
	if now.Before(v.nextQueues) {
		return
	}
	reading := v.peers.ReadQueueDrops()
	interval := min(max(time.Duration(len(reading.ByName))*queueIntervalPerDevice, minQueueInterval), maxQueueInterval)
	v.nextQueues = reading.At.Add(interval - tickInterval/2)
	for _, p := range v.tunnels {
		p.WatchQueue(reading)
	}
}

// visit attends to the peers that have asked for it, and to those of a review if one is due.
func (v *supervisor) visit() {
	began := time.Now()
	if v.store.Offered.Load() {
		v.nextReview = began.Add(minRest) // A successor may be changing the devices, which must not be changed back.
		v.peers.Assess()
		return
	}
	reviewed := !began.Before(v.nextReview) && v.beginReview()
	v.peers.Apply()
	v.peers.Serve()
	cost := time.Since(began)
	v.peers.Assess()
	if reviewed {
		v.nextReview = time.Now().Add(min(max(10*cost, minRest), maxRest))
	}
}

// beginReview reports whether there is anyone to review.
func (v *supervisor) beginReview() bool {
	var due []*peer.Peer
	if v.hostChanged.Swap(false) {
		due = v.tunnels
	} else if v.retryDue {
		due = v.peers.Retrying()
	}
	v.retryDue = false
	v.peers.Review(due)
	return len(due) > 0
}

func (v *supervisor) nextVisit() time.Time {
	reviewWaits := v.hostChanged.Load() || v.retryDue || v.store.Offered.Load()
	if reviewWaits && v.nextReview.Before(v.nextTick) {
		return v.nextReview
	}
	return v.nextTick
}

// snapshots returns that of each tunnel, in the order of the Config. Any goroutine may call it.
func (v *supervisor) snapshots() []*peer.Snapshot {
	tunnels := *v.published.Load()
	list := make([]*peer.Snapshot, len(tunnels))
	for i, p := range tunnels {
		list[i] = p.Snapshot()
	}
	return list
}

// awaitIfStuck hangs with a supervisor that does, so that a watchdog which asks for the status notices.
func (v *supervisor) awaitIfStuck() {
	if time.Since(*v.ticked.Load()) > stuckAfter {
		v.do(func() {})
	}
}
