package probing

import "time"

// These keep a daemon that was held up from blaming the peer for answers that it has yet to read.
const (
	// A timer that is late by over tolerableDelay puts off any verdict of silence by as long again, up to longestExtension.
	tolerableDelay   = 15 * time.Millisecond
	longestExtension = 300 * time.Millisecond

	// One silence gets at most maxExtensions, so that a daemon that is always late still notices a dead path.
	maxExtensions = 8
)

// extension is the extra time that answers get because our own timer was late. Any answer ends it.
type extension struct {
	until time.Time
	count int
}

// NoteDelay takes the time by which the caller's timer was late.
func (p *Prober) NoteDelay(now time.Time, delay time.Duration) {
	if delay > tolerableDelay && p.extension.count < maxExtensions {
		p.extension.until = now.Add(min(delay, longestExtension))
		p.extension.count++
	}
}

// ExtendDeadline returns a deadline for an answer, put off if the caller has been late. The zero time stays as it is.
func (p *Prober) ExtendDeadline(deadline time.Time) time.Time {
	if deadline.IsZero() {
		return deadline
	}
	return Latest(deadline, p.extension.until)
}

// AwaitedSince returns when a keepalive or a count was first asked for after the last answer, or the zero time.
func (p *Prober) AwaitedSince() time.Time { return p.awaitedSince }

// shortestUnit keeps a short interval, which is for noticing failure, from making all else hasty and costly.
const shortestUnit = 100 * time.Millisecond

// Pace is the Interval, but at least shortestUnit. It times all probes other than keepalives.
func (p *Prober) Pace() time.Duration { return max(p.Interval, shortestUnit) }

// TimeUnit is the unit in which hold-down times are given: the Pace, but at most a second.
func (p *Prober) TimeUnit() time.Duration { return min(p.Pace(), time.Second) }
