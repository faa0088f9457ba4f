// Package loss measures one direction of a path from the running counts at its two ends, as RFC 6374 does.
//
// A control message notes how many data packets were sent before it, and how many had arrived when
// it did. The difference, the deficit, is all the loss so far, give or take the packets that the message
// overtook or was overtaken by. The median of three readings removes most of those:
//
//	sent      100  200  300  400  500  600
//	arrived   100  193  300  370  440  510
//	deficit     0    7    0   30   60   90
//	settled          0    7   30   60
package loss

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/wire/message"
)

// Reading is both ends' running counts at one control message.
type Reading = message.Counts

// Interval is the data between two readings.
type Interval struct {
	// From and To are the sender's count at its start and end.
	From, To       uint64
	Bytes, Dropped uint64
	// Lost includes Dropped. It is negative if packets that seemed lost have turned up.
	Lost     float64
	Duration time.Duration
}

// Sent counts the Interval's packets.
func (i Interval) Sent() float64 { return float64(i.To - i.From) }

// Counter turns readings into intervals, and keeps the recent loss. The zero value is ready.
type Counter struct {
	last Reading
	// points has the latest readings, newest last; known of them are real.
	points  [3]point
	known   int
	settled point
	History
}

type point struct {
	at                   time.Time
	sent, bytes, dropped uint64
	deficit              float64
}

// Add takes a reading, and returns the interval that it settles, if any.
func (c *Counter) Add(now time.Time, r Reading) (Interval, bool) {
	last := c.last
	if r.Epoch != last.Epoch {
		*c, last = Counter{}, r
	}
	if r.Sent < last.Sent {
		return Interval{}, false // A later reading has overtaken this one.
	}
	c.last = r
	c.points = [3]point{c.points[1], c.points[2], {now, r.Sent, r.SentBytes, r.Dropped, c.points[2].deficit + missing(last, r)}}
	if c.known = min(c.known+1, len(c.points)+1); c.known < len(c.points) {
		return Interval{}, false
	}

	deficits := [...]float64{c.points[0].deficit, c.points[1].deficit, c.points[2].deficit}
	slices.Sort(deficits[:])
	if c.known == len(c.points) {
		// Counting starts here. The highest deficit so far errs toward no loss.
		c.settled = c.points[2]
		c.settled.deficit = deficits[2]
		c.seconds[0].began = now // The next interval may be empty, and must still count.
		return Interval{}, false
	}
	from, to := c.settled, c.points[1]
	if to.deficit = deficits[1]; c.points[1].deficit == c.points[2].deficit {
		to = c.points[2] // Two readings agree, so the latest needs no third.
	}
	c.settled = to
	i := Interval{
		From: from.sent, To: to.sent, Bytes: to.bytes - from.bytes, Dropped: max(to.dropped, from.dropped) - from.dropped,
		Lost: to.deficit - from.deficit, Duration: to.at.Sub(from.at),
	}
	c.record(now, i, c.points[1].deficit-c.points[2].deficit)
	return i, i.To > i.From || i.Lost != 0
}

// missing counts the packets sent between two readings that did not arrive between them.
func missing(from, to Reading) float64 {
	sent, bytes := float64(to.Sent-from.Sent), float64(to.SentBytes-from.SentBytes)
	if to.Unsplit != from.Unsplit && bytes > 0 {
		return sent * (1 - float64(int64(to.ArrivedBytes-from.ArrivedBytes))/bytes)
	}
	return sent - float64(int64(to.Arrived-from.Arrived))
}

// Settled reports whether the fate of the first sent packets is known, so that no more readings are needed.
func (c *Counter) Settled(sent uint64) bool {
	return c.known >= len(c.points) && c.settled.sent == sent && c.points[1].deficit == c.points[2].deficit
}
