package udpport

import (
	"cmp"
	"errors"

	"golang.org/x/sys/unix"
)

// SetLink has the port send by one link only, or with 0 by any again. It still receives from all.
// In a VRF, that takes CAP_NET_RAW.
//
// Linux holds a packet with a source address to a link only if its socket is bound to that. Binding a socket
// takes it out of its reuseport group for good. So each gets a second, bound socket, which only sends.
func (p *Port) SetLink(index int) error {
	if index == p.link || p.local.Addr().IsLinkLocalUnicast() {
		return nil
	}
	linkFDs := make([]int, 0, len(p.sockets))
	for i := 0; index != 0 && i < len(p.sockets); i++ {
		fd, err := p.openLinkSocket(p.sockets[i], index)
		if err != nil {
			for _, fd := range linkFDs {
				_ = unix.Close(fd)
			}
			return err
		}
		linkFDs = append(linkFDs, fd)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, s := range p.sockets {
		s.closeLinkSocket()
		if index != 0 {
			s.linkFD = linkFDs[i]
		}
	}
	p.link = index
	if p.fragmenter == nil {
		return nil
	}
	return setOptions(p.fragmenter.socket.FD, option{unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, cmp.Or(index, p.vrf)})
}

// openLinkSocket takes its steps in an order that never lets the new socket catch a datagram. It joins the
// group last, where nothing is steered. It is connected to a port that sends nothing before it leaves the group.
func (p *Port) openLinkSocket(s *Socket, link int) (fd int, err error) {
	const discardPort = 9
	fd, err = newSocket()
	if err != nil {
		return 0, err
	}
	setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	err = errors.Join(matchOwner(fd, s.FD), setOptions(fd, option{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1}))
	for _, o := range []option{
		{level: unix.IPPROTO_IPV6, name: unix.IPV6_MTU_DISCOVER},
		{level: unix.IPPROTO_UDP, name: unix.UDP_NO_CHECK6_TX},
	} {
		var unread error
		o.value, unread = unix.GetsockoptInt(s.FD, o.level, o.name)
		err = errors.Join(err, unread, setOptions(fd, o))
	}
	if s == p.sockets[0] {
		err = errors.Join(err, letKernelFragment(fd))
	}
	err = cmp.Or(err,
		Options{Local: p.local, VRF: p.vrf}.bind(fd, p.local.Port()),
		unix.Connect(fd, &unix.SockaddrInet6{Addr: p.local.Addr().As16(), Port: discardPort}),
		setOptions(fd, option{unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, link}))
	if err != nil {
		_ = unix.Close(fd)
	}
	return fd, err
}

// sendFD is the descriptor that sends for s. The caller must be inside Port.use.
func (s *Socket) sendFD() int { return cmp.Or(s.linkFD, s.FD) }

func (s *Socket) closeLinkSocket() {
	if s.linkFD != 0 {
		_ = unix.Close(s.linkFD)
		s.linkFD = 0
	}
}
