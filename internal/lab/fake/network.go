// Package fake stands in for hosts and the network between them, so that whole daemons run in one
// process, without root. In a synctest bubble they run on simulated time too.
//
// A Host is a system.System. Its control messages are the real ones, and pass the socket path's real
// checks. Its data is only a header and a size, and moves by the entries that its kernel path is given.
package fake

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

// Packet is a UDP datagram on its way.
type Packet struct {
	From, To netip.AddrPort
	// Link is the one that it left by.
	Link         *Link
	Label        uint32
	TrafficClass uint8
	Zero         bool
	// Size is that of the whole outer packet. For data, Payload has only the tunnel header.
	Size    int
	Payload []byte
	IsData  bool
	// Delay may be raised by a Filter.
	Delay time.Duration
}

// Filter sees each packet as it leaves its host. It may change it, and reports whether it passes.
type Filter func(*Packet) (passes bool)

// Network joins Hosts. It is safe for concurrent use.
type Network struct {
	// Delay is the time that a packet takes.
	Delay time.Duration

	// mu guards all the state of the network, its hosts and their parts.
	mu      sync.Mutex
	owners  map[netip.Addr]*Link
	filters []*Filter
}

// NewNetwork returns a Network that passes everything.
func NewNetwork() *Network {
	return &Network{Delay: 2 * time.Millisecond, owners: map[netip.Addr]*Link{}}
}

// AddFilter puts f behind the filters so far, until remove is called. Filters run one at a time, and must not call the Network.
func (n *Network) AddFilter(f Filter) (remove func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.filters = append(n.filters, &f)
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.filters = slices.DeleteFunc(n.filters, func(other *Filter) bool { return other == &f })
	}
}

// Inject sends a packet from outside any host, past the filters.
func (n *Network) Inject(p Packet) {
	time.AfterFunc(n.Delay+p.Delay, func() { n.deliver(&p) })
}

// send is for the holder of mu.
func (n *Network) send(p Packet) {
	if !p.Link.carrier {
		return
	}
	for _, filter := range n.filters {
		if !(*filter)(&p) {
			return
		}
	}
	n.Inject(p)
}

func (n *Network) deliver(p *Packet) {
	n.mu.Lock()
	var to *port
	if link := n.owners[p.To.Addr()]; link != nil && link.carrier && p.Size <= link.mtu {
		to = link.host.ports[p.To]
	}
	accepted := to != nil && to.accepts(p)
	n.mu.Unlock()
	if accepted {
		to.receive(p)
	}
}
