package udpport

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ICMPError is an ICMPv6 error that quotes a datagram from the port's address and
// UDP port. Nothing else about it has been checked.
type ICMPError struct {
	Type, Code uint8
	// Info is the MTU of a Packet Too Big, or the pointer of a Parameter Problem.
	Info   uint32
	Router netip.Addr

	// Destination, Label and Payload are those of the quoted datagram.
	// Scope is the interface index if Destination is link-local.
	Destination netip.AddrPort
	Scope       uint32
	Label       uint32
	Payload     []byte
}

// extendedError is the value of an IPV6_RECVERR control message.
type extendedError struct {
	unix.SockExtendedErr
	offender sockaddr
}

// ICMPErrors returns a batch from the socket's error queue. Call it whenever the
// socket polls as failed, which it does until the queue is empty.
func (r *Receiver) ICMPErrors(s *Socket) []ICMPError {
	n, errno := transfer(unix.SYS_RECVMMSG, s.FD, r.messages[:], unix.MSG_ERRQUEUE)
	if errno == unix.EAGAIN {
		// An error can be pending with nothing queued; it too must be collected.
		_, _ = unix.GetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_ERROR)
	}
	r.icmpErrors = r.icmpErrors[:0]
	for i := range n {
		h := &r.messages[i]
		e := &r.envelopes[i]
		value := e.find(h, unix.IPPROTO_IPV6, unix.IPV6_RECVERR, int(unsafe.Sizeof(extendedError{})))
		if value == nil {
			continue
		}
		// Errors of local origin were returned by the send that caused them.
		if cause := (*extendedError)(unsafe.Pointer(&value[0])); cause.Origin == unix.SO_EE_ORIGIN_ICMP6 {
			r.icmpErrors = append(r.icmpErrors, ICMPError{
				Type: cause.Type, Code: cause.Code, Info: cause.Info, Router: cause.offender.addrPort().Addr(),
				Destination: e.name.addrPort(), Scope: e.name.scope, Label: e.name.label(),
				Payload: r.slot(i)[:h.length],
			})
		}
	}
	r.rearm(n)
	return r.icmpErrors
}
