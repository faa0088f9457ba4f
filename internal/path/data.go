package path

import (
	"sync"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
)

// Loss is the loss of one direction's data.
type Loss struct {
	// Share is that of the last seconds with data, from 0 to 1. Lasting is 0 unless the loss goes on.
	Share, Lasting float64
	// Known is false while data may be flowing and the counts that would measure it do not come.
	Known bool
}

func lossAt(now time.Time, h *loss.History, counted bool) Loss {
	share, known := h.Share(now)
	return Loss{share, h.Lasting(now), known && counted}
}

// inboundLoss is measured from the counts in the peer's requests.
type inboundLoss struct {
	mu      sync.Mutex
	counter loss.Counter
	// uncountedSince is when data arrived after the latest counts. It is unset if none has.
	uncountedSince time.Time
}

// add takes the counts of an answer, with the epoch of its request.
func (l *inboundLoss) add(now time.Time, epoch uint64, r loss.Reading) {
	r.Epoch = epoch
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counter.Add(now, r)
	l.uncountedSince = time.Time{}
}

func (l *inboundLoss) arrived(now time.Time, packets uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.uncountedSince.IsZero() && packets > l.counter.Arrived() {
		l.uncountedSince = now
	}
}

func (l *inboundLoss) at(now time.Time) Loss {
	l.mu.Lock()
	defer l.mu.Unlock()
	return lossAt(now, &l.counter.History, l.uncountedSince.IsZero() || now.Sub(l.uncountedSince) < loss.UnknownAfter)
}

// PeerMTU is what decides the MTU of the peer's devices. Path is 0 if the peer does not say.
type PeerMTU struct {
	Path   int
	CRCAll bool
	// Narrowest says that Path allows for all of the peer's paths, so that what it has said on a dead one need not be remembered.
	Narrowest bool
}
