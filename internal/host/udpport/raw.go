package udpport

import (
	"cmp"
	"errors"
	"net/netip"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	defaultHopLimit = 64
	// Datagrams for neighbours that do not answer wait in the send buffer, and must leave room for the others.
	rawBuffer = 16 << 20
)

// Raw sends datagrams from any address and port of the host, and owns no port. It ignores the MTU of a route.
// It is safe for concurrent use.
type Raw struct {
	// mu is held for writing only to close fd.
	mu sync.RWMutex
	fd int
}

// Source is where a datagram of a Raw comes from.
type Source struct {
	netip.AddrPort
	// VRF is the index of the address's VRF, or 0.
	VRF int
}

// OpenRaw returns a Raw, which must be closed.
func OpenRaw() (*Raw, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if errors.Is(err, os.ErrPermission) {
		return nil, errors.New("an overlay needs CAP_NET_RAW, to send its probes")
	}
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	err = errors.Join(
		attach(fd, unix.SO_ATTACH_FILTER, []unix.SockFilter{{Code: returnK, K: 0}}), // it only sends
		setOptions(fd, option{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE}))
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, rawBuffer)
	return &Raw{fd: fd}, nil
}

// rawMessage is what the system call of a Raw reads.
type rawMessage struct {
	controlMessage
	packet []byte
}

var rawMessages = sync.Pool{New: func() any { return new(rawMessage) }}

// Send sends one datagram at once. The error is unix.EMSGSIZE if it does not fit the outgoing link.
func (r *Raw) Send(from Source, to Destination, payload []byte) error {
	m := rawMessages.Get().(*rawMessage)
	defer rawMessages.Put(m)
	m.packet = appendDatagram(m.packet[:0], from.AddrPort, &to, payload)
	return r.send(m, from, to.Addr, packet.UDP)
}

func (r *Raw) send(m *rawMessage, from Source, to netip.Addr, protocol uint16) error {
	h := &m.header[0]
	m.data = iovec(m.packet)
	h.Iov = &m.data
	h.SetIovlen(1)
	// These are for the route's lookup. On a raw socket, the port names the protocol.
	m.address(h, &Destination{Addr: to, Port: protocol}, 0)
	info := m.extend(h, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
	*(*unix.Inet6Pktinfo)(unsafe.Pointer(&info[0])) = unix.Inet6Pktinfo{Addr: from.Addr().As16(), Ifindex: uint32(from.VRF)}

	r.mu.RLock()
	defer r.mu.RUnlock()
	if _, errno := transfer(unix.SYS_SENDMMSG, r.fd, m.header[:], 0); errno != 0 {
		return errno
	}
	return nil
}

// appendDatagram appends a whole IPv6 packet.
func appendDatagram(b []byte, from netip.AddrPort, to *Destination, payload []byte) []byte {
	b = packet.Header{
		Source: from.Addr(), Destination: to.Addr, TrafficClass: to.TrafficClass, Label: to.Label,
		Protocol: packet.UDP, HopLimit: cmp.Or(to.HopLimit, defaultHopLimit),
	}.Append(b, udpHeaderSize+len(payload))
	start := len(b)
	b = append(b, make([]byte, udpHeaderSize)...)
	b = append(b, payload...)
	fillUDPHeader(b[start:], from, to)
	return b
}

// Close makes later sends fail. r may be nil.
func (r *Raw) Close() {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = unix.Close(r.fd)
	r.fd = -1
}
