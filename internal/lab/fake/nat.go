package fake

import (
	"net/netip"
	"slices"
)

// NAT translates what leaves by some links to one outside address, with a port for each source.
// It lets in only what answers that. It is safe for concurrent use.
type NAT struct {
	network *Network
	links   []*Link
	outside netip.Addr
	// nextPort is that of the next mapping.
	nextPort uint16
	out      map[netip.AddrPort]*mapping
	in       map[netip.AddrPort]*mapping
}

type mapping struct {
	inside, outside netip.AddrPort
	// peers are those that it has sent to.
	peers map[netip.AddrPort]bool
	dead  bool
}

// firstNATPort is the outside port of a NAT's first mapping.
const firstNATPort = 20000

// AddNAT puts some links behind a NAT. It sees packets after the filters so far, and before later ones.
func (n *Network) AddNAT(outside string, links ...*Link) *NAT {
	nat := &NAT{network: n, links: links, outside: netip.MustParseAddr(outside), nextPort: firstNATPort}
	nat.Forget()
	n.AddFilter(nat.translate)
	return nat
}

func (nat *NAT) translate(p *Packet) (passes bool) {
	if slices.Contains(nat.links, p.Link) {
		return nat.translateOut(p)
	}
	if slices.Contains(nat.links, nat.network.owners[p.To.Addr()]) {
		return false
	}
	m := nat.in[p.To]
	if m == nil {
		return true // It leads nowhere, unless it is for someone else.
	}
	p.To = m.inside
	return !m.dead && m.peers[p.From]
}

func (nat *NAT) translateOut(p *Packet) (passes bool) {
	m := nat.out[p.From]
	if m == nil {
		m = &mapping{inside: p.From, outside: netip.AddrPortFrom(nat.outside, nat.nextPort), peers: map[netip.AddrPort]bool{}}
		nat.nextPort = max(nat.nextPort+1, firstNATPort)
		nat.out[m.inside] = m
		nat.in[m.outside] = m
	}
	m.peers[p.To] = true
	p.From = m.outside
	return !m.dead
}

func (nat *NAT) change(f func()) {
	nat.network.mu.Lock()
	defer nat.network.mu.Unlock()
	f()
}

// Forget drops every mapping. New ones get other ports.
func (nat *NAT) Forget() {
	nat.change(func() {
		nat.out = map[netip.AddrPort]*mapping{}
		nat.in = map[netip.AddrPort]*mapping{}
	})
}

// Reboot is Forget, but new mappings get the same ports as the first did.
func (nat *NAT) Reboot() {
	nat.Forget()
	nat.change(func() { nat.nextPort = firstNATPort })
}

// Move is Forget with a new outside address.
func (nat *NAT) Move(outside string) {
	nat.Forget()
	nat.change(func() { nat.outside = netip.MustParseAddr(outside) })
}

// KillMappings keeps the present mappings, but has them pass nothing, as when they name an outside address that has gone.
func (nat *NAT) KillMappings() {
	nat.change(func() {
		for _, m := range nat.out {
			m.dead = true
		}
	})
}
