package kernel

import (
	"maps"
	"time"

	"github.com/udptund/udptund/internal/host/underlay"
)

// A review is followed by a pause in proportion to its cost, so that neither a churning
// routing table nor many tunnels can make reviews a burden.
const (
	busyPauseFactor = 10
	idlePauseFactor = 1000
	// Some changes are not announced, such as a redirect, a router that stops answering, or XDP attached by a BPF link.
	minIdlePause = 2 * time.Second
	// A review may be slow because the host is busy, so only the number of tunnels can put the next far off.
	maxPausePerTunnel = 50 * time.Millisecond
	// Only tunnels that carry packets need to notice such a change soon. The others may wait this many times as long.
	idleTunnelFactor = 10
	// A link keeps its program for linger after the last route over it has gone, which may be back soon.
	linger       = 10 * time.Second
	pollInterval = 500 * time.Millisecond
)

// hear asks for a review. For a new IPsec policy it stops the programs, without waiting to learn what that covers.
func (d *Datapath) hear(change underlay.Change) {
	if change == underlay.NewIPsecPolicy {
		_ = d.objects.PoliciesAnnounced.Set(d.announced.Add(1)) // a write to mapped memory
	}
	d.reviewDue.raise()
}

func (d *Datapath) reviewWhenDue() {
	// reviewed is when the last review ended, and cost how long it took.
	reviewed := time.Now()
	var cost time.Duration
	idle := time.NewTimer(minIdlePause)
	defer idle.Stop()
	for {
		announced := false
		select {
		case <-d.done:
			return
		case <-d.placeDue:
			d.placeSome(func(h *Handle) bool { return h.unplaced.Load() })
			continue
		case <-d.reviewDue:
			announced = true
		case <-idle.C:
		}
		longest := d.longestPause()
		if announced || time.Since(reviewed) >= idleTunnelFactor*longest {
			cost = d.review()
			reviewed = time.Now()
		} else {
			d.placeSome(func(h *Handle) bool { return h.packets() != h.placedAfter })
		}
		select {
		case <-d.done:
			return
		case <-time.After(min(busyPauseFactor*cost, time.Second)):
		}
		idle.Reset(max(minIdlePause, min(idlePauseFactor*cost, longest)))
	}
}

func (d *Datapath) longestPause() time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	return time.Duration(len(d.handles)) * maxPausePerTunnel
}

// placeSome looks at the host afresh for the tunnels that need it, and leaves the others alone.
func (d *Datapath) placeSome(needed func(*Handle) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refreshHost()
	for _, h := range d.handles {
		if needed(h) {
			h.place()
		}
	}
}

// review looks at the host afresh and applies what it finds to every tunnel. It returns how long that took.
func (d *Datapath) review() time.Duration {
	start := time.Now()
	announced := d.announced.Load()

	d.mu.Lock()
	defer d.mu.Unlock()
	d.host = &host{}
	if len(d.handles) > 0 {
		d.refreshHost()
		// Another link may have taken the index of one that has gone, and a link may have changed its VRF.
		d.detachUnless(func(at ingress, l *ingressProgram) bool {
			now, _ := d.host.view.LinkAt(at.index)
			return l.Index() == at.index && ingressOf(now) == at
		})
		d.engine.repair(d.host.view)
	}
	for _, h := range d.handles {
		h.place()
	}
	_ = d.objects.PoliciesReviewed.Set(announced)
	if d.running { // Until then, the adopted links serve the predecessor's programs.
		d.detachUnless(func(_ ingress, l *ingressProgram) bool { return len(d.handles) > 0 && start.Sub(l.wanted) < linger })
	}
	return time.Since(start)
}

// poll follows what nothing announces: captures that open or close, and loss in the engine.
func (d *Datapath) poll() {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-d.done:
			return
		case <-ticker.C:
		}
		captures, _ := d.watcher.Captures() // without the af_packet_diag module, none is seen
		d.mu.Lock()
		d.auditEngine()
		if !maps.Equal(captures, d.captures) {
			d.captures = captures
			d.reviewDue.raise()
		}
		d.mu.Unlock()
	}
}
