package fake

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/udptund/udptund/internal/host/underlay"
)

// Link is an uplink of a Host, with a default route.
type Link struct {
	Name    string
	host    *Host
	index   int
	mtu     int
	carrier bool
	// addresses has the preferred one first.
	addresses []netip.Addr
}

// AddLink adds a link, whose route ranks after those so far.
func (h *Host) AddLink(name string, addresses ...string) *Link {
	l := &Link{Name: name, host: h, mtu: 1500, carrier: true}
	h.change(func() {
		h.lastIndex++
		l.index = h.lastIndex
		h.links = append(h.links, l)
	})
	for _, address := range addresses {
		l.AddAddress(address)
	}
	return l
}

// AddAddress adds an address that ranks after those so far.
func (l *Link) AddAddress(address string) {
	addr := netip.MustParseAddr(address)
	l.host.change(func() {
		l.addresses = append(l.addresses, addr)
		l.host.network.owners[addr] = l
	})
}

// RemoveAddress undoes AddAddress.
func (l *Link) RemoveAddress(address string) {
	addr := netip.MustParseAddr(address)
	l.host.change(func() {
		l.addresses = slices.DeleteFunc(l.addresses, func(other netip.Addr) bool { return other == addr })
		delete(l.host.network.owners, addr)
	})
}

// Holds reports whether the link has an address. It is for a Filter.
func (l *Link) Holds(addr netip.Addr) bool { return l.host.network.owners[addr] == l }

// SetCarrier plugs the link in, or unplugs it.
func (l *Link) SetCarrier(on bool) { l.host.change(func() { l.carrier = on }) }

// SetMTU sets the link's MTU, which starts at 1500.
func (l *Link) SetMTU(mtu int) { l.host.change(func() { l.mtu = mtu }) }

func (l *Link) describe() underlay.Link {
	return underlay.Link{Index: l.index, Name: l.Name, MTU: l.mtu, Ethernet: true, Up: true, Carrier: l.carrier}
}

// linkOf returns the link that has an address, or nil. A packet from that address leaves by it.
func (h *Host) linkOf(addr netip.Addr) *Link {
	if l := h.network.owners[addr]; l != nil && l.host == h {
		return l
	}
	return nil
}

// view is the Host as it is at each question.
type view struct{ *Host }

// addressesFor lists the addresses that a query may choose from.
func (v view) addressesFor(q underlay.Query) (addresses []netip.Addr, bound int, err error) {
	for _, l := range v.links {
		if q.Link == l.Name {
			return l.addresses, l.index, nil
		}
		addresses = append(addresses, l.addresses...)
	}
	if q.Link != "" {
		return nil, 0, fmt.Errorf("the interface %s does not exist", q.Link)
	}
	return addresses, 0, nil
}

func (v view) Resolve(q underlay.Query) (underlay.Route, error) {
	defer v.lock()()
	addresses, bound, err := v.addressesFor(q)
	if err != nil {
		return underlay.Route{}, err
	}
	r := underlay.Route{Local: q.Local, Remote: q.Remote, Bound: bound}
	switch {
	case r.Local.IsValid():
	case q.Current.IsValid() && (!q.Failing || slices.Contains(addresses, q.Current)):
		r.Local = q.Current
	case len(addresses) > 0:
		r.Local = addresses[0]
	default:
		return underlay.Route{}, fmt.Errorf("no local address that can reach %s is ready", q.Remote)
	}
	link := v.linkOf(r.Local)
	if link == nil {
		if r.Local != q.Current || q.Failing {
			r = underlay.Route{}
		}
		return r, fmt.Errorf("the local address %s is not on this host", cmp.Or(q.Local, q.Current))
	}
	r.Link = link.index
	r.LinkMTU = link.mtu
	r.NoCarrier = !link.carrier
	if through := v.routedThrough[q.Remote]; through != nil {
		r.Link = through.index
	}
	return r, nil
}

func (v view) Sources(q underlay.Query) (sources []underlay.Source) {
	defer v.lock()()
	if q.Local.IsValid() {
		return nil
	}
	addresses, _, _ := v.addressesFor(q)
	for _, addr := range addresses {
		sources = append(sources, underlay.Source{Address: addr})
	}
	return sources
}

func (v view) Usable(local netip.Addr, _ int) bool {
	defer v.lock()()
	return v.linkOf(local) != nil
}

func (v view) Reachable(q underlay.Query) (routes []underlay.Route, err error) {
	defer v.lock()()
	addresses, bound, err := v.addressesFor(q)
	for _, addr := range addresses {
		if !q.Local.IsValid() || addr == q.Local {
			routes = append(routes, underlay.Route{Local: addr, Bound: bound})
		}
	}
	return routes, err
}

func (v view) Link(name string) (underlay.Link, bool) {
	defer v.lock()()
	if d := v.devices[name]; d != nil {
		return d.describe(), true
	}
	for _, l := range v.links {
		if l.Name == name {
			return l.describe(), true
		}
	}
	return underlay.Link{}, false
}

func (v view) LinkAt(index int) (underlay.Link, bool) {
	defer v.lock()()
	if d := v.byIndex[index]; d != nil {
		return d.describe(), true
	}
	for _, l := range v.links {
		if l.index == index {
			return l.describe(), true
		}
	}
	return underlay.Link{}, false
}

func (view) IsBridge(string) bool { return false }

func (v view) Addresses(link int) []netip.Prefix {
	defer v.lock()()
	if d := v.byIndex[link]; d != nil {
		return d.addresses
	}
	return nil
}

// RouteThrough has the host route an address through one of its tunnels, or with nil by its links again.
func (h *Host) RouteThrough(address string, d *Device) {
	h.change(func() { h.routedThrough[netip.MustParseAddr(address)] = d })
}
