package udpport

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	fragmentHeaderSize = 8
	fragmentPayload    = packet.MinMTU - packet.IPv6Len - fragmentHeaderSize
	maxUDPSize         = 1<<16 - 1
)

// fragmenter sends fragments of our own making.
//
// The kernel fragments only what exceeds the route's MTU, whatever IPV6_MTU
// says. Where the path is narrower and sends no Packet Too Big, it would send
// the datagram whole, to be lost. So the kernel fragments only when we cannot:
// without CAP_NET_RAW, or where IPsec is in use, since a policy that names UDP
// would not cover our fragments.
type fragmenter struct {
	socket     Socket // raw
	ipsecInUse func() bool
}

// newFragmenter returns nil if a raw socket cannot be had.
func newFragmenter(p *Port, o Options) *fragmenter {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_FRAGMENT)
	if err != nil {
		return nil
	}
	err = errors.Join(
		attach(fd, unix.SO_ATTACH_FILTER, []unix.SockFilter{{Code: returnK, K: 0}}), // it only sends
		setOptions(fd,
			option{unix.IPPROTO_IPV6, unix.IPV6_AUTOFLOWLABEL, 0},
			option{unix.IPPROTO_IPV6, ipv6FlowInfoSend, 1}),
		o.bind(fd, 0))
	if err != nil {
		_ = unix.Close(fd)
		return nil
	}
	setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	return &fragmenter{socket: Socket{FD: fd, port: p}, ipsecInUse: o.IPsecInUse}
}

func (f *fragmenter) usable() bool { return f != nil && !f.ipsecInUse() }

func (f *fragmenter) close() {
	if f != nil {
		_ = unix.Close(f.socket.FD)
	}
}

// fragment sends a datagram in fragments at once, or reports that it did not.
// Nothing may be queued, for it borrows the buffer and the first message.
func (s *Sender) fragment(p *Port, to Destination, header, inner, payload []byte) bool {
	// The buffer holds the fragment header, and then the datagram.
	whole := s.buffer[:fragmentHeaderSize+udpHeaderSize]
	clear(whole)
	whole = append(whole, header...)
	whole = append(whole, inner...)
	whole = append(whole, payload...)
	own := whole[:fragmentHeaderSize]
	datagram := whole[fragmentHeaderSize:]
	if len(datagram) > maxUDPSize {
		return false
	}
	to.Zero = false
	fillUDPHeader(datagram, p.local, &to)

	h := &s.messages[0]
	parts := s.iovecs[:2]
	h.Iov = &parts[0]
	h.SetIovlen(len(parts))
	to.Port = 0 // a raw socket has none
	s.envelopes[0].address(h, &to, p.leases.ForFlow(to.Label))
	own[0] = unix.IPPROTO_UDP
	binary.BigEndian.PutUint32(own[4:], rand.Uint32()) // unpredictable, as RFC 7739 asks

	return p.use(func() error {
		for offset := 0; offset < len(datagram); offset += fragmentPayload {
			end := min(offset+fragmentPayload, len(datagram))
			binary.BigEndian.PutUint16(own[2:], uint16(offset|flag(end < len(datagram))))
			parts[0] = iovec(own)
			parts[1] = iovec(datagram[offset:end])
			if _, errno := p.fragmenter.socket.send(s.messages[:1], true); errno != 0 {
				return errno
			}
		}
		return nil
	}) == nil
}

// fillUDPHeader fills in a header that is all zeros.
func fillUDPHeader(datagram []byte, from netip.AddrPort, to *Destination) {
	binary.BigEndian.PutUint16(datagram[0:], from.Port())
	binary.BigEndian.PutUint16(datagram[2:], to.Port)
	binary.BigEndian.PutUint16(datagram[4:], uint16(len(datagram)))
	if to.Zero {
		return
	}
	source := from.Addr().As16()
	destination := to.Addr.As16()
	sum := packet.Sum(source[:], packet.Sum(destination[:], uint64(packet.UDP+len(datagram))))
	checksum := ^packet.Fold(packet.Sum(datagram, sum))
	if checksum == 0 {
		checksum = 0xffff
	}
	binary.BigEndian.PutUint16(datagram[6:], checksum)
}
