package udpport

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	maxRuns = 128
	// sendBytes holds three of a device's largest packets, and stays in the cache.
	sendBytes = 224 << 10
	// A run is sent as one message with UDP GSO. With its outer and link
	// headers it must stay under 64 KiB, or the kernel splits it in software.
	maxRunBytes    = 65400
	maxRunSegments = 64
	// sendWaitMillis is how long one flush waits for room in a send buffer.
	sendWaitMillis = 2
)

// Sender batches one worker's datagrams, and sends them in order.
//
// It copies them end to end. That costs less than it saves: the kernel takes
// twice as long to gather a run from a header and a payload for each datagram.
type Sender struct {
	queue int

	socket    *Socket // of everything queued
	buffer    []byte
	runs      []run
	messages  [maxRuns]mmsghdr
	envelopes [maxRuns]envelope
	iovecs    [maxRuns]unix.Iovec

	waited bool
	result Result
}

// run is consecutive datagrams to one destination, of one size but for the last.
type run struct {
	to          Destination
	start       int // in buffer
	count, size int
	bytes       int
}

// Result is what became of the datagrams added since the last Flush.
type Result struct {
	// Failed counts those not sent, and Err is the latest cause.
	Failed int
	Err    error
	// OffloadErr is set if UDP GSO failed, and the datagrams passed without it.
	OffloadErr error
}

// NewSender returns a Sender for the worker of a queue.
func NewSender(queue int) *Sender {
	return &Sender{queue: queue, buffer: make([]byte, 0, sendBytes), runs: make([]run, 0, maxRuns)}
}

// Add queues a copy of the datagram header+inner+payload.
func (s *Sender) Add(p *Port, to *Destination, header, inner, payload []byte) {
	size := len(header) + len(inner) + len(payload)
	if to.Fragment && packet.IPv6Len+udpHeaderSize+size > packet.MinMTU && p.fragmenter.usable() {
		s.drain()
		if s.fragment(p, *to, header, inner, payload) {
			return
		}
	}
	socket := p.socketFor(s.queue, to)
	if socket != s.socket || len(s.runs) == maxRuns || len(s.buffer)+size > sendBytes {
		s.drain()
		s.socket = socket
	}
	s.buffer = append(s.buffer, header...)
	s.buffer = append(s.buffer, inner...)
	s.buffer = append(s.buffer, payload...)

	allowsGSO := !to.Zero && !to.Fragment && !to.Unsegmented
	if n := len(s.runs); n > 0 && allowsGSO && p.segment.Load() {
		if r := &s.runs[n-1]; r.accepts(size) && r.to == *to {
			r.count++
			r.bytes += size
			return
		}
	}
	s.runs = append(s.runs, run{to: *to, start: len(s.buffer) - size, count: 1, size: size, bytes: size})
}

func (r *run) accepts(size int) bool {
	if size <= 0 || size > r.size {
		return false
	}
	if r.bytes != r.count*r.size { // A shorter datagram has ended the run.
		return false
	}
	return r.count < maxRunSegments && r.bytes+size <= maxRunBytes
}

// Flush sends what is queued.
func (s *Sender) Flush() Result {
	s.drain()
	result := s.result
	s.result = Result{}
	s.waited = false
	s.socket = nil
	return result
}

func (s *Sender) drain() {
	if len(s.runs) == 0 {
		return
	}
	if err := s.socket.port.use(s.sendRuns); err != nil {
		for _, r := range s.runs {
			s.fail(r.count, err)
		}
	}
	s.runs = s.runs[:0]
	s.buffer = s.buffer[:0]
}

func (s *Sender) sendRuns() error {
	for i := range s.runs {
		s.prepare(i, &s.runs[i])
	}
	for i := 0; i < len(s.runs); {
		n, errno := s.send(s.messages[i:len(s.runs)])
		if errno != 0 {
			s.retryWithoutGSO(i, errno)
			n = 1
		}
		i += n
	}
	return nil
}

// prepare makes message i carry r.
func (s *Sender) prepare(i int, r *run) {
	h := &s.messages[i]
	e := &s.envelopes[i]
	s.iovecs[i] = iovec(s.buffer[r.start:][:r.bytes])
	h.Iov = &s.iovecs[i]
	h.SetIovlen(1)
	e.address(h, &r.to, s.socket.port.leases.ForFlow(r.to.Label))
	if r.count > 1 {
		binary.NativeEndian.PutUint16(e.extend(h, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 2), uint16(r.size))
	}
}

func (s *Sender) send(messages []mmsghdr) (int, unix.Errno) {
	n, errno := s.socket.send(messages, true)
	if errno != unix.EAGAIN || s.waited {
		return n, errno
	}
	s.waited = true
	fds := [1]unix.PollFd{{Fd: int32(s.socket.sendFD()), Events: unix.POLLOUT}}
	_, _ = unix.Poll(fds[:], sendWaitMillis) // the next send tells whether it helped
	return s.socket.send(messages, true)
}

// retryWithoutGSO deals with run i, which failed. If segmentation may be the cause,
// each datagram gets a try of its own.
func (s *Sender) retryWithoutGSO(i int, cause unix.Errno) {
	r := &s.runs[i]
	mayBeGSO := cause == unix.EIO || cause == unix.EINVAL || cause == unix.EMSGSIZE
	if r.count == 1 || !mayBeGSO {
		s.fail(r.count, cause)
		return
	}
	for k := range r.count {
		s.prepare(i, &run{to: r.to, start: r.start + k*r.size, count: 1, bytes: min(r.size, r.bytes-k*r.size)})
		_, errno := s.send(s.messages[i : i+1])
		switch {
		case errno != 0:
			s.fail(1, errno)
		// EMSGSIZE proves nothing against GSO: a forged Packet Too Big can cause it.
		case k == 0 && cause != unix.EMSGSIZE:
			s.result.OffloadErr = cause
		}
	}
}

func (s *Sender) fail(count int, err error) {
	s.result.Failed += count
	s.result.Err = err
}
