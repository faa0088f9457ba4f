package udpport

import (
	"errors"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// A path's requests and answers are of any size up to its MTU.
	divertedSlots = 8
	// divertedBuffer holds a few seconds of the messages of a large overlay.
	divertedBuffer = 8 << 20
)

// Diverted is a socket that an eBPF program hands the datagrams of other ports to.
// It is bound to the loopback address, so nothing else reaches it from outside.
type Diverted struct {
	FD   int
	file *os.File
	zero bool
}

// OpenDiverted returns a socket for the datagrams with a zero checksum, or one for the others.
func OpenDiverted(zero bool) (*Diverted, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	err = errors.Join(
		setOptions(fd,
			option{unix.IPPROTO_IP, unix.IP_FREEBIND, 1}, // The loopback link may be down.
			option{unix.IPPROTO_IPV6, ipv6FlowInfo, 1},
			option{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
			option{unix.IPPROTO_IPV6, unix.IPV6_RECVORIGDSTADDR, 1},
			option{unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_RX, flag(zero)}),
		unix.Bind(fd, &unix.SockaddrInet6{Addr: netip.IPv6Loopback().As16()}))
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, divertedBuffer)
	return &Diverted{FD: fd, file: os.NewFile(uintptr(fd), "diverted"), zero: zero}, nil
}

// Read passes on each datagram, with where it was sent to and the link that it came by, until Close.
func (s *Diverted) Read(pass func(to netip.AddrPort, link int, d *Datagram)) {
	conn, err := s.file.SyscallConn()
	if err != nil {
		return
	}
	var messages [divertedSlots]mmsghdr
	var envelopes [divertedSlots]envelope
	var iovecs [divertedSlots]unix.Iovec
	memory := make([]byte, divertedSlots*slotSize)
	for i := range messages {
		iovecs[i] = iovec(memory[i*slotSize:][:slotSize])
		messages[i].Iov = &iovecs[i]
		messages[i].SetIovlen(1)
	}
	var count int
	receive := func(fd uintptr) (done bool) {
		for i := range messages {
			envelopes[i].attachTo(&messages[i], len(envelopes[i].control))
		}
		var errno unix.Errno
		count, errno = transfer(unix.SYS_RECVMMSG, int(fd), messages[:], 0)
		return errno != unix.EAGAIN
	}
	var d Datagram
	for conn.Read(receive) == nil {
		for i := range count {
			h := &messages[i]
			e := &envelopes[i]
			d = Datagram{Source: e.name.addrPort(), Zero: s.zero, Payload: memory[i*slotSize:][:h.length]}
			e.readFlowInfo(h, &d)
			if to, link, found := e.destination(h); found {
				pass(to, link, &d)
			}
		}
	}
}

func (e *envelope) destination(h *mmsghdr) (to netip.AddrPort, link int, found bool) {
	address := e.find(h, unix.IPPROTO_IPV6, unix.IPV6_ORIGDSTADDR, unix.SizeofSockaddrInet6)
	info := e.find(h, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
	if address == nil || info == nil {
		return to, 0, false
	}
	to = (*sockaddr)(unsafe.Pointer(&address[0])).addrPort()
	return to, int((*unix.Inet6Pktinfo)(unsafe.Pointer(&info[0])).Ifindex), true
}

// Close ends Read.
func (s *Diverted) Close() { _ = s.file.Close() }
