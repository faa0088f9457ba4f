package underlay

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// chooseLocal picks the source address of a tunnel that is given none.
func (v *View) chooseLocal(q Query, r Route) (netip.Addr, error) {
	keep := q.Current.IsValid() && sameScope(q.Current, r.Remote)
	if keep && !q.Failing {
		return q.Current, nil
	}
	r.Local = q.Current
	if keep {
		keep = v.usable(q.Current, r.Scope) == nil
	}
	if keep {
		link, routed := v.outgoing(q, r)
		if a, err := v.find(q.Current, link.Index); routed && err == nil && !a.has(unix.IFA_F_DEPRECATED) {
			return q.Current, nil
		}
	}
	v.interests.addRemote(r.Remote)
	if r.Bound != 0 {
		if local := v.bestAddress(q, r); local.IsValid() {
			return local, nil
		}
		return netip.Addr{}, v.noAddressError(q, r)
	}
	local, err := kernelsChoice(q, r)
	r.Local = local
	if err == nil && v.belongsToOtherTunnel(q, r) {
		local = v.bestAddress(q, r)
	}
	if local.IsValid() && sameScope(local, r.Remote) {
		if q.Failing {
			v.interests.addLink(AnyLink) // A better address may come.
		}
		return local, nil
	}
	v.interests.addLink(AnyLink)
	if keep {
		return q.Current, nil
	}
	if meansNoRoute(err) {
		return netip.Addr{}, fmt.Errorf("there is no route to %s", q.Remote)
	}
	return netip.Addr{}, fmt.Errorf("no local address that can reach %s is ready", q.Remote)
}

// noAddressError is for a link that has no address to send from. If the host sends by it from another,
// such as one of a delegated prefix, that is named. It is not taken unasked: it may be another provider's.
func (v *View) noAddressError(q Query, r Route) error {
	lack := fmt.Sprintf("the interface %s has no address that is ready", q.Link)
	unbound := q
	unbound.Link = ""
	for _, source := range v.Sources(unbound) {
		way := Route{Local: source.Address, Remote: r.Remote, VRF: r.VRF}
		if link, _ := v.outgoing(unbound, way); source.Link == "" && link.Index == r.Bound {
			return fmt.Errorf("%s; if its provider routes %s to this host, list %[2]s in local instead", lack, source.Address)
		}
	}
	return errors.New(lack)
}

// meansNoRoute reports whether connect failed for want of a route, or on an unreachable, blackhole or prohibit route.
func meansNoRoute(err error) bool {
	return slices.Contains([]error{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EINVAL, unix.EACCES}, err)
}

func sameScope(a, b netip.Addr) bool {
	return a.IsLinkLocalUnicast() == b.IsLinkLocalUnicast() && a.IsLoopback() == b.IsLoopback()
}

// Tunnels are the daemon's own devices.
type Tunnels struct {
	Indexes *map[int]bool
	// Version must change with Indexes, since a View remembers its answer to each Query.
	Version int
}

func (q Query) isTunnel(link int) bool { return q.Tunnels.Indexes != nil && (*q.Tunnels.Indexes)[link] }

// belongsToOtherTunnel reports whether r.Local is an address of one of our devices, and the route leaves by another link.
func (v *View) belongsToOtherTunnel(q Query, r Route) bool {
	a, err := v.find(r.Local, r.Scope)
	if err != nil || !q.isTunnel(a.link) {
		return false
	}
	link, _ := v.outgoing(q, r)
	return !v.Holds(link.Index, r.Local)
}

// candidates lists the addresses that are ready, on the Route's bound link or else on any but our own devices.
func (v *View) candidates(q Query, r Route) []assigned {
	return slices.DeleteFunc(slices.Clone(v.addressesOf(r.Bound)), func(a assigned) bool {
		rightScope := a.Addr().Is6() && sameScope(a.Addr(), r.Remote)
		onOwnDevice := r.Bound == 0 && q.isTunnel(a.link)
		ready := !a.has(unix.IFA_F_TENTATIVE | unix.IFA_F_DADFAILED)
		if !rightScope || onOwnDevice || !ready {
			return true
		}
		return v.vrfOf(a.link) != r.VRF
	})
}

// Reachable returns a Route for each local address at which a peer could reach us.
// q has no Remote, so the Routes have no remote address or outgoing link.
func (v *View) Reachable(q Query) (routes []Route, err error) {
	r := Route{Local: q.Local}
	if err := v.findLinks(q, &r); err != nil {
		return nil, err
	}
	if q.Local.IsValid() {
		if err := v.usable(q.Local, 0); err != nil {
			return nil, err
		}
		return []Route{r}, nil
	}
	for _, a := range v.candidates(q, r) {
		r.Local = a.Addr()
		if !a.has(unix.IFA_F_TEMPORARY) {
			routes = append(routes, r)
		}
	}
	if len(routes) == 0 {
		return nil, errors.New("no local address is ready for the peer to reach")
	}
	return routes, nil
}

// bestAddress chooses among the candidates by those rules of RFC 6724 §5 that
// do not depend on the outgoing link. It returns the zero Addr if there is none.
func (v *View) bestAddress(q Query, r Route) netip.Addr {
	candidates := v.candidates(q, r)
	if len(candidates) == 0 {
		return netip.Addr{}
	}
	return slices.MinFunc(candidates, betterFor(r.Remote)).Addr()
}

func betterFor(remote netip.Addr) func(a, b assigned) int {
	return func(a, b assigned) int {
		return cmp.Or(
			cmp.Compare(a.flags&unix.IFA_F_DEPRECATED, b.flags&unix.IFA_F_DEPRECATED),
			cmp.Compare(a.flags&unix.IFA_F_TEMPORARY, b.flags&unix.IFA_F_TEMPORARY),
			cmp.Compare(commonBits(b.Addr(), remote), commonBits(a.Addr(), remote)),
		)
	}
}

// vrfOf returns the index of the VRF that a link is, or is in, or else 0.
func (v *View) vrfOf(index int) int {
	switch link, _ := v.LinkAt(index); {
	case link.Kind == "vrf":
		return index
	case link.MasterKind == "vrf":
		return link.Master
	}
	return 0
}

// commonBits is the length of the prefix that two addresses share, up to that of a subnet.
func commonBits(a, b netip.Addr) int {
	return bits.LeadingZeros64(binary.BigEndian.Uint64(a.AsSlice()) ^ binary.BigEndian.Uint64(b.AsSlice()))
}

// kernelsChoice runs RFC 6724's source selection, preferring stable addresses to temporary
// ones (RFC 5014). Connecting a UDP socket sends nothing.
func kernelsChoice(q Query, r Route) (netip.Addr, error) {
	const (
		preferPublic = 0x0002 // IPV6_PREFER_SRC_PUBLIC
		discardPort  = 9
	)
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
