package probing

import "time"

const (
	// firstTimeout applies until a round trip has been measured (RFC 6298 §2.1).
	firstTimeout = time.Second
	// schedulingDelay allows for a busy peer that is slow to be scheduled.
	schedulingDelay = 200 * time.Millisecond
	// minSpread is the least by which answers to one burst may trail each other.
	minSpread = 10 * time.Millisecond

	// The shortest round trip is remembered for one to two epochs. Loss suggests
	// a queue that never drains, so an epoch with loss is longer.
	cleanEpoch = 30 * time.Second
	lossyEpoch = 5 * time.Minute
)

// RoundTrip estimates a round-trip time and its variation, as in RFC 6298.
type RoundTrip struct {
	smoothed, variation time.Duration
	// shortest is of the epoch that began at epoch, and of the one before.
	shortest [2]time.Duration
	epoch    time.Time
	lossy    bool
}

func (r *RoundTrip) sample(now time.Time, d time.Duration) {
	switch age := now.Sub(r.epoch); {
	case !r.Known():
		*r = RoundTrip{smoothed: d, variation: d / 8, shortest: [2]time.Duration{d, d}, epoch: now}
		return
	case age > lossyEpoch || age > cleanEpoch && !r.lossy:
		r.shortest = [2]time.Duration{d, r.shortest[0]}
		r.epoch = now
		r.lossy = false
	}
	r.shortest[0] = min(r.shortest[0], d)
	r.variation += ((r.smoothed - d).Abs() - r.variation) / 4
	r.smoothed += (d - r.smoothed) / 8
}

// Known reports whether anything has been measured.
func (r *RoundTrip) Known() bool { return !r.epoch.IsZero() }

// Smoothed is the average round-trip time.
func (r *RoundTrip) Smoothed() time.Duration { return r.smoothed }

// Variation is the mean deviation from Smoothed.
func (r *RoundTrip) Variation() time.Duration { return r.variation }

// Base is the round-trip time with empty queues.
func (r *RoundTrip) Base() time.Duration { return min(r.shortest[0], r.shortest[1]) }

// Spread is how long to wait for the rest of a burst's answers before probing further.
func (r *RoundTrip) Spread() time.Duration { return minSpread + 4*r.variation }

// Grace is how long to wait for a straggler before acting on its absence.
func (r *RoundTrip) Grace() time.Duration { return schedulingDelay + 4*r.variation }

// Timeout is how long after it was sent a probe counts as lost.
func (r *RoundTrip) Timeout() time.Duration {
	if !r.Known() {
		return firstTimeout
	}
	return r.smoothed + r.Grace()
}
