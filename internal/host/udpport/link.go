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
// takes it out of its reuseport group for good. So each gets a bound twin, which only sends.
func (p *Port) SetLink(index int) error {
	if index == p.link || p.local.Addr().IsLinkLocalUnicast() {
		return nil
	}
	twins := make([]int, 0, len(p.sockets))
	for i := 0; index != 0 && i < len(p.sockets); i++ {
		fd, err := p.openTwin(p.sockets[i], index)
		if err != nil {
			for _, fd := range twins {
				_ = unix.Close(fd)
			}
			return err
		}
		twins = append(twins, fd)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, s := range p.sockets {
		s.closeTwin()
		if index != 0 {
			s.twin = twins[i]
		}
	}
	p.link = index
	if p.fragmenter == nil {
		return nil
	}
	return setOptions(p.fragmenter.socket.FD, option{unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, cmp.Or(index, p.vrf)})
}

// openTwin takes its steps in an order that never lets the twin catch a datagram. It joins the
// group last, where nothing is steered. It is connected to a port that sends nothing before it leaves the group.
func (p *Port) openTwin(s *Socket, link int) (fd int, err error) {
	const discardPort = 9
	fd, err = newSocket()
	if err != nil {
		return 0, err
	}
	setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	err = setOptions(fd, option{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1})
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

// sendFD is the descriptor that sends for s. The port must be in use.
func (s *Socket) sendFD() int { return cmp.Or(s.twin, s.FD) }

func (s *Socket) closeTwin() {
	if s.twin != 0 {
		_ = unix.Close(s.twin)
		s.twin = 0
	}
}
