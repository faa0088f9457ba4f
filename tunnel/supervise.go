package tunnel

import (
	"context"
	"time"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
)

const (
	pollInterval = time.Second
	// The devices' queues are watched less often, and less still with many, since a reading visits every device of the host.
	minQueueInterval, maxQueueInterval, queueIntervalPerDevice = 2 * time.Second, 5 * time.Second, 5 * time.Millisecond
	// Reconciling is followed by a rest of ten times its length, within these bounds,
	// so that a router's endless route changes cost little.
	minRest, maxRest = 20 * time.Millisecond, 2 * time.Second
)

// supervise follows the host and the paths, and changes devices to match.
func (e *Endpoint) supervise(ctx context.Context) {
	var reconciled time.Time
	var cost time.Duration
	var nextPoll, nextQueues time.Time
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		if !time.Now().Before(nextQueues) {
			reading := e.readQueueDrops()
			interval := min(max(time.Duration(len(reading.byName))*queueIntervalPerDevice, minQueueInterval), maxQueueInterval)
			nextQueues = reading.at.Add(interval - pollInterval/2)
			e.watchQueues(reading)
		}
		e.mu.Lock()
		now := time.Now()
		if !now.Before(nextPoll) {
			nextPoll = now.Add(pollInterval)
			e.watchForRefusedZeros(now)
			if e.retry {
				e.hostStale.Store(true)
			}
		}
		e.revisePairs(now)
		nextReconcile := reconciled.Add(e.rest(cost))
		if e.store.Offered.Load() {
			nextReconcile = now.Add(minRest)
		}
		if !now.Before(nextReconcile) && e.hostStale.Swap(false) {
			e.reconcile(e.system.View(), false)
			reconciled, cost = time.Now(), time.Since(now)
			nextReconcile = reconciled.Add(e.rest(cost))
			e.revisePairs(now)
		}
		e.steerGRO()
		e.updateConditions()
		e.resolveNames(ctx, now)
		if !time.Now().Before(e.record.due()) {
			e.writeRecord()
		}
		next := nextPoll
		if e.record.stale {
			next = probing.Earliest(next, e.record.due())
		}
		e.mu.Unlock()

		if e.hostStale.Load() && nextReconcile.Before(next) {
			next = nextReconcile
		}
		timer.Reset(time.Until(next))
		select {
		case <-ctx.Done():
			return
		case <-e.wakeup:
		case <-timer.C:
		}
	}
}

// rest is shorter when a peer waits for a path.
func (e *Endpoint) rest(cost time.Duration) time.Duration {
	if e.pairsChanged {
		return min(cost, maxRest)
	}
	return min(max(10*cost, minRest), maxRest)
}

func (e *Endpoint) revisePairs(now time.Time) {
	for _, t := range e.tunnels {
		if t.revisePairs(now) {
			e.pairsChanged = true
			e.hostChanged()
		}
	}
}

func (e *Endpoint) watchQueues(r queueDropReading) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, t := range e.tunnels {
		t.watchQueue(r.at, r)
	}
}

func (e *Endpoint) resolveNames(ctx context.Context, now time.Time) {
	works := map[*underlay.Name]bool{}
	for _, t := range e.tunnels {
		for _, p := range t.pairs {
			if p.name != nil {
				works[p.name] = works[p.name] || p.answered(now)
			}
		}
	}
	for name, ok := range works {
		name.Refresh(ctx, now, ok)
	}
}

// answered reports whether the peer is there, as far as can be known.
func (p *pair) answered(now time.Time) bool {
	if p.path != nil && p.path.Peer == path.PeerSilent {
		return !p.path.Stats().ICMP.Unreachable(now)
	}
	return p.up
}
