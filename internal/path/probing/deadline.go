package probing

import "time"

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

// SlotLength is the time between the instants at which idle paths wake, with the default keepalive interval.
const SlotLength = 125 * time.Millisecond

// SlotStart rounds a deadline down to a multiple of length on the clock, so that many paths wake together.
// A path that wakes alone costs several times as much. Unlike Time.Truncate, it keeps the monotonic reading.
func SlotStart(t time.Time, length time.Duration) time.Time {
	return t.Add(-(time.Duration(t.UnixNano())%length + length) % length)
}

// Backoff is a wait that doubles each time that it starts. The zero value has never started.
type Backoff struct {
	// Wait is the length of the latest wait, which is over at Ends.
	Wait time.Duration
	Ends time.Time
}

// Start begins the next wait, which lasts at least first and at most longest.
func (b *Backoff) Start(now time.Time, first, longest time.Duration) {
	b.Wait = min(max(2*b.Wait, first), longest)
	b.Ends = now.Add(b.Wait)
}

// ResetIfCalm makes the next wait a first one again, if the last has been over for a calm time.
func (b *Backoff) ResetIfCalm(now time.Time, calm time.Duration) {
	if now.Sub(b.Ends) > calm {
		b.Wait = 0
	}
}

// Waiting reports whether a wait is under way.
func (b *Backoff) Waiting(now time.Time) bool { return now.Before(b.Ends) }
