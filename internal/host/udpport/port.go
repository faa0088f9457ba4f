// Package udpport sends and receives a tunnel's UDP datagrams, with and
// without checksums.
//
// A Port is a group of sockets on one address and port, because Linux sets the
// checksum mode per socket and never says how a datagram arrived. A filter
// steers each datagram by its checksum field, so the socket tells. It also
// gives control messages sockets of their own, where a flood of data cannot
// push them out, and spreads flows over queues, one for each worker.
//
// Buffers belong to a worker's Sender and Receiver, which serve any number of ports.
package udpport

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/lease"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/wire/packet"
)

// From linux/in6.h.
const (
	ipv6FlowInfo     = 11
	ipv6FlowInfoSend = 33
)

const (
	dataReceiveBuffer    = 4 << 20
	controlReceiveBuffer = 2 << 20
	// sendBuffer is less than a default qdisc holds, so that a slow link pushes
	// back on data before it drops keepalives.
	sendBuffer = 512 << 10
)

// Options describe a Port.
type Options struct {
	// Local has no zone. Scope is the interface index if it is link-local.
	// With port 0 the kernel picks a free one.
	Local netip.AddrPort
	Scope uint32
	// VRF is the index of the VRF device that Local belongs to, or 0.
	VRF int
	// Queues is the number of workers that receive. It is at least 1.
	Queues int
	// SendZero and ReceiveZero allow zero checksums.
	SendZero, ReceiveZero bool
	// Offloads turns on UDP GSO and GRO.
	Offloads bool
	// Leases must be set, and be the same for all ports.
	Leases *lease.Pool
	// IPsecInUse must be set, and never be out of date. It is asked for each datagram to fragment.
	IPsecInUse func() bool
	// Store, if set, keeps the sockets for a successor.
	Store *store.Store
}

// Port is a local address and UDP port. Its methods are safe for concurrent use.
type Port struct {
	local  netip.AddrPort
	leases *lease.Pool
	store  *store.Store
	// link is the index that SetLink was given, and vrf that of the VRF device. Either may be 0.
	link, vrf int
	// sockets is in the order of the reuseport group: fragmenting, then control
	// and the queues with checksums, then control and the queues without.
	sockets []*Socket
	queues  int
	segment atomic.Bool // UDP GSO is on

	offloads, groSuspended atomic.Bool

	overflows overflows

	fragmenter  *fragmenter   // may be nil
	kernelLabel atomic.Uint32 // 0 until one is asked for

	mu     sync.RWMutex // read-held while a descriptor is in use
	closed bool
}

// Socket is one member of a Port. Any of them may yield data, control
// messages and ICMPv6 errors, so all must be read, and treated alike.
type Socket struct {
	FD int
	// Queue is the worker that should read the socket, or ControlQueue.
	Queue int

	port *Port
	zero bool
	// linkFD sends in FD's place while the port has a link, and is otherwise 0.
	linkFD int
	// name is the one under which the Store keeps the socket.
	name string
}

// ControlQueue marks the sockets to which control messages are steered.
const ControlQueue = -1

// Open binds a port. Its error matches unix.EADDRNOTAVAIL if the address is
// absent or tentative, and unix.EADDRINUSE if another program has the port.
func Open(o Options) (*Port, error) {
	p := newPort(o)
	if err := p.open(o); err != nil {
		p.Close()
		return nil, fmt.Errorf("open %s: %w", o.Local, err)
	}
	p.keepSockets()
	return p, nil
}

func newPort(o Options) *Port {
	return &Port{local: o.Local, leases: o.Leases, store: o.Store, vrf: o.VRF, queues: max(o.Queues, 1)}
}

func (p *Port) open(o Options) error {
	if err := p.join(o, ControlQueue, false); err != nil {
		return err
	}
	if err := letKernelFragment(p.sockets[0].FD); err != nil {
		return err
	}
	for _, zero := range []bool{false, true} {
		for queue := ControlQueue; queue < p.queues; queue++ {
			if err := p.join(o, queue, zero); err != nil {
				return err
			}
		}
		// Steering starts before any zero socket exists, so that none of them
		// ever holds a checksummed datagram.
		if !zero {
			if err := p.steer(); err != nil {
				return err
			}
		}
	}
	p.fragmenter = newFragmenter(p, o)
	p.SetOffloads(o.Offloads)
	return p.SetZero(o.SendZero, o.ReceiveZero)
}

func letKernelFragment(fd int) error {
	return setOptions(fd,
		option{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_DONT},
		option{unix.IPPROTO_IPV6, unix.IPV6_MTU, packet.MinMTU})
}

// newSocket returns a socket that sends the flow labels that it is given.
func newSocket() (fd int, err error) {
	fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	err = setOptions(fd,
		option{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1},
		option{unix.IPPROTO_IPV6, unix.IPV6_AUTOFLOWLABEL, 0},
		option{unix.IPPROTO_IPV6, ipv6FlowInfoSend, 1})
	if err != nil {
		_ = unix.Close(fd)
	}
	return fd, err
}

// join adds a socket to the group.
func (p *Port) join(o Options, queue int, zero bool) error {
	fd, err := newSocket()
	if err != nil {
		return err
	}
	first := len(p.sockets) == 0
	p.sockets = append(p.sockets, &Socket{FD: fd, Queue: queue, port: p, zero: zero})

	err = setOptions(fd,
		// The first socket binds alone, which fails if another daemon has the port.
		option{unix.SOL_SOCKET, unix.SO_REUSEPORT, flag(!first)},
		option{unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1},
		// Hear Packet Too Big, but ignore what it writes into the route.
		option{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE},
		option{unix.IPPROTO_IPV6, ipv6FlowInfo, 1})
	if err != nil {
		return err
	}
	receiveBuffer := dataReceiveBuffer
	if queue == ControlQueue {
		receiveBuffer = controlReceiveBuffer
	}
	setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer)
	setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)

	if err := o.bind(fd, p.local.Port()); err != nil {
		return err
	}
	if p.local.Port() == 0 {
		name, err := unix.Getsockname(fd)
		if err != nil {
			return err
		}
		if bound, ok := name.(*unix.SockaddrInet6); ok {
			p.local = netip.AddrPortFrom(p.local.Addr(), uint16(bound.Port))
		}
	}
	return setOptions(fd, option{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1})
}

// bind binds a socket to the local address, in its VRF.
func (o Options) bind(fd int, port uint16) error {
	// A link-local address binds the socket to its link, which implies the VRF.
	if o.VRF != 0 && o.Scope == 0 {
		if err := setOptions(fd, option{unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, o.VRF}); err != nil {
			return err
		}
	}
	return unix.Bind(fd, &unix.SockaddrInet6{Addr: o.Local.Addr().As16(), Port: int(port), ZoneId: o.Scope})
}

// Local returns the bound address and port.
func (p *Port) Local() netip.AddrPort { return p.local }

// Sockets returns the sockets to be read. Stop reading them before Close.
func (p *Port) Sockets() []*Socket { return slices.Clone(p.sockets) }

// index gives a socket's place in the group.
func (p *Port) index(queue int, zero bool) int {
	return 2 + queue + flag(zero)*(p.queues+1)
}

func (p *Port) socketFor(queue int, to *Destination) *Socket {
	if to.Fragment {
		return p.sockets[0]
	}
	if queue >= p.queues {
		queue %= p.queues
	}
	return p.sockets[p.index(queue, to.Zero)]
}

// use runs f unless the port is closed, and keeps it open meanwhile.
func (p *Port) use(f func() error) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.closed {
		return errClosed
	}
	return f()
}

var errClosed = errors.New("the port is closed")

// SetZero says whether zero checksums may be sent and received. While sending
// is not allowed, datagrams that ask for zero get a checksum.
func (p *Port) SetZero(send, receive bool) error {
	return p.use(func() error {
		for _, s := range p.sockets[p.index(ControlQueue, true):] {
			err := errors.Join(
				setOptions(s.FD, option{unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX, flag(send)}, option{unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_RX, flag(receive)}),
				setOptions(s.sendFD(), option{unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX, flag(send)}))
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Discard drops the control messages that wait to be read, and the data too if asked.
func (p *Port) Discard(data bool) {
	// A full buffer holds fewer than this, and a flood must not keep us here.
	const most = dataReceiveBuffer / 256
	_ = p.use(func() error {
		for _, s := range p.sockets {
			for i := 0; i < most && (data || s.Queue == ControlQueue); i++ {
				if _, _, err := unix.Recvfrom(s.FD, nil, unix.MSG_DONTWAIT); err != nil {
					break
				}
			}
		}
		return nil
	})
}

// SetOffloads turns UDP GSO and GRO on or off, as far as the kernel has them.
func (p *Port) SetOffloads(on bool) {
	_ = p.use(func() error {
		p.offloads.Store(on)
		p.applyGRO()
		// A kernel without GSO would ignore the request, and send one huge datagram.
		_, err := unix.GetsockoptInt(p.sockets[0].FD, unix.IPPROTO_UDP, unix.UDP_SEGMENT)
		p.segment.Store(on && err == nil)
		return nil
	})
}

// SuspendGRO keeps UDP GRO off, whatever SetOffloads says.
func (p *Port) SuspendGRO(suspend bool) {
	wasSuspended := p.groSuspended.Swap(suspend)
	if wasSuspended != suspend {
		_ = p.use(func() error {
			p.applyGRO()
			return nil
		})
	}
}

// applyGRO sets every socket alike, because GRO consults whichever one the addresses hash to.
func (p *Port) applyGRO() {
	for _, s := range p.sockets {
		_ = unix.SetsockoptInt(s.FD, unix.IPPROTO_UDP, unix.UDP_GRO, flag(p.offloads.Load() && !p.groSuspended.Load()))
	}
}

// KernelLabel returns the one flow label that the kernel picked for this port. It is for one goroutine at a time.
func (p *Port) KernelLabel() (label uint32, err error) {
	label = p.PickedLabel()
	if label == 0 {
		err = p.use(func() error {
			label, err = p.leases.Pick(p.sockets[0].FD)
			return err
		})
		p.kernelLabel.Store(label)
	}
	return label, err
}

// PickedLabel returns the label that KernelLabel has picked, or 0 if it has picked none yet.
func (p *Port) PickedLabel() uint32 { return p.kernelLabel.Load() }

// Close releases the sockets and their label leases. Later sends fail.
func (p *Port) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	p.closed = true
	for _, s := range p.sockets {
		p.store.Drop(s.name)
		_ = unix.Close(s.FD)
		s.closeLinkSocket()
	}
	p.fragmenter.close()
}

type option struct{ level, name, value int }

func setOptions(fd int, options ...option) error {
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return fmt.Errorf("set socket option %d at level %d: %w", o.name, o.level, err)
		}
	}
	return nil
}

// setBuffer sets a buffer's size with the forced option, which ignores the system's limit.
// Without CAP_NET_ADMIN that fails, and it uses the limited one.
func setBuffer(fd, forced, limited, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, size)
	}
}

func flag(on bool) int {
	if on {
		return 1
	}
	return 0
}
