// Package limit is a token bucket that takes no lock, so that workers can share one per packet.
package limit

import (
	"sync/atomic"
	"time"
)

// Rate is a sustained rate, and the burst allowed above it.
type Rate struct{ PerSecond, Burst int }

// Bucket is full as a zero value.
type Bucket struct {
	// full is when the bucket will be full again, in nanoseconds from epoch (the GCRA of ITU-T I.371).
	full atomic.Int64
}

// epoch carries the monotonic part of the clock.
var epoch = time.Now().Add(-time.Hour)

// Allow takes a token if there is one.
func (b *Bucket) Allow(now time.Time, r Rate) bool {
	at := int64(now.Sub(epoch))
	cost := max(int64(time.Second)/int64(r.PerSecond), 1)
	for {
		full := b.full.Load()
		next := at + cost
		if full != 0 { // A simulated clock may run before epoch.
			next = max(full, at) + cost
		}
		if next-at > cost*int64(r.Burst) {
			return false
		}
		if b.full.CompareAndSwap(full, next) {
			return true
		}
	}
}
