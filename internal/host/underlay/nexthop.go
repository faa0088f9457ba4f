package underlay

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Flow is what the route of a UDP socket's packets depends on.
type Flow struct {
	// Local and Remote have no zone. Scope is their link if they are link-local.
	Local, Remote netip.Addr
	// VRF is the index of the VRF device, or 0.
	Scope, VRF int
	// Link, if set, is the one that the socket is bound to.
	Link             int
	SourcePort, Port uint16
	Mark             uint32
}

// NextHop is where a Flow's packets leave.
type NextHop struct {
	// Link and Gateway are the kernel's choice, after any redirect. Gateway is unset for a neighbour.
	Link    int
	Gateway netip.Addr
	// Links has an entry for each next hop of the route. It is empty if the route hides them
	// in a nexthop object, as it does with net.ipv4.nexthop_compat_mode=0.
	Links []int
	// Gateways has those of several next hops that are alive.
	Gateways []Gateway
	// HopLimit is the route's own, or 0.
	HopLimit uint8
	// Encapsulates says that some next hop adds a header, as a lightweight tunnel does.
	Encapsulates bool
	// local says that the destination is an address of this host.
	local bool
	// table has the route. It is 0 for the main one.
	table int
}

// Gateway is one next hop of a multipath route. Address is unset for a neighbour.
type Gateway struct {
	Link    int
	Address netip.Addr
}

// NextHop looks a flow up in the routing tables. With no route, the error is the kernel's errno.
func (v *View) NextHop(f Flow) (NextHop, error) {
	return v.nextHops.get(f, func(f Flow) (NextHop, error) {
		taken, err := v.readRoute(f, 0)
		if err != nil {
			return NextHop{}, err
		}
		matched, err := v.readRoute(f, unix.RTM_F_FIB_MATCH)
		taken.Links = matched.Links
		taken.Gateways = matched.Gateways
		if matched.Encapsulates {
			taken.Encapsulates = true
		}
		return taken, err
	})
}

// Route is NextHop for the route alone, which may leave the choice of Link open. It is
// much quicker on a host with many addresses, since Linux weighs them all for a full answer.
func (v *View) Route(f Flow) (NextHop, error) { return v.readRoute(f, unix.RTM_F_FIB_MATCH) }

func (v *View) readRoute(f Flow, flags uint32) (NextHop, error) {
	v.interests.addRemote(f.Remote)
	hop, err := v.askRoute(f, flags)
	if f.Link == 0 || slices.Contains(hop.Links, f.Link) {
		return hop, err
	}
	// Linux keeps to a link, as it does for a socket that is bound to it, only if it is given no source.
	sourceless := f
	sourceless.Local = netip.IPv6Unspecified()
	onLink, err := v.askRoute(sourceless, flags)
	if err == nil {
		return onLink, nil
	}
	if specific, found := v.sourceSpecificRoute(f, hop.table); found {
		return specific, nil
	}
	return NextHop{}, err
}

// sourceSpecificRoute searches the routes of a flow's link that no lookup without a source can match.
// It looks in the table that the rules have led the flow to, and then in the link's own.
func (v *View) sourceSpecificRoute(f Flow, ruledTable int) (NextHop, bool) {
	routes, _ := v.sourceRoutes.get(f.Link, func(link int) ([]tableRoute, error) {
		return listRoutes(v.conn, link, func(r tableRoute) bool { return r.source.Bits() > 0 })
	})
	link, _ := v.LinkAt(f.Link)
	for _, table := range []int{ruledTable, link.Table} {
		for _, r := range routes {
			if r.table != table || !r.destination.Contains(f.Remote) || !r.source.Contains(f.Local) {
				continue
			}
			if hop := parseNextHop(r.message, f.Link); hop.Link == f.Link {
				v.detours.use(r)
				return hop, true
			}
		}
	}
	return NextHop{}, false
}

func (v *View) askRoute(f Flow, flags uint32) (NextHop, error) {
	encoder := netlink.NewAttributeEncoder()
	encoder.Bytes(unix.RTA_DST, f.Remote.AsSlice())
	encoder.Bytes(unix.RTA_SRC, f.Local.AsSlice())
	encoder.Uint32(unix.RTA_OIF, uint32(cmp.Or(f.Scope, f.Link, f.VRF)))
	encoder.Uint32(unix.RTA_MARK, f.Mark)
	encoder.Uint8(unix.RTA_IP_PROTO, unix.IPPROTO_UDP)
	encoder.Bytes(unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, f.SourcePort))
	encoder.Bytes(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, f.Port))
	selectors, err := encoder.Encode()
	if err != nil {
		return NextHop{}, err
	}
	header := native.AppendUint32([]byte{unix.AF_INET6, 128, 128, 0, 0, 0, 0, 0}, flags)
	replies, err := ask(v.conn, unix.RTM_GETROUTE, 0, append(header, selectors...), unix.SizeofRtMsg)
	if err != nil {
		return NextHop{}, err
	}
	if flags&unix.RTM_F_FIB_MATCH != 0 {
		v.detours.use(parseTableRoute(replies[0]))
	}
	return parseNextHop(replies[0], AnyLink), nil
}

// parseNextHop reads the body of a message about a route. Of several next hops it takes the one by link, if there is one.
func parseNextHop(b []byte, link int) NextHop {
	const typeAt = 7 // in struct rtmsg
	hop := NextHop{local: b[typeAt] != unix.RTN_UNICAST, table: parseRoute(b).Table}
	for kind, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_OIF:
			hop.Link = int(word(value, 0))
			hop.Links = append(hop.Links, hop.Link)
		case unix.RTA_GATEWAY:
			hop.Gateway, _ = netip.AddrFromSlice(value)
		case unix.RTA_METRICS:
			hop.HopLimit = uint8(word(attribute(value, unix.RTAX_HOPLIMIT), 0))
		case unix.RTA_ENCAP:
			hop.Encapsulates = true
		case unix.RTA_MULTIPATH:
			hop.addMultipath(value, link)
		}
	}
	return hop
}

func (hop *NextHop) addMultipath(b []byte, wantedLink int) {
	for len(b) >= unix.SizeofRtNexthop {
		length := min(max(int(native.Uint16(b)), unix.SizeofRtNexthop), len(b))
		link := int(word(b, 1))
		details := b[unix.SizeofRtNexthop:length]
		hop.Links = append(hop.Links, link)
		gateway, _ := netip.AddrFromSlice(attribute(details, unix.RTA_GATEWAY))
		if flags := b[2]; flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) == 0 {
			hop.Gateways = append(hop.Gateways, Gateway{Link: link, Address: gateway})
		}
		if link == wantedLink {
			hop.Link = link
			hop.Gateway = gateway
		}
		if attribute(details, unix.RTA_ENCAP) != nil {
			hop.Encapsulates = true
		}
		b = b[length:]
	}
}

// ForgetRouteMTU has the kernel forget what Packet Too Big has told it of a flow's remote address.
func (v *View) ForgetRouteMTU(f Flow) {
	hop, err := v.Route(f)
	if err != nil {
		return
	}
	encoder := netlink.NewAttributeEncoder()
	encoder.Bytes(unix.RTA_DST, f.Remote.AsSlice())
	encoder.Uint32(unix.RTA_TABLE, uint32(cmp.Or(hop.table, unix.RT_TABLE_MAIN)))
	selectors, _ := encoder.Encode() // Numbers and addresses always encode.
	// With this flag, only what is cached can be deleted. Each next hop has its own.
	header := native.AppendUint32([]byte{unix.AF_INET6, 128, 0, 0, 0, 0, 0, 0}, unix.RTM_F_CLONED)
	for range max(len(hop.Links), 1) {
		_, _ = ask(v.conn, unix.RTM_DELROUTE, netlink.Acknowledge, slices.Concat(header, selectors), 0)
	}
}
