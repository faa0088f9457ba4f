package udpport

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

// A socket's name holds its place in the group, times groupLimit, plus the size of the group.
const groupLimit = 128

func (p *Port) keepSockets() {
	for i, s := range p.sockets {
		s.name = p.store.Keep(store.Socket.With(i*groupLimit+len(p.sockets)), s.FD)
	}
}

// Inherited is a port whose sockets another daemon opened. They still belong to the Store.
type Inherited struct {
	Local netip.AddrPort
	// Scope and VRF are as in Options.
	Scope, VRF int
	items      []store.Item
}

// Inspect finds the whole ports among inherited sockets, and calls unusable for each other item.
func Inspect(items []store.Item, unusable func(store.Item, error)) (ports []*Inherited) {
	type binding struct {
		local netip.AddrPort
		link  int
	}
	groups := map[binding][]store.Item{}
	for _, it := range items {
		local, link, err := boundTo(it.FDs[0])
		if err == nil {
			err = checkOwner(it.FDs[0])
		}
		if err != nil {
			unusable(it, err)
		} else {
			groups[binding{local, link}] = append(groups[binding{local, link}], it)
		}
	}
	for at, group := range groups {
		slices.SortFunc(group, func(a, b store.Item) int { return a.Detail() - b.Detail() })
		const smallest = 5 // with one queue
		whole := len(group) >= smallest && len(group)%2 == 1
		for i, it := range group {
			if len(it.FDs) != 1 || it.Detail() != i*groupLimit+len(group) {
				whole = false
			}
		}
		switch {
		case !whole:
			for _, it := range group {
				unusable(it, errors.New("some of its port's sockets are missing"))
			}
		case at.local.Addr().IsLinkLocalUnicast():
			ports = append(ports, &Inherited{Local: at.local, Scope: at.link, items: group})
		default:
			ports = append(ports, &Inherited{Local: at.local, VRF: at.link, items: group})
		}
	}
	return ports
}

func boundTo(fd int) (local netip.AddrPort, link int, err error) {
	protocol, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL)
	name, _ := unix.Getsockname(fd)
	bound, isIPv6 := name.(*unix.SockaddrInet6)
	if protocol != unix.IPPROTO_UDP || !isIPv6 || bound.Port == 0 {
		return local, 0, errors.New("it is not a bound IPv6 UDP socket")
	}
	link, _ = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX)
	return netip.AddrPortFrom(netip.AddrFrom16(bound.Addr), uint16(bound.Port)), link, unix.SetNonblock(fd, true)
}

// Adopt takes the port over with its settings, its queues and what waits in them. kernelLabel is the one that it had, or 0.
func (in *Inherited) Adopt(o Options, kernelLabel uint32) *Port {
	o.Queues = (len(in.items) - 3) / 2
	p := newPort(o)
	p.kernelLabel.Store(kernelLabel)
	for i, it := range in.items {
		o.Store.Claim(it)
		s := &Socket{FD: it.FDs[0], Queue: ControlQueue, port: p, name: it.Name}
		if i > 0 {
			s.Queue = (i-1)%(p.queues+1) + ControlQueue
			s.zero = i > p.queues+1
		}
		p.sockets = append(p.sockets, s)
	}
	p.fragmenter = newFragmenter(p, o)
	return p
}
