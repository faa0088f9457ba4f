package underlay

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// KernelTunnel describes a VXLAN or Geneve device. Its Port is 0 for any other link.
type KernelTunnel struct {
	Port uint16
	// IPv4 says that its outer addresses are. With External it may have outer addresses of either kind.
	IPv4, External         bool
	SendsZero, AcceptsZero bool
	// FirstSourcePort and LastSourcePort are 0 unless it has been given a range.
	FirstSourcePort, LastSourcePort uint16
}

// The attribute of Geneve's range of source ports, since Linux 6.15.
const geneveSourcePorts = 15

func parseKernelTunnel(kind string, data []byte) KernelTunnel {
	isSet := func(name uint16) bool { return bytes.Equal(attribute(data, name), []byte{1}) }
	has := func(name uint16) bool { return attribute(data, name) != nil }
	var t KernelTunnel
	var sourcePorts []byte
	switch kind {
	case "vxlan":
		t = KernelTunnel{
			Port: portAt(attribute(data, unix.IFLA_VXLAN_PORT), 0),
			IPv4: has(unix.IFLA_VXLAN_LOCAL) || has(unix.IFLA_VXLAN_GROUP), External: isSet(unix.IFLA_VXLAN_COLLECT_METADATA),
			SendsZero: isSet(unix.IFLA_VXLAN_UDP_ZERO_CSUM6_TX), AcceptsZero: isSet(unix.IFLA_VXLAN_UDP_ZERO_CSUM6_RX),
		}
		sourcePorts = attribute(data, unix.IFLA_VXLAN_PORT_RANGE)
	case "geneve":
		t = KernelTunnel{
			Port: portAt(attribute(data, unix.IFLA_GENEVE_PORT), 0),
			IPv4: has(unix.IFLA_GENEVE_REMOTE), External: has(unix.IFLA_GENEVE_COLLECT_METADATA),
			SendsZero: isSet(unix.IFLA_GENEVE_UDP_ZERO_CSUM6_TX), AcceptsZero: isSet(unix.IFLA_GENEVE_UDP_ZERO_CSUM6_RX),
		}
		sourcePorts = attribute(data, geneveSourcePorts)
	}
	t.FirstSourcePort = portAt(sourcePorts, 0)
	t.LastSourcePort = portAt(sourcePorts, 1)
	return t
}

// portAt returns the i-th port in b, or 0 if b is too short.
func portAt(b []byte, i int) uint16 {
	if len(b) < 2*i+2 {
		return 0
	}
	return uint16(b[2*i])<<8 | uint16(b[2*i+1])
}

// Links lists all links, in the order of their indexes.
func (v *View) Links() ([]Link, error) { return v.allLinks() }

func (v *View) readLinks() (links []Link, err error) {
	replies, err := ask(v.conn, unix.RTM_GETLINK, netlink.Dump, make([]byte, unix.SizeofIfInfomsg), unix.SizeofIfInfomsg)
	for _, reply := range replies {
		links = append(links, parseLink(reply))
	}
	slices.SortStableFunc(links, func(a, b Link) int { return a.Index - b.Index })
	return slices.CompactFunc(links, func(a, b Link) bool { return a.Index == b.Index }), err
}

// MovedTunnels lists the kernel tunnels that were made in this network namespace, and so have their sockets here, but are now in another.
// Nothing announces a change of those.
func (v *View) MovedTunnels() (links []Link) {
	const headerLen = 4 // struct rtgenmsg
	own := netlink.NewAttributeEncoder()
	own.Uint32(unix.NETNSA_PID, uint32(unix.Gettid()))
	selector, _ := own.Encode() // A number always encodes.
	self, err := ask(v.conn, unix.RTM_GETNSID, 0, append(make([]byte, headerLen), selector...), headerLen)
	if err != nil {
		return nil
	}
	others, _ := ask(v.conn, unix.RTM_GETNSID, netlink.Dump, make([]byte, headerLen), headerLen)
	ownID := attribute(self[0][headerLen:], unix.NETNSA_NSID)
	for _, other := range others {
		id := attribute(other[headerLen:], unix.NETNSA_NSID)
		selector, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.IFLA_TARGET_NETNSID, Data: id}})
		if err != nil {
			continue
		}
		replies, _ := ask(v.conn, unix.RTM_GETLINK, netlink.Dump, append(make([]byte, unix.SizeofIfInfomsg), selector...), unix.SizeofIfInfomsg)
		for _, reply := range replies {
			home := attribute(reply[unix.SizeofIfInfomsg:], unix.IFLA_LINK_NETNSID)
			if link := parseLink(reply); link.Tunnel.Port != 0 && home != nil && bytes.Equal(home, ownID) {
				links = append(links, link)
			}
		}
	}
	return links
}

// IPv6Addresses lists those at which the host may receive: its own, and the anycast address of each subnet's routers.
func (v *View) IPv6Addresses() (list []netip.Addr) {
	const longestSubnet = 126
	for _, a := range v.addressesOf(AnyLink) {
		if !a.Addr().Is6() {
			continue
		}
		list = append(list, a.Addr())
		if a.Bits() <= longestSubnet {
			list = append(list, a.Masked().Addr())
		}
	}
	return list
}
