package device

import (
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/wire/packet"
)

// A kernel leaves checksums and segmentation to hardware. Over virtual links
// its packets meet none, and arrive with just the pseudo-header's sum in the
// checksum field, perhaps far over the MTU. We leave the work to this host's
// kernel in turn, which takes the payload on trust.
//
// One damaged packet in 65,536 looks the same, and must not be trusted.

const (
	// finishedEnough is how many ordinary packets show that a peer finishes its checksums.
	finishedEnough = 64
	// unfinishedMemory is how long one unfinished packet vouches for the next.
	unfinishedMemory = 10 * time.Minute
)

// PartialChecksumTracker learns whether a peer's zero-checksum datagrams hold unfinished
// packets. The zero value is ready, and safe for concurrent use.
type PartialChecksumTracker struct {
	finished       atomic.Int32
	lastUnfinished atomic.Int64 // Unix seconds
}

func (h *PartialChecksumTracker) noteFinished() {
	if h.finished.Load() < finishedEnough {
		h.finished.Add(1)
	}
}

// noteUnfinished reports whether such a packet is to be expected.
func (h *PartialChecksumTracker) noteUnfinished(now time.Time) bool {
	last := h.lastUnfinished.Load()
	if last != now.Unix() {
		h.lastUnfinished.Store(now.Unix())
	}
	return h.finished.Load() < finishedEnough || now.Sub(time.Unix(last, 0)) < unfinishedMemory
}

// trustUnfinished reports whether w's packet is unfinished, and not damaged.
func (w *write) trustUnfinished(from Origin) bool {
	b := w.first
	if get16(b, w.Transport+w.checksumOffset()) != packet.Fold(w.pseudoSum(b, len(b))) {
		if from.Unchecked != nil {
			from.Unchecked.noteFinished()
		}
		return false
	}
	if from.Unchecked == nil {
		return true
	}
	// No real link carries a train. A small packet's checksum may be right by chance.
	if from.Segment > 0 || len(b)-w.Network > int(w.device.mtu.Load()) {
		from.Unchecked.noteUnfinished(time.Now())
		return true
	}
	if w.intact(b) {
		return false
	}
	return from.Unchecked.noteUnfinished(time.Now())
}

// leaveToKernel passes on the work that the sender left undone. A UDP train cannot
// be told from one large datagram, so segmentSize must say.
func (w *write) leaveToKernel(segmentSize int) {
	w.leaveChecksum()
	if w.Protocol == packet.TCP {
		segmentSize = int(w.device.mtu.Load()) - (w.payload - w.Network)
	}
	if payload := w.size - w.payload; 0 < segmentSize && segmentSize < payload {
		w.leaveSegmentation(segmentSize)
		w.segments = (payload + segmentSize - 1) / segmentSize
	}
}
