package device

import (
	"encoding/binary"
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/packet"
)

// What Reader.Read returns in place of a packet, apart from ErrGone.
var (
	ErrEmpty     = errors.New("no packet is waiting")
	ErrMalformed = errors.New("the offload header does not match its packet")
)

const (
	// readSize holds the largest packet with its link header, and bytes to spare,
	// so that a read that fills it must have been cut short.
	readSize = maxIPLen + 257
	// arenaSize is small enough to stay in the cache.
	arenaSize = 3 * readSize
	// The virtio header is read to just before a cache line, where the packet starts.
	cacheLine = 64
)

// Reader holds one worker's buffers for reading. A batch goes:
//
//	for r.Reset(); r.HasRoom(); {
//		p, err := r.Read(d, queue)
//		...
//		for i := range p.Segments {
//			headers, payload := p.Segment(i)
//			...
//		}
//	}
type Reader struct {
	arena  []byte
	used   int
	packet Packet
}

// Packet is what the kernel sent to a device: one packet, or a train of TCP or
// UDP segments behind one set of headers. It is valid until the next Read.
type Packet struct {
	// Data is the whole. It stays valid until Reset.
	Data   []byte
	Layout packet.Layout
	// Segments is how many packets it makes, and Largest the size of the first.
	Segments, Largest int

	headers     headers
	segmentSize int    // of the payload; 0 if Data is a finished packet
	pseudoSum   uint64 // without the length
	scratch     []byte
}

// NewReader returns a Reader.
func NewReader() *Reader { return &Reader{arena: make([]byte, arenaSize)} }

// Reset starts a batch, and takes back the buffers of the last one.
func (r *Reader) Reset() { r.used = 0 }

// HasRoom reports whether Read may be called again before Reset.
func (r *Reader) HasRoom() bool { return r.used+cacheLine+readSize <= len(r.arena) }

// Read takes a packet from one of d's queues. The error is ErrEmpty,
// ErrMalformed for a packet that was dropped, or ErrGone.
func (r *Reader) Read(d *Device, queue int) (*Packet, error) {
	buffer := r.arena[r.used+cacheLine-virtioLen:][:virtioLen+readSize]
	n, errno := d.read(queue, buffer)
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return nil, ErrEmpty
	// EFAULT is what a read gives while the device is being deleted.
	case errno == unix.EBADFD || errno == unix.EFAULT:
		return nil, ErrGone
	case errno != 0 || n <= virtioLen || n >= len(buffer):
		return nil, ErrMalformed
	}
	r.used += (n + 2*cacheLine) &^ (cacheLine - 1)
	if !r.packet.load(*(*virtio)(unsafe.Pointer(&buffer[0])), buffer[virtioLen:n:n], d.tap) {
		return nil, ErrMalformed
	}
	return &r.packet, nil
}

func (d *Device) read(queue int, b []byte) (int, unix.Errno) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return 0, unix.EBADFD
	}
	// The queue never blocks, so the Go scheduler need not hear of the call.
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(d.queues[queue]), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	return int(n), errno
}

// load checks v against b, and finishes the checksum of a single packet.
func (p *Packet) load(v virtio, b []byte, ethernet bool) bool {
	p.Data, p.Layout = b, packet.Parse(b, ethernet)
	p.Segments, p.Largest, p.segmentSize = 1, len(b), 0
	if v.kind != kindPlain {
		return p.loadTrain(v)
	}
	if v.flags&needsChecksum != 0 {
		start, offset := int(v.checksumStart), int(v.checksumOffset)
		if start+offset+2 > len(b) {
			return false
		}
		finishChecksum(b[start:], offset, packet.Sum(b[start:], 0))
	}
	return true
}

func (p *Packet) loadTrain(v virtio) bool {
	b := p.Data
	h, ok := locate(b, p.Layout)
	if !ok || v.kind != h.gsoKind() || v.segmentSize == 0 || len(b)-h.Transport > maxIPLen {
		return false
	}
	if v.flags&needsChecksum == 0 {
		p.pseudoSum = h.pseudoSum(b, h.Transport)
	} else {
		if int(v.checksumStart) != h.Transport || int(v.checksumOffset) != h.checksumOffset() {
			return false
		}
		// The kernel's sum is right even behind a routing header. Take its length out.
		p.pseudoSum = uint64(get16(b, h.Transport+h.checksumOffset())) + uint64(^uint16(len(b)-h.Transport))
	}
	p.headers, p.segmentSize = h, int(v.segmentSize)
	p.Segments = max(1, (len(b)-h.payload+p.segmentSize-1)/p.segmentSize)
	p.Largest = min(len(b), h.payload+p.segmentSize)
	return p.Largest-h.Network <= maxIPLen
}

// Bytes is the size of all segments together.
func (p *Packet) Bytes() int { return len(p.Data) + (p.Segments-1)*p.headers.payload }

// Segment returns packet i, with its checksums finished, in two parts. headers
// may be empty, and is valid until the next call. payload is part of Data.
func (p *Packet) Segment(i int) (headers, payload []byte) {
	if p.segmentSize == 0 {
		return nil, p.Data
	}
	h := &p.headers
	payload = p.Data[h.payload+i*p.segmentSize:]
	payload = payload[:min(len(payload), p.segmentSize)]
	p.scratch = append(p.scratch[:0], p.Data[:h.payload]...)
	headers = p.scratch

	if h.Version == 4 {
		put16(headers, h.Network+ipv4ID, get16(headers, h.Network+ipv4ID)+uint16(i))
	}
	h.setEnd(headers, h.payload+len(payload))
	transport := headers[h.Transport:]
	if h.Protocol == packet.TCP {
		binary.BigEndian.PutUint32(transport[tcpSequence:], get32(transport, tcpSequence)+uint32(i*p.segmentSize))
		if i > 0 {
			transport[tcpFlags] &^= flagCWR
		}
		if i < p.Segments-1 {
			transport[tcpFlags] &^= flagFIN | flagPSH
		}
	}
	put16(transport, h.checksumOffset(), 0)
	sum := packet.Sum(transport, p.pseudoSum+uint64(len(transport)+len(payload)))
	finishChecksum(transport, h.checksumOffset(), packet.Sum(payload, sum))
	return headers, payload
}
