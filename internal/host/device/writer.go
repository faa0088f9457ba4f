package device

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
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
	// whole and packet serve a write whose offload the Writer must do itself.
	whole  []byte
	packet Packet
}

// Origin is what the caller knows about how a packet arrived.
type Origin struct {
	// Unchecked is the peer's PartialChecksumTracker if nothing has vouched for the packet's
	// bytes, and nil if an outer checksum or a CRC has.
	Unchecked *PartialChecksumTracker
	// Segment is the payload size of each datagram of an unsplit UDP train, if known.
	Segment int
}

// Add queues packet b, whose layout is l, and returns how many segments it
// stands for. The Writer owns b, and may change it, until Flush.
func (w *Writer) Add(d *Device, b []byte, l packet.Layout, from Origin) (segments int) {
	var h headers
	located := h.locate(b, &l)
	wellFormed := located && h.consistent(b)
	joinable := wellFormed && h.joinable(b, d)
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
	next.located = located
	next.open = joinable
	if wellFormed && next.trustUnfinished(from) {
		next.leaveToKernel(from.Segment)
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
		if lost := w.flush(next); lost > 0 {
			next.device.writeFailures.Add(uint64(lost))
		}
		next.device = nil
	}
	w.count = 0
}

// flush returns how many segments the kernel did not take.
func (w *Writer) flush(next *write) (lost int) {
	d := next.device
	parts := next.seal()
	kind := next.virtio.writeOffload()
	if d.offloads.hasFailed(kind) {
		return w.writePlain(next)
	}
	errno := d.write(parts)
	switch {
	case errno == 0:
		return 0
	case kind == 0 || errno == unix.EIO || errno == unix.EBADFD: // the device is down, or gone
		return next.segments
	}
	// The offload is at fault if the same packets pass without it. A peer's overlong train proves nothing.
	lost = w.writePlain(next)
	if lost == 0 && next.segments <= maxSegments {
		d.suspend(kind, errno)
	}
	return lost
}

// writePlain segments and checksums a sealed write, and writes each packet by itself.
func (w *Writer) writePlain(next *write) (lost int) {
	w.whole = w.whole[:0]
	for _, part := range next.parts[1:] {
		w.whole = append(w.whole, unsafe.Slice(part.Base, part.Len)...)
	}
	if !w.packet.load(next.virtio, w.whole, next.device.tap) {
		return next.segments
	}
	next.virtio = virtio{}
	for i := range w.packet.Segments {
		headers, payload := w.packet.Segment(i)
		next.parts = next.parts[:1]
		next.append(headers)
		next.append(payload)
		if next.device.write(next.parts) != 0 {
			lost++
		}
	}
	return lost
}

func (d *Device) write(parts []unix.Iovec) unix.Errno {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return unix.EBADFD
	}
	_, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(d.keeper), uintptr(unsafe.Pointer(&parts[0])), uintptr(len(parts)))
	return errno
}
