package device

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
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
	// The virtio header is read to just before a cache line, where the packet starts.
	cacheLine = 64
)

// Reader holds one worker's buffer for reading.
type Reader struct {
	buffer []byte
	packet Packet
}

// Packet is what the kernel sent to a device: one packet, or a train of TCP or
// UDP segments behind one set of headers. It is valid until the next Read.
type Packet struct {
	// Data is the whole.
	Data   []byte
	Layout packet.Layout
	// Segments is how many packets it makes, and Largest the size of the first.
	Segments, Largest int

	headers     headers
	segmentSize int // of the payload; 0 if Data is a finished packet
	// template holds the headers of the latest segment. The sums cover the
	// fields that all segments share.
	template            []byte
	ipSum, transportSum uint64
}

// NewReader returns a Reader.
func NewReader() *Reader {
	return &Reader{buffer: make([]byte, cacheLine+readSize)[cacheLine-virtioLen:]}
}

// Read takes a packet from one of d's queues. The error is ErrEmpty,
// ErrMalformed for a packet that was dropped, or ErrGone.
func (r *Reader) Read(d *Device, queue int) (*Packet, error) {
	buffer := r.buffer
	n, errno := d.read(queue, buffer)
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return nil, ErrEmpty
	// EFAULT is what a read gives while the device is being deleted.
	case errno == unix.EBADFD || errno == unix.EFAULT:
		return nil, ErrGone
	// The kernel has dropped a train for which it has no header.
	case errno == unix.EINVAL:
		d.suspend(readTCP|readUDP, errno)
		return nil, ErrMalformed
	case errno != 0 || n <= virtioLen:
		return nil, ErrMalformed
	}
	v := *(*virtio)(unsafe.Pointer(&buffer[0]))
	truncated := n >= len(buffer)
	if truncated || !r.packet.load(v, buffer[virtioLen:n:n], d.tap) {
		d.suspend(v.readOffload(), errUnusableHeader)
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
	p.Data = b
	p.Layout = packet.Parse(b, ethernet)
	p.Segments = 1
	p.Largest = len(b)
	p.segmentSize = 0
	if v.kind != kindPlain {
		return p.loadTrain(v)
	}
	if v.flags&needsChecksum != 0 {
		start := int(v.checksumStart)
		offset := int(v.checksumOffset)
		if start+offset+2 > len(b) {
			return false
		}
		finishChecksum(b[start:], offset, packet.Sum(b[start:], 0))
	}
	return true
}

func (p *Packet) loadTrain(v virtio) bool {
	b := p.Data
	var h headers
	if !h.locate(b, &p.Layout) {
		return false
	}
	if v.kind != h.gsoKind() || v.segmentSize == 0 || len(b)-h.Transport > maxIPLen {
		return false
	}
	var pseudoSum uint64 // without the length
	switch {
	case v.flags&needsChecksum == 0:
		pseudoSum = h.pseudoSum(b, h.Transport)
	case int(v.checksumStart) != h.Transport || int(v.checksumOffset) != h.checksumOffset():
		return false
	default:
		// The kernel's sum is right even behind a routing header. Take its length out.
		pseudoSum = uint64(get16(b, h.Transport+h.checksumOffset())) + uint64(^uint16(len(b)-h.Transport))
	}
	p.headers = h
	p.segmentSize = int(v.segmentSize)
	p.Segments = max(1, (len(b)-h.payload+p.segmentSize-1)/p.segmentSize)
	p.Largest = min(len(b), h.payload+p.segmentSize)
	p.makeTemplate(pseudoSum)
	return p.Largest-h.Network <= maxIPLen
}

// makeTemplate copies the headers, and sums them without the fields that Segment fills in.
func (p *Packet) makeTemplate(pseudoSum uint64) {
	h := &p.headers
	p.template = append(p.template[:0], p.Data[:h.payload]...)
	ip := p.template[h.Network:h.Transport]
	transport := p.template[h.Transport:]
	if h.Version == 4 {
		put16(ip, ipv4Length, 0)
		put16(ip, ipv4ID, 0)
		put16(ip, ipv4Checksum, 0)
		p.ipSum = packet.Sum(ip, 0)
	}
	if h.Protocol == packet.TCP {
		put32(transport, tcpSequence, 0)
		transport[tcpFlags] = 0
	} else {
		put16(transport, udpLength, 0)
	}
	put16(transport, h.checksumOffset(), 0)
	p.transportSum = packet.Sum(transport, pseudoSum)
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
	ip := p.template[h.Network:]
	transport := p.template[h.Transport:]

	if length := uint16(len(ip) + len(payload)); h.Version == 4 {
		id := get16(p.Data, h.Network+ipv4ID) + uint16(i)
		put16(ip, ipv4Length, length)
		put16(ip, ipv4ID, id)
		put16(ip, ipv4Checksum, ^packet.Fold(p.ipSum+uint64(length)+uint64(id)))
	} else {
		put16(ip, ipv6Length, length-packet.IPv6Len)
	}

	length := uint64(len(transport) + len(payload))
	sum := p.transportSum + length
	if h.Protocol == packet.TCP {
		sequence := get32(p.Data, h.Transport+tcpSequence) + uint32(i*p.segmentSize)
		flags := p.Data[h.Transport+tcpFlags]
		if i > 0 {
			flags &^= flagCWR
		}
		if i < p.Segments-1 {
			flags &^= flagFIN | flagPSH
		}
		put32(transport, tcpSequence, sequence)
		transport[tcpFlags] = flags
		sum += uint64(sequence) + uint64(flags)
	} else {
		put16(transport, udpLength, uint16(length))
		sum += length
	}
	finishChecksum(transport, h.checksumOffset(), packet.Sum(payload, sum))
	return p.template, payload
}
