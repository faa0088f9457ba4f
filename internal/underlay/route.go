package underlay

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Query asks for the way to a peer.
type Query struct {
	// Remote has a zone if it is link-local. Local is unset to have one chosen.
	Remote, Local netip.Addr
	Mark          uint32
	// Current is the address chosen earlier. It is kept while the host has it,
	// because the peer admits no other.
	Current netip.Addr
	// Failing lets Current go if it is not on the link that now leads to Remote.
	Failing bool
}

// Route is the way to a peer.
type Route struct {
	// Local and Remote have no zone. Scope is their link if they are link-local.
	Local, Remote netip.Addr
	Scope         int
	// Link is the outgoing link.
	Link, LinkMTU int
}

type answer struct {
	route Route
	err   error
}

// Resolve finds the way to a peer. Its error is a sentence for status. If only the route is
// missing, the addresses are set all the same.
func (h *Host) Resolve(q Query) (Route, error) {
	a, known := h.routes[q]
	if !known {
		a.route, a.err = h.resolve(q)
		h.routes[q] = a
	}
	return a.route, a.err
}

func (h *Host) resolve(q Query) (Route, error) {
	r := Route{Remote: q.Remote.WithZone(""), Local: q.Local.WithZone("")}
	if zone := q.Remote.Zone(); zone != "" {
		link := h.Link(zone)
		if link == nil {
			return Route{}, fmt.Errorf("the interface %s does not exist", zone)
		}
		r.Scope = link.Index
	}
	if !r.Local.IsValid() {
		var err error
		if r.Local, err = h.chooseLocal(q, r); err != nil {
			return Route{}, err
		}
	}
	if err := h.usable(r.Local, r.Scope); err != nil {
		return Route{}, err
	}
	link := h.outgoing(r, q.Mark)
	if link == nil {
		return r, fmt.Errorf("there is no route from %s to %s", r.Local, q.Remote)
	}
	r.Link, r.LinkMTU = link.Index, link.MTU
	return r, nil
}

func (h *Host) outgoing(r Route, mark uint32) *netlink.LinkAttrs {
	options := netlink.RouteGetOptions{SrcAddr: ip(r.Local), Mark: mark, OifIndex: r.Scope}
	routes, err := h.handle.RouteGetWithOptions(ip(r.Remote), &options)
	if err != nil || len(routes) == 0 {
		return nil
	}
	return h.linkAt(routes[0].LinkIndex)
}

func (h *Host) usable(local netip.Addr, scope int) error {
	err := fmt.Errorf("the local address %s is not on this host", local)
	for _, holder := range h.holders[local] {
		switch {
		case scope != 0 && holder.link != scope:
		case holder.flags&unix.IFA_F_DADFAILED != 0:
			err = fmt.Errorf("the local address %s is a duplicate of another host's", local)
		case holder.flags&unix.IFA_F_TENTATIVE != 0:
			err = fmt.Errorf("the local address %s is still tentative", local)
		default:
			return nil
		}
	}
	return err
}

// Holds reports whether a link has an address.
func (h *Host) Holds(link int, addr netip.Addr) bool {
	return slices.ContainsFunc(h.holders[addr], func(at holder) bool { return at.link == link })
}

func (h *Host) chooseLocal(q Query, r Route) (netip.Addr, error) {
	keep := q.Current.IsValid() && h.usable(q.Current, r.Scope) == nil &&
		q.Current.IsLinkLocalUnicast() == r.Remote.IsLinkLocalUnicast()
	if keep && !q.Failing {
		return q.Current, nil
	}
	r.Local = q.Current
	if keep {
		if link := h.outgoing(r, q.Mark); link == nil || h.Holds(link.Index, q.Current) {
			return q.Current, nil
		}
	}
	local, err := kernelsChoice(r, q.Mark)
	switch {
	case err == nil && local.IsLinkLocalUnicast() == r.Remote.IsLinkLocalUnicast() && local.IsLoopback() == r.Remote.IsLoopback():
		return local, nil
	case keep:
		return q.Current, nil
	case err == unix.ENETUNREACH || err == unix.EHOSTUNREACH || err == unix.EINVAL || err == unix.EACCES: //nolint:errorlint // a bare errno
		return netip.Addr{}, fmt.Errorf("there is no route to %s", q.Remote)
	}
	return netip.Addr{}, fmt.Errorf("no local address that can reach %s is ready", q.Remote)
}

// kernelsChoice runs RFC 6724's source selection, preferring stable addresses to temporary
// ones (RFC 5014). Connecting a UDP socket sends nothing.
func kernelsChoice(r Route, mark uint32) (netip.Addr, error) {
	const preferPublic, discardPort = 0x0002, 9
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}, err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_ADDR_PREFERENCES, preferPublic); err != nil {
		return netip.Addr{}, err
	}
	if mark != 0 {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(mark)); err != nil {
			return netip.Addr{}, err
		}
	}
	if err := unix.Connect(fd, &unix.SockaddrInet6{Addr: r.Remote.As16(), Port: discardPort, ZoneId: uint32(r.Scope)}); err != nil {
		return netip.Addr{}, err
	}
	name, err := unix.Getsockname(fd)
	bound, ok := name.(*unix.SockaddrInet6)
	if !ok {
		return netip.Addr{}, err
	}
	return netip.AddrFrom16(bound.Addr), nil
}
