package path

import (
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// heard is what is known of the peer's requests. They show that its direction works, whatever becomes of ours.
type heard struct {
	count atomic.Uint64
	// latest is the time from origin to the latest.
	origin time.Time
	latest atomic.Int64
}

func (h *heard) note(now time.Time) {
	h.latest.Store(int64(now.Sub(h.origin)))
	h.count.Add(1)
}

// LastHeard returns when the latest request came from the peer, or the zero time.
func (p *Path) LastHeard() time.Time {
	h := &p.heard
	if h.count.Load() == 0 {
		return time.Time{}
	}
	return h.origin.Add(time.Duration(h.latest.Load()))
}

// HeardSince reports whether a request has come from the peer after a time.
func (p *Path) HeardSince(t time.Time) bool { return p.LastHeard().After(t) }

func (p *Path) countArrivals() probing.Arrivals {
	return probing.Arrivals{Data: p.meter.read().rxPackets, Requests: p.heard.count.Load()}
}
