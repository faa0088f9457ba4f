package socket

import (
	"sync/atomic"
	"time"
)

// gsoRetry is how long UDP GSO stays off toward a peer after it has failed.
const gsoRetry = 30 * time.Second

// gso is the state of UDP segmentation toward one peer. It can fail for one route alone, as under IPsec.
type gso struct{ suspended, reported atomic.Bool }

// suspend turns segmentation off for a while, and reports whether it has failed for the first time.
func (g *gso) suspend(retry time.Duration) (first bool) {
	if !g.suspended.Swap(true) {
		time.AfterFunc(retry, func() { g.suspended.Store(false) })
	}
	return !g.reported.Swap(true)
}
