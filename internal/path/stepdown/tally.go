package stepdown

import (
	"math"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
)

// tally adds up intervals of data.
type tally struct {
	sent, lost, dropped, bytes, lostBytes float64
	duration                              time.Duration
	// lossy counts the intervals that were over loss.Threshold.
	intervals, lossy int
	// trials and failures weigh sent and lost as independent events. A train of up to 64 segments
	// is lost whole, so an interval proves much less than its number of packets suggests.
	trials, failures float64
}

func isLossy(i loss.Interval) bool { return i.Lost >= max(0.5, loss.Threshold*i.Sent()) }

func (t *tally) add(i loss.Interval) {
	sent := i.Sent()
	t.sent += sent
	t.lost += i.Lost
	t.dropped += float64(i.Dropped)
	t.bytes += float64(i.Bytes)
	t.duration += i.Duration
	t.lostBytes += i.LostBytes
	if sent > 0 {
		t.intervals++
	}
	if isLossy(i) {
		t.lossy++
	}
	weigh := func(packets float64) float64 { return min(packets, 4+packets/32, 32) }
	span := max(sent, math.Abs(i.Lost), 1)
	t.trials += weigh(sent)
	t.failures += weigh(span) * i.Lost / span
}

func (t *tally) share() float64 { return min(max(t.lost, 0)/max(t.sent, 1), 1) }

func (t *tally) weighedFailures() float64 { return min(max(t.failures, 0), t.trials) }

func (t *tally) lostSize() int {
	return loss.Interval{To: uint64(t.sent), Bytes: uint64(t.bytes), Lost: t.lost, LostBytes: t.lostBytes}.LostSize()
}

// goodput is in packets a second.
func (t *tally) goodput() float64 {
	return (t.sent - t.lost) / max(t.duration, loss.CloseGap).Seconds()
}

// gStatistic measures how unlikely it is that two samples have one rate of failure. By chance
// it exceeds 20 once in 100,000 times, and 40 less than once in a billion.
func gStatistic(failures1, trials1, failures2, trials2 float64) float64 {
	logLikelihood := func(failures, trials float64) (sum float64) {
		for _, count := range []float64{failures, trials - failures} {
			if count > 0 {
				sum += count * math.Log(count/trials)
			}
		}
		return sum
	}
	return 2 * (logLikelihood(failures1, trials1) + logLikelihood(failures2, trials2) - logLikelihood(failures1+failures2, trials1+trials2))
}
