package underlay

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Indexes into a link's IPv6 settings. Forwarding has the same one among its IPv4 settings.
const (
	devconfForwarding      = 0
	devconfHopLimit        = 1
	devconfForceForwarding = 59
)

// Link is a network interface.
type Link struct {
	Index, MTU int
	// Kind is the type that "ip link add" takes, such as "bridge". Hardware has none.
	Name, Kind string
	MAC        [6]byte
	// Master is the bridge, bond or VRF that the link is in, or 0.
	Master     int
	MasterKind string
	// Isolated is set for an isolated port of a bridge, and Table, the routing table, for a link in a VRF.
	Isolated bool
	Table    int
	// Up is what the operator set, and Carrier what the driver says.
	Ethernet, Up, Carrier bool
	// Forwarding and HopLimit are the link's IPv6 settings.
	Forwarding bool
	HopLimit   uint8
	// linkForwarding says that a setting of the link's own lets what it receives be routed on.
	linkForwarding bool
	// XDP says that a program is attached, in any mode.
	XDP    bool
	Tunnel KernelTunnel
}

// Link finds a link by name, or by index in decimal as a zone may give it.
func (v *View) Link(name string) (Link, bool) {
	if index, err := strconv.Atoi(name); err == nil {
		if link, found := v.LinkAt(index); found {
			return link, true
		}
	}
	return v.LinkNamed(name)
}

// LinkAt finds a link by index.
func (v *View) LinkAt(index int) (Link, bool) {
	link, err := v.linksByIndex.get(index, func(index int) (Link, error) { return v.readLink(index, "") })
	return link, err == nil
}

// LinkNamed finds a link by name alone.
func (v *View) LinkNamed(name string) (Link, bool) {
	link, err := v.linksByName.get(name, func(name string) (Link, error) { return v.readLink(0, name) })
	return link, err == nil
}

// IsBridge reports whether a bridge has this name.
func (v *View) IsBridge(name string) bool {
	link, _ := v.LinkNamed(name)
	return link.Kind == "bridge"
}

// InBridge reports whether the link is a port of a bridge, or of anything else that is not a VRF.
func (l Link) InBridge() bool { return l.Master != 0 && l.MasterKind != "vrf" }

// Forwards reports whether the host may pass what a link receives on to another.
// For IPv6 the link's own forwarding setting does not decide that.
func (v *View) Forwards(l Link) bool { return l.Master != 0 || l.linkForwarding || v.isRouter() }

// readForwarding reads net.ipv6.conf.all.forwarding, and errs towards yes.
func (v *View) readForwarding() bool {
	const (
		headerLen         = 4  // struct netconfmsg, padded
		netconfIndex      = 1  // NETCONFA_IFINDEX
		netconfForwarding = 2  // NETCONFA_FORWARDING
		all               = -1 // NETCONFA_IFINDEX_ALL
	)
	encoder := netlink.NewAttributeEncoder()
	encoder.Int32(netconfIndex, all)
	selector, _ := encoder.Encode() // A number always encodes.
	replies, err := ask(v.conn, unix.RTM_GETNETCONF, 0, append([]byte{unix.AF_INET6, 0, 0, 0}, selector...), headerLen)
	return err != nil || word(attribute(replies[0][headerLen:], netconfForwarding), 0) != 0
}

func (v *View) readLink(index int, name string) (Link, error) {
	header := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(header[4:], uint32(index))
	encoder := netlink.NewAttributeEncoder()
	if len(name) >= unix.IFNAMSIZ {
		encoder.String(unix.IFLA_ALT_IFNAME, name)
	} else if name != "" {
		encoder.String(unix.IFLA_IFNAME, name)
	}
	selector, err := encoder.Encode()
	if err != nil {
		return Link{}, err
	}
	replies, err := ask(v.conn, unix.RTM_GETLINK, 0, slices.Concat(header, selector), unix.SizeofIfInfomsg)
	if err != nil {
		return Link{}, err
	}
	return parseLink(replies[0]), nil
}

func parseLink(reply []byte) Link {
	link := Link{
		Index: int(word(reply, 1)), Ethernet: native.Uint16(reply[2:]) == unix.ARPHRD_ETHER,
		Up: word(reply, 2)&unix.IFF_UP != 0, Carrier: word(reply, 2)&unix.IFF_LOWER_UP != 0,
	}
	for kind, value := range attributes(reply[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			link.Name = unix.ByteSliceToString(value)
		case unix.IFLA_MTU:
			link.MTU = int(word(value, 0))
		case unix.IFLA_ADDRESS:
			copy(link.MAC[:], value)
		case unix.IFLA_MASTER:
			link.Master = int(word(value, 0))
		case unix.IFLA_XDP:
			link.XDP = slices.ContainsFunc(attribute(value, unix.IFLA_XDP_ATTACHED), func(mode byte) bool { return mode != 0 })
		case unix.IFLA_LINKINFO:
			link.Kind = unix.ByteSliceToString(attribute(value, unix.IFLA_INFO_KIND))
			link.Tunnel = parseKernelTunnel(link.Kind, attribute(value, unix.IFLA_INFO_DATA))
			link.MasterKind = unix.ByteSliceToString(attribute(value, unix.IFLA_INFO_SLAVE_KIND))
			switch port := attribute(value, unix.IFLA_INFO_SLAVE_DATA); link.MasterKind {
			case "bridge":
				link.Isolated = bytes.Equal(attribute(port, unix.IFLA_BRPORT_ISOLATED), []byte{1})
			case "vrf":
				link.Table = int(word(attribute(port, unix.IFLA_VRF_PORT_TABLE), 0))
			}
		case unix.IFLA_AF_SPEC:
			settings := attribute(attribute(value, unix.AF_INET6), unix.IFLA_INET6_CONF)
			link.Forwarding = word(settings, devconfForwarding) != 0
			link.HopLimit = uint8(word(settings, devconfHopLimit))
			link.linkForwarding = word(settings, devconfForceForwarding) != 0 ||
				word(attribute(attribute(value, unix.AF_INET), unix.IFLA_INET_CONF), devconfForwarding) != 0
		}
	}
	return link
}

// IsDown reports whether the named link exists and has been set down.
func IsDown(name string) bool {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq(name)
	return err == nil && unix.IoctlIfreq(fd, unix.SIOCGIFFLAGS, request) == nil && request.Uint16()&unix.IFF_UP == 0
}
