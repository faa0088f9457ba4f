package udpport

import (
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Destination says where and how a datagram is sent.
type Destination struct {
	// Addr has no zone. Scope is the interface index if it is link-local.
	Addr  netip.Addr
	Scope uint32
	Label uint32
	Mark  uint32
	Port  uint16

	TrafficClass uint8
	// HopLimit, if zero, is the route's.
	HopLimit uint8
	// Zero omits the checksum.
	Zero bool
	// Fragment makes a Sender use fragments of 1280 bytes, and a checksum whatever Zero says.
	Fragment bool
	// Unsegmented keeps a Sender from using UDP GSO.
	Unsegmented bool
}

// controlMessage is what the system call of SendControl reads.
type controlMessage struct {
	header [1]mmsghdr
	data   unix.Iovec
	envelope
}

// A controlMessage points into itself, so the compiler would put each new one on the heap.
var controlMessages = sync.Pool{New: func() any { return new(controlMessage) }}

// SendControl sends one datagram at once, apart from the data's queues. It
// returns the label that it used, which differs from to.Label only while the
// kernel demands leases. The error is unix.EMSGSIZE if the datagram does not
// fit the outgoing interface.
func (p *Port) SendControl(to Destination, payload []byte) (label uint32, err error) {
	m := controlMessages.Get().(*controlMessage)
	defer controlMessages.Put(m)
	m.data = iovec(payload)
	m.header[0].Iov = &m.data
	m.header[0].SetIovlen(1)
	m.address(&m.header[0], &to, p.leases.ForControl(to.Label))
	err = p.use(func() error {
		if _, errno := p.socketFor(ControlQueue, &to).send(m.header[:], false); errno != 0 {
			return errno
		}
		return nil
	})
	return m.name.label(), err
}

// staleErrorTries bounds the repeats of a call that an ICMPv6 error may have
// failed: each one fails the socket's next call, whatever that is about.
const staleErrorTries = 8

func mayBeStale(errno unix.Errno) bool {
	switch errno {
	case unix.ECONNREFUSED, unix.EHOSTUNREACH, unix.ENETUNREACH, unix.EACCES, unix.EMSGSIZE, unix.EPROTO:
		return true
	default:
		return false
	}
}

// send sends at least the first message, or says why not.
func (s *Socket) send(messages []mmsghdr, flow bool) (int, unix.Errno) {
	for try := 1; ; try++ {
		n, errno := transfer(unix.SYS_SENDMMSG, s.sendFD(), messages, 0)
		name := (*sockaddr)(unsafe.Pointer(messages[0].Name))
		switch {
		case errno == 0 || try == staleErrorTries:
			return n, errno
		case errno == unix.EINVAL && s.needsLease(*name):
			name.setLabel(s.port.leases.Acquire(s.sendFD(), name.label(), flow))
		case !mayBeStale(errno):
			return 0, errno
		}
	}
}

// needsLease tells a refused label from the other causes of EINVAL.
func (s *Socket) needsLease(to sockaddr) bool {
	if to.label() == 0 || s.dryRun(&to) != unix.EINVAL {
		return false
	}
	to.setLabel(0)
	return s.dryRun(&to) != unix.EINVAL
}

// dryRun goes through the checks of a send, but sends nothing.
func (s *Socket) dryRun(to *sockaddr) unix.Errno {
	const msgProbe = 0x10
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.sendFD()), 0, 0, msgProbe,
		uintptr(unsafe.Pointer(to)), unix.SizeofSockaddrInet6)
	return errno
}
