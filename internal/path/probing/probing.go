// Package probing holds what keepalive and pathprobe share: the timing of
// answers, and the drawing of nonces and flows.
package probing

import (
	"math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	// firstTimeout applies until a round trip has been measured (RFC 6298 §2.1).
	firstTimeout = time.Second
	// stall allows for a busy peer that is slow to be scheduled.
	stall = 200 * time.Millisecond
	// minSpread is the least by which answers to one burst may trail each other.
	minSpread = 10 * time.Millisecond
)

// RoundTrip estimates a round-trip time and its variation, as in RFC 6298.
type RoundTrip struct {
	smoothed, variation time.Duration
	known               bool
}

// Sample adds one measurement.
func (r *RoundTrip) Sample(d time.Duration) {
	d = max(d, 0)
	if !r.known {
		*r = RoundTrip{smoothed: d, variation: d / 8, known: true}
		return
	}
	r.variation += ((r.smoothed - d).Abs() - r.variation) / 4
	r.smoothed += (d - r.smoothed) / 8
}

// Known reports whether anything has been measured.
func (r *RoundTrip) Known() bool { return r.known }

// Smoothed is the average round-trip time.
func (r *RoundTrip) Smoothed() time.Duration { return r.smoothed }

// Spread is how long to wait for the rest of a burst's answers before probing further.
func (r *RoundTrip) Spread() time.Duration { return minSpread + 4*r.variation }

// Grace is how long to wait for a straggler before acting on its absence.
func (r *RoundTrip) Grace() time.Duration { return stall + 4*r.variation }

// Timeout is how long after it was sent a probe counts as lost.
func (r *RoundTrip) Timeout() time.Duration {
	if !r.known {
		return firstTimeout
	}
	return r.smoothed + r.Grace()
}

// Rand draws the random parts of probes.
type Rand struct{ *rand.Rand }

// NewRand draws from source, or from the runtime's ChaCha8 generator if it is nil.
func NewRand(source rand.Source) Rand {
	if source == nil {
		source = runtimeSource{}
	}
	return Rand{rand.New(source)}
}

type runtimeSource struct{}

func (runtimeSource) Uint64() uint64 { return rand.Uint64() }

// Flow returns entropy whose low 20 bits, the flow label, are not zero.
func (r Rand) Flow() uint32 {
	for {
		if flow := r.Uint32(); flow&packet.LabelMask != 0 {
			return flow
		}
	}
}

// Bool is true half of the time.
func (r Rand) Bool() bool { return r.Uint64()&1 == 0 }

// Jitter shortens a period by up to a quarter, so that paths do not fall into step.
func (r Rand) Jitter(period time.Duration) time.Duration {
	return period - time.Duration(r.Int64N(int64(period/4)+1))
}

// Earliest returns the earlier of two deadlines. The zero time is no deadline.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// Latest returns the later of two times.
func Latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Due reports whether a deadline is set and has come.
func Due(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

// Rise is the growth of a cumulative counter. One that went back has restarted from zero.
func Rise(before, after uint64) uint64 {
	if after < before {
		return after
	}
	return after - before
}
