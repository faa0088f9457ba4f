package udpport

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	maxSlots = 64
	slotSize = 1 << 16
	// slotStride keeps the starts of the slots in different cache sets.
	slotStride = slotSize + 25*64
	// batchBytes is what one batch aims for, so that it stays in the cache.
	batchBytes = 256 << 10
)

// Datagram is a received UDP datagram.
type Datagram struct {
	// Source has no zone. Scope is the interface index if it is link-local.
	Source       netip.AddrPort
	Scope        uint32
	Label        uint32
	TrafficClass uint8
	// Zero says that the checksum field was zero.
	Zero bool
	// InnerSegment is set if the inner packet is a train of UDP datagrams, each
	// with this much payload, that a kernel sender on a virtual link never split.
	InnerSegment int
	Payload      []byte
}

// Receiver holds one worker's receive buffers. What its methods return may be
// changed in place, and is valid until the next call of either.
type Receiver struct {
	whole      func(payload []byte) bool
	memory     []byte
	slots      int
	messages   [maxSlots]mmsghdr
	envelopes  [maxSlots]envelope
	iovecs     [maxSlots]unix.Iovec
	datagrams  []Datagram
	icmpErrors []ICMPError
}

// NewReceiver returns a Receiver, which must be closed.
//
// The kernel reports a segment size both for datagrams that GRO has joined and
// for one datagram around an unsplit inner packet. whole tells them apart: it
// says whether the inner packet at the start of payload reaches to its end.
func NewReceiver(whole func(payload []byte) bool) (*Receiver, error) {
	// Outside the Go heap, pages that no datagram reaches cost nothing, and do
	// not raise the collector's target.
	memory, err := unix.Mmap(-1, 0, maxSlots*slotStride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("allocate receive buffers: %w", err)
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // fails where there are no huge pages
	r := &Receiver{whole: whole, memory: memory, slots: 1}
	for i := range r.messages {
		r.iovecs[i] = iovec(r.slot(i))
		r.messages[i].Iov = &r.iovecs[i]
		r.messages[i].SetIovlen(1)
	}
	r.rearm(maxSlots)
	return r, nil
}

// Close frees the buffers.
func (r *Receiver) Close() {
	_ = unix.Munmap(r.memory)
	r.memory = nil
}

func (r *Receiver) slot(i int) []byte { return r.memory[i*slotStride:][:slotSize:slotSize] }

// rearm restores the lengths that the kernel overwrote in the first n messages.
func (r *Receiver) rearm(n int) {
	for i := range n {
		r.envelopes[i].attachTo(&r.messages[i], len(r.envelopes[i].control))
	}
}

// Receive returns a batch of datagrams, which is empty if none is waiting.
func (r *Receiver) Receive(s *Socket) []Datagram {
	n, errno := transfer(unix.SYS_RECVMMSG, s.FD, r.messages[:r.slots], 0)
	for try := 1; errno != 0 && errno != unix.EAGAIN && try < staleErrorTries; try++ {
		n, errno = transfer(unix.SYS_RECVMMSG, s.FD, r.messages[:r.slots], 0)
	}
	r.datagrams = r.datagrams[:0]
	if n == 0 {
		return nil
	}
	bytes := 0
	for i := range n {
		r.unpack(i, s.zero)
		bytes += int(r.messages[i].length)
	}
	r.rearm(n)
	r.slots = min(2*r.slots, maxSlots, batchBytes/(bytes/n+1)+1)
	return r.datagrams
}

func (r *Receiver) unpack(i int, zero bool) {
	h := &r.messages[i]
	e := &r.envelopes[i]
	d := Datagram{Source: e.name.addrPort(), Scope: e.name.scope, Zero: zero}
	e.readFlowInfo(h, &d)
	rest := r.slot(i)[:h.length]
	size := len(rest)
	if value := e.find(h, unix.IPPROTO_UDP, unix.UDP_GRO, 4); value != nil {
		// GRO never joins datagrams that have no checksum.
		if segment := int(binary.NativeEndian.Uint32(value)); zero || r.whole(rest) {
			d.InnerSegment = segment
		} else if segment > 0 {
			size = segment
		}
	}
	for {
		size = min(size, len(rest))
		d.Payload = rest[:size:size]
		rest = rest[size:]
		r.datagrams = append(r.datagrams, d)
		if len(rest) == 0 {
			return
		}
	}
}
