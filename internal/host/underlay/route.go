package underlay

import (
	"cmp"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Query asks for the way to a peer.
type Query struct {
	// Remote has a zone if it is link-local. Local is unset to have one chosen.
	Remote, Local netip.Addr
	// VRF names the VRF to look in. It is empty for the default one.
	VRF string
	// Port is the tunnel's UDP port, which routing rules may read like Mark.
	Port uint16
	Mark uint32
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
	// VRF is the index of the Query's VRF, or 0.
	VRF int
	// Link is the outgoing link.
	Link, LinkMTU int
}

// Resolve finds the way to a peer. Its error is a sentence for status. If only the route is
// missing, the addresses are set all the same.
func (v *View) Resolve(q Query) (Route, error) { return v.routes.get(q, v.resolve) }

func (v *View) resolve(q Query) (Route, error) {
	r := Route{Remote: q.Remote.WithZone(""), Local: q.Local.WithZone("")}
	if zone := q.Remote.Zone(); zone != "" {
		link, found := v.Link(zone)
		if !found {
			return Route{}, fmt.Errorf("the interface %s does not exist", zone)
		}
		r.Scope = link.Index
	}
	if q.VRF != "" {
		switch vrf, found := v.linkNamed(q.VRF); {
		case !found:
			return Route{}, fmt.Errorf("the VRF %s does not exist", q.VRF)
		case vrf.Kind != "vrf":
			return Route{}, fmt.Errorf("the interface %s is not a VRF", q.VRF)
		default:
			r.VRF = vrf.Index
		}
	}
	if !r.Local.IsValid() {
		var err error
		if r.Local, err = v.chooseLocal(q, r); err != nil {
			return Route{}, err
		}
	}
	if err := v.usable(r.Local, r.Scope); err != nil {
		return Route{}, err
	}
	link, found := v.outgoing(q, r)
	if !found {
		return r, fmt.Errorf("there is no route from %s to %s", r.Local, q.Remote)
	}
	r.Link, r.LinkMTU = link.Index, link.MTU
	return r, nil
}

func (v *View) outgoing(q Query, r Route) (Link, bool) {
	hop, err := v.readRoute(Flow{
		Local: r.Local, Remote: r.Remote, Scope: r.Scope, VRF: r.VRF, SourcePort: q.Port, Port: q.Port, Mark: q.Mark,
	}, 0)
	if err != nil {
		return Link{}, false
	}
	return v.LinkAt(hop.Link)
}

func (v *View) usable(local netip.Addr, scope int) error {
	err := fmt.Errorf("the local address %s is not on this host", local)
	for _, holder := range v.holders[local] {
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

func (v *View) chooseLocal(q Query, r Route) (netip.Addr, error) {
	keep := q.Current.IsValid() && v.usable(q.Current, r.Scope) == nil &&
		q.Current.IsLinkLocalUnicast() == r.Remote.IsLinkLocalUnicast()
	if keep && !q.Failing {
		return q.Current, nil
	}
	r.Local = q.Current
	if keep {
		if link, found := v.outgoing(q, r); !found || v.Holds(link.Index, q.Current) {
			return q.Current, nil
		}
	}
	local, err := kernelsChoice(q, r)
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
func kernelsChoice(q Query, r Route) (netip.Addr, error) {
	const preferPublic, discardPort = 0x0002, 9
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}, err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_ADDR_PREFERENCES, preferPublic); err != nil {
		return netip.Addr{}, err
	}
	if q.Mark != 0 {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(q.Mark)); err != nil {
			return netip.Addr{}, err
		}
	}
	if r.VRF != 0 && r.Scope == 0 {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, r.VRF); err != nil {
			return netip.Addr{}, err
		}
	}
	peer := &unix.SockaddrInet6{Addr: r.Remote.As16(), Port: int(cmp.Or(q.Port, discardPort)), ZoneId: uint32(r.Scope)}
	if err := unix.Connect(fd, peer); err != nil {
		return netip.Addr{}, err
	}
	name, err := unix.Getsockname(fd)
	bound, ok := name.(*unix.SockaddrInet6)
	if !ok {
		return netip.Addr{}, err
	}
	return netip.AddrFrom16(bound.Addr), nil
}
