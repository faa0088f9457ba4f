package loss

import (
	"math"
	"time"
)

const (
	// Threshold is the least share of loss that is examined, or warned of. TCP loses less to ordinary congestion.
	Threshold = 0.05

	// The share is that of the last window. With fewer than leastSample packets, a loss says too little.
	window      = 10 * time.Second
	leastSample = 5

	// Loss is lasting once lastingSeconds of data in a row have had it. So is loss that
	// comes and goes, if it takes recurringShare of the window.
	lastingSeconds = 3
	recurringShare = 0.08

	// Loss is counted in bins of about a second. A bin may be a little shorter, so that packets
	// a second apart fall into different bins although the times of readings jitter.
	shortestBin = 850 * time.Millisecond
)

// History is the loss of the last seconds.
type History struct {
	// seconds has those in which data was sent, newest first.
	seconds [window/shortestBin + 1]second
}

type second struct {
	began      time.Time
	sent, lost float64
	// noise is the most that the deficit fell from one reading to the next.
	noise float64
	// beyondNoise is the part of lost that does not make up for such a fall.
	beyondNoise float64
}

func (s second) lossy() bool { return min(s.lost, s.beyondNoise) >= max(1, Threshold*s.sent) }

func (h *History) record(now time.Time, i Interval, fall float64) {
	if i.To > i.From && now.Sub(h.seconds[0].began) >= shortestBin {
		copy(h.seconds[1:], h.seconds[:])
		h.seconds[0] = second{began: now}
	}
	s := &h.seconds[0]
	s.sent += i.Sent()
	s.lost += i.Lost
	s.noise = max(s.noise, fall)
	s.beyondNoise = s.beyondNoise + i.Lost - i.Noise
}

func (h *History) recent(now time.Time) []second {
	n := 0
	for n < len(h.seconds) && now.Sub(h.seconds[n].began) < window {
		n++
	}
	return h.seconds[:n]
}

// Share returns the share of recent data that was lost, from 0 to 1, to a thousandth.
// It is not known if a packet was lost among very few.
func (h *History) Share(now time.Time) (share float64, known bool) {
	share, lost := shareOf(h.recent(now))
	return share, lost == 0 || lost >= min(leastSample*share, lastingSeconds)
}

func shareOf(seconds []second) (share, lost float64) {
	var sent, noise float64
	for _, s := range seconds {
		sent += s.sent
		lost += s.lost
		noise = max(noise, s.noise)
	}
	// A lost packet stays lost, so a fall in the deficit shows how far packets in flight can mislead.
	if sent == 0 || lost <= noise {
		return 0, 0
	}
	return math.Round(1000*min(lost/sent, 1)) / 1000, lost
}

// Lasting returns the share being lost if the loss goes on, and otherwise 0.
func (h *History) Lasting(now time.Time) float64 {
	seconds := h.recent(now)
	// The newest second is not over, so it may lengthen a run of lossy ones but does not end it.
	run := 0
	runs := 0
	for i, s := range seconds {
		if s.lossy() && (i == 0 || !seconds[i-1].lossy()) {
			runs++
		}
		if i == run && (s.lossy() || i == 0) {
			run++
		}
	}
	if run > lastingSeconds || run == lastingSeconds && seconds[0].lossy() {
		share, _ := shareOf(seconds[:run])
		return share
	}
	// Under heavy loss the counts come seldom, so a run may be long with few seconds in it.
	long := run > 1 && seconds[0].lossy() && seconds[0].began.Sub(seconds[run-1].began) >= (lastingSeconds-1)*shortestBin
	recurring := runs > 1 || long
	if share, lost := shareOf(seconds); recurring && share >= recurringShare && lost >= lastingSeconds {
		return share
	}
	return 0
}

// Cured notes that the cause of the loss so far has been removed.
func (h *History) Cured() { *h = History{} }
