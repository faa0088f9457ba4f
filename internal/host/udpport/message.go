package udpport

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

// mmsghdr is the element of sendmmsg and recvmmsg.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// transfer calls sendmmsg or recvmmsg. The sockets never block, so the Go
// scheduler need not hear of the call.
func transfer(call uintptr, fd int, messages []mmsghdr, flags uintptr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd),
		uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// sockaddr is struct sockaddr_in6.
type sockaddr struct {
	family   uint16
	port     [2]byte
	flowInfo [4]byte
	addr     [16]byte
	scope    uint32
}

func (a *sockaddr) addrPort() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(a.addr), binary.BigEndian.Uint16(a.port[:]))
}

func (a *sockaddr) label() uint32 { return binary.BigEndian.Uint32(a.flowInfo[:]) & packet.LabelMask }
func (a *sockaddr) setLabel(label uint32) {
	binary.BigEndian.PutUint32(a.flowInfo[:], label&packet.LabelMask)
}

// envelope holds what a message header points to, apart from the data.
type envelope struct {
	_       [0]uintptr // aligns control
	control [128]byte
	name    sockaddr
}

// attachTo points h at the envelope, with size bytes of control messages.
func (e *envelope) attachTo(h *mmsghdr, size int) {
	h.Name = (*byte)(unsafe.Pointer(&e.name))
	h.Namelen = unix.SizeofSockaddrInet6
	h.Control = &e.control[0]
	h.SetControllen(size)
}

// address fills the envelope for sending, and attaches it to h.
func (e *envelope) address(h *mmsghdr, to *Destination, label uint32) {
	e.name = sockaddr{family: unix.AF_INET6, addr: to.Addr.As16(), scope: to.Scope}
	binary.BigEndian.PutUint16(e.name.port[:], to.Port)
	e.name.setLabel(label)
	e.attachTo(h, 0)
	if to.TrafficClass != 0 {
		binary.NativeEndian.PutUint32(e.extend(h, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, 4), uint32(to.TrafficClass))
	}
	if to.HopLimit != 0 {
		binary.NativeEndian.PutUint32(e.extend(h, unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT, 4), uint32(to.HopLimit))
	}
	if to.Mark != 0 {
		binary.NativeEndian.PutUint32(e.extend(h, unix.SOL_SOCKET, unix.SO_MARK, 4), to.Mark)
	}
}

// extend appends a control message, and returns the place for its value.
func (e *envelope) extend(h *mmsghdr, level, kind int32, size int) []byte {
	at := int(h.Controllen)
	header := (*unix.Cmsghdr)(unsafe.Pointer(&e.control[at]))
	header.Level = level
	header.Type = kind
	header.SetLen(unix.CmsgLen(size))
	h.SetControllen(at + unix.CmsgSpace(size))
	return e.control[at+unix.CmsgLen(0):][:size]
}

// find returns the value of a received control message, if it has at least size bytes.
func (e *envelope) find(h *mmsghdr, level, kind int32, size int) []byte {
	for rest := e.control[:h.Controllen]; len(rest) >= unix.SizeofCmsghdr; {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&rest[0]))
		length := int(header.Len) - unix.CmsgLen(0)
		if length < 0 || int(header.Len) > len(rest) {
			break
		}
		if header.Level == level && header.Type == kind && length >= size {
			return rest[unix.CmsgLen(0):header.Len]
		}
		rest = rest[min(unix.CmsgSpace(length), len(rest)):]
	}
	return nil
}

func (e *envelope) readFlowInfo(h *mmsghdr, d *Datagram) {
	if value := e.find(h, unix.IPPROTO_IPV6, ipv6FlowInfo, 4); value != nil {
		info := binary.BigEndian.Uint32(value)
		d.Label = info & packet.LabelMask
		d.TrafficClass = uint8(info >> 20)
	}
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}
