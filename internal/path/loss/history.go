package loss

import (
	"math"
	"time"
)

const (
	// Threshold is the least share of loss that is examined, or warned of. TCP loses less to ordinary congestion.
	Threshold = 0.05
	// The share is that of the last window in which data was sent. It is forgotten after memory.
	window, memory = 10 * time.Second, time.Minute
	// Loss is lasting once lastingSeconds of data in a row have had it.
	lastingSeconds = 3
)

// History is the loss of the last seconds in which data was sent.
type History struct {
	// seconds has the newest first.
	seconds [window / time.Second]second
	// lossy counts the finished seconds in a row that were over the Threshold.
	lossy int
}

type second struct {
	began      time.Time
	sent, lost float64
	// noise is the most that the deficit fell from one reading to the next.
	noise float64
}

func (s second) lossy() bool { return s.lost >= max(1, Threshold*s.sent) }

func (h *History) record(now time.Time, i Interval, fall float64) {
	// Packets a second apart must not share a second, although readings jitter.
	if age := now.Sub(h.seconds[0].began); i.To > i.From && age >= time.Second*9/10 {
		if h.lossy++; !h.seconds[0].lossy() || age > memory {
			h.lossy = 0
		}
		copy(h.seconds[1:], h.seconds[:])
		h.seconds[0] = second{began: now}
	}
	h.seconds[0].sent += i.Sent()
	h.seconds[0].lost += i.Lost
	h.seconds[0].noise = max(h.seconds[0].noise, fall)
}

// Share returns the share of recent data that was lost, from 0 to 1, to a thousandth.
func (h *History) Share(now time.Time) float64 { return h.share(now, len(h.seconds)) }

func (h *History) share(now time.Time, seconds int) float64 {
	var sent, lost, noise float64
	for _, s := range h.seconds[:seconds] {
		if now.Sub(s.began) <= memory && h.seconds[0].began.Sub(s.began) < window {
			sent, lost, noise = sent+s.sent, lost+s.lost, max(noise, s.noise)
		}
	}
	// A lost packet stays lost, so a fall in the deficit shows how far packets in flight can mislead.
	if sent == 0 || lost <= noise {
		return 0
	}
	return math.Round(1000*min(lost/sent, 1)) / 1000
}

// Lasting returns the share being lost if that has been over the Threshold for some seconds, and otherwise 0.
func (h *History) Lasting(now time.Time) float64 {
	if h.lossy < lastingSeconds && (h.lossy < lastingSeconds-1 || !h.seconds[0].lossy()) {
		return 0
	}
	return h.share(now, min(h.lossy+1, len(h.seconds)))
}

// Cured notes that the cause of the loss so far has been removed.
func (h *History) Cured() { *h = History{} }
