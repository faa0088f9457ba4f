package probing

import "time"

const (
	// A window starts at firstWindow bytes, or at dataWindow's worth of the data, which the path is known to take.
	firstWindow = 1500
	maxWindow   = 64 << 10
	dataWindow  = 25 * time.Millisecond

	// A round trip shows a queue if it is longer than the shortest by a half, and by queueDelay.
	queueDelay = 10 * time.Millisecond

	// One slow answer may have taken a long leg, so the window halves from the slowAnswers'th in a row. The queue
	// is the data's own once they weigh queuedWeight. Each weighs 1, or aloneWeight if its probe had none ahead of it.
	slowAnswers  = 3
	queuedWeight = 12
	aloneWeight  = 6

	// After a queue, the window grows by only one small probe each round trip for shrunkTime.
	shrunkTime = time.Minute
	// Probes may be meant to vanish, so a full window that nothing answers waits only for silentWait.
	// It then lets twice its size through in each such time, a probe at a time, which also suits a policer.
	silentWait = 50 * time.Millisecond
)

// window lets answers clock a burst, so that it goes no faster than the path carries it. The
// bytes in flight double each round trip, and halve when the round trip shows a queue.
type window struct {
	size float64
	// sent counts all bytes, and passed those up to the latest probe that was answered.
	sent, passed float64
	// lastSent is when a probe last entered the window, lastFitted when one
	// did so with room to spare, and shrunk when a queue last made it smaller.
	lastSent, lastFitted, shrunk time.Time
	// slow counts the answers in a row that showed a queue of our making. queueing weighs those that showed any.
	slow, queueing int
	// idleRTT is the longest recent round trip of a probe alone, so that jitter does not pass for a queue of ours.
	idleRTT time.Duration
}

// place is where a probe stood in the window.
type place struct {
	// growth is zero unless the window was half full: one that is not used proves nothing.
	growth, end float64
	alone       bool
}

// queued reports whether there is a queue that a smaller window does not drain.
func (w *window) queued() bool { return w.queueing >= queuedWeight }

// opens returns when a probe will fit.
func (w *window) opens(now time.Time, size, dataRate float64, rtt *RoundTrip) time.Time {
	wait := max(silentWait, rtt.Smoothed()+rtt.Spread())
	least := min(max(plainSize, dataRate*dataWindow.Seconds()), maxWindow)
	first := max(least, firstWindow)
	if now.Sub(w.shrunk) > shrunkTime {
		least = first
	}
	if idle := now.Sub(w.lastSent); idle > 2*wait {
		w.passed = w.sent
		if idle > wait+rtt.Timeout() {
			w.size = min(w.size, first)
		}
	}
	w.size = max(w.size, least)
	if w.fits(size) {
		return now
	}
	gap := time.Duration(float64(wait) * min(size/w.size/2, 1))
	return Latest(w.lastFitted.Add(wait), w.lastSent.Add(gap))
}

func (w *window) fits(size float64) bool { return w.sent == w.passed || w.sent-w.passed+size <= w.size }

// pass returns the place of a probe that the window does not hold back.
func (w *window) pass(size float64) place {
	return place{end: w.sent, alone: w.sent == w.passed && size <= countedSize}
}

func (w *window) add(now time.Time, size float64) place {
	p := w.pass(size)
	if w.fits(size) {
		w.lastFitted = now
	}
	w.sent += size
	w.lastSent = now
	p.end = w.sent
	if 2*(w.sent-w.passed) >= w.size {
		p.growth = size
	}
	return p
}

func (w *window) answered(now time.Time, p place, rtt, base time.Duration) {
	w.passed = max(w.passed, p.end)
	fast := fastLimit(base)
	if p.alone {
		w.queueing += aloneWeight
		w.idleRTT = min(max(rtt, w.idleRTT-w.idleRTT/32), 3*base)
	} else {
		w.queueing++
	}
	if rtt <= fast {
		w.queueing = 0
	}
	if rtt <= max(fast, w.idleRTT+queueDelay) {
		growth := p.growth
		if now.Sub(w.shrunk) <= shrunkTime {
			growth = plainSize * min(p.growth/max(w.size, 1), 1)
		}
		w.slow = 0
		w.size = min(w.size+growth, maxWindow)
		return
	}
	w.slow++
	if w.slow >= slowAnswers {
		w.size /= 2
		w.shrunk = now
	}
}

// fastLimit is the longest round trip that shows no queue.
func fastLimit(base time.Duration) time.Duration { return base + base/2 + queueDelay }

// Queued reports whether probes wait in a queue.
func (r *RoundTrip) Queued() bool { return r.smoothed > fastLimit(r.Base()) }
