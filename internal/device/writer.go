package device

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/packet"
)

const (
	maxWrites = 64
	// lookBack is how many interleaved flows can be coalesced at once.
	lookBack = 8
)

// Writer batches one worker's packets for devices. It joins consecutive TCP
// segments or UDP datagrams of a flow, so that the kernel handles them as one,
// and never reorders a flow. The zero value is ready.
type Writer struct {
	writes [maxWrites]write
	count  int
}

// Origin is what the caller knows about how a packet arrived.
type Origin struct {
	// Unchecked is the peer's Habit if nothing has vouched for the packet's
	// bytes, and nil if an outer checksum or a CRC has.
	Unchecked *Habit
	// Segment is the payload size of each datagram of an unsplit UDP train, if known.
	Segment int
}

// Add queues packet b, whose layout is l, and returns how many segments it
// stands for. The Writer owns b, and may change it, until Flush.
func (w *Writer) Add(d *Device, b []byte, l packet.Layout, from Origin) (segments int) {
	var h headers
	located := h.locate(b, &l)
	sound := located && h.consistent(b)
	joinable := sound && h.joinable(b, d)
	if joinable {
		if last := w.latest(d, b, &h); last != nil && last.join(b) {
			return 1
		}
	}

	if w.count == maxWrites {
		w.Flush()
	}
	next := &w.writes[w.count]
	w.count++
	next.start(d, b, h)
	next.located, next.open = located, joinable
	if sound && next.trustUnfinished(from) {
		next.handOver(from.Segment)
		next.open = false
	}
	return next.segments
}

// latest finds the most recent write of b's flow.
func (w *Writer) latest(d *Device, b []byte, h *headers) *write {
	for i := w.count - 1; i >= max(0, w.count-lookBack); i-- {
		switch other := &w.writes[i]; {
		case other.device != d:
		case !other.located:
			return nil // it may be a fragment of this flow
		case other.sameFlow(b, h):
			if other.Network != h.Network || other.Transport != h.Transport || other.payload != h.payload {
				return nil
			}
			return other
		}
	}
	return nil
}

// Flush writes what is queued. Each device counts its own failures.
func (w *Writer) Flush() {
	for i := range w.count {
		next := &w.writes[i]
		if !next.device.write(next.seal()) {
			next.device.writeFailures.Add(uint64(next.segments))
		}
		next.device = nil
	}
	w.count = 0
}

func (d *Device) write(parts []unix.Iovec) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return false
	}
	_, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(d.keeper), uintptr(unsafe.Pointer(&parts[0])), uintptr(len(parts)))
	return errno == 0
}
