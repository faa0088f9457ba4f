package loss

import (
	"math"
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
	Lost, LostBytes float64
	// Noise is the part of Lost that only makes up for an earlier fall, and so may be no loss at all.
	Noise    float64
	Duration time.Duration
}

// noiseMemory is how long it takes to forget most of a fall in the deficit.
const noiseMemory = 20 * time.Second

// Join returns the Interval that i and the one after it make together.
func (i Interval) Join(next Interval) Interval {
	return Interval{
		From:      i.From,
		To:        next.To,
		Bytes:     i.Bytes + next.Bytes,
		Dropped:   i.Dropped + next.Dropped,
		Lost:      i.Lost + next.Lost,
		LostBytes: i.LostBytes + next.LostBytes,
		Noise:     i.Noise + next.Noise,
		Duration:  i.Duration + next.Duration,
	}
}

// Unexplained counts the lost packets that are neither noise nor the peer's own drops.
func (i Interval) Unexplained() float64 { return i.Lost - i.Noise - float64(i.Dropped) }

// LostSize is the mean size of the lost packets, or of all if that is larger.
func (i Interval) LostSize() int {
	meanOfAll := float64(i.Bytes) / max(i.Sent(), 1)
	meanOfLost := min(i.LostBytes/max(i.Lost, 1), math.MaxUint16)
	return int(max(meanOfAll, meanOfLost))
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
	// fallen is how far the settled deficit is below its highest.
	fallen float64
	History
}

type point struct {
	at                   time.Time
	sent, bytes, dropped uint64
	deficit, byteDeficit float64
}

// Add takes a reading, and returns the interval that it settles, if any.
func (c *Counter) Add(now time.Time, r Reading) (Interval, bool) {
	last := c.last
	if r.Epoch != last.Epoch {
		*c = Counter{}
		last = r
	}
	if r.Sent < last.Sent {
		return Interval{}, false // A later reading has overtaken this one.
	}
	c.last = r
	latest := point{
		at:          now,
		sent:        r.Sent,
		bytes:       r.SentBytes,
		dropped:     r.Dropped,
		deficit:     c.points[2].deficit + missing(last, r),
		byteDeficit: float64(int64(r.SentBytes - r.ArrivedBytes)),
	}
	c.points = [3]point{c.points[1], c.points[2], latest}
	c.known = min(c.known+1, len(c.points)+1)
	if c.known < len(c.points) {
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
	from := c.settled
	to := c.points[1]
	to.deficit = deficits[1]
	if c.points[1].deficit == c.points[2].deficit {
		to = c.points[2] // Two readings agree, so the latest needs no third.
	}
	c.settled = to
	i := Interval{
		From:      from.sent,
		To:        to.sent,
		Bytes:     to.bytes - from.bytes,
		Dropped:   max(to.dropped, from.dropped) - from.dropped,
		Lost:      to.deficit - from.deficit,
		LostBytes: to.byteDeficit - from.byteDeficit,
		Duration:  to.at.Sub(from.at),
	}
	// A peer that is slow to answer counts packets sent after the request. The deficit falls, and rises again with no loss.
	c.fallen *= math.Exp(-i.Duration.Seconds() / noiseMemory.Seconds())
	i.Noise = min(max(i.Lost, 0), math.Round(c.fallen))
	c.fallen = max(c.fallen-i.Lost, 0)
	c.record(now, i, c.points[1].deficit-c.points[2].deficit)
	return i, i.To > i.From || i.Lost != 0
}

// missing counts the packets sent between two readings that did not arrive between them.
func missing(from, to Reading) float64 {
	sent := float64(to.Sent - from.Sent)
	bytes := float64(to.SentBytes - from.SentBytes)
	if to.Unsplit != from.Unsplit && bytes > 0 {
		return sent * (1 - float64(int64(to.ArrivedBytes-from.ArrivedBytes))/bytes)
	}
	return sent - float64(int64(to.Arrived-from.Arrived))
}

// Settled reports whether the fate of the first sent packets is known, so that no more readings are needed.
func (c *Counter) Settled(sent uint64) bool {
	return c.known >= len(c.points) && c.settled.sent == sent && c.points[1].deficit == c.points[2].deficit
}

// Doubtful reports whether the latest reading shows new loss that the next has yet to bear out.
func (c *Counter) Doubtful() bool {
	return c.known >= len(c.points) && c.points[2].deficit-c.settled.deficit >= c.fallen+0.5
}

// Arrived is the receiver's count in the latest reading.
func (c *Counter) Arrived() uint64 { return c.last.Arrived }
