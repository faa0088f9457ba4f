package fastpath

import (
	"encoding/binary"
	"errors"
	"iter"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Numbers from the kernel's headers that x/sys lacks.
const (
	sizeofTcMsg      = 20
	sizeofFibRuleHdr = 12
	tcaKind          = 1
	fraDSCP          = 25
	fraFlowLabel     = 26
	devconfHopLimit  = 1
)

var native = binary.NativeEndian

// rtnetlink asks the kernel about routes, links and qdiscs. Unlike the general library, it can
// put ports in a route query and read a link's IPv6 settings.
type rtnetlink struct{ conn *netlink.Conn }

func dialRtnetlink() (*rtnetlink, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, err
	}
	return &rtnetlink{conn}, nil
}

func (k *rtnetlink) close() {
	if k != nil {
		_ = k.conn.Close()
	}
}

// ask returns the replies to a request, each at least headerLen long. A refusal is a bare errno.
func ask(conn *netlink.Conn, kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte, headerLen int) ([][]byte, error) {
	messages, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: body,
	})
	if errno, refused := errors.AsType[unix.Errno](err); refused {
		return nil, errno
	}
	var replies [][]byte
	for _, m := range messages {
		if len(m.Data) >= headerLen {
			replies = append(replies, m.Data)
		}
	}
	if err == nil && flags != netlink.Dump && len(replies) == 0 {
		err = unix.EBADMSG
	}
	return replies, err
}

// attributes yields the type and value of each netlink attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		decoder, err := netlink.NewAttributeDecoder(b)
		for err == nil && decoder.Next() {
			if !yield(decoder.Type(), decoder.Bytes()) {
				return
			}
		}
	}
}

func attribute(b []byte, kind uint16) []byte {
	for found, value := range attributes(b) {
		if found == kind {
			return value
		}
	}
	return nil
}

// word returns the i-th 32-bit number in b, or 0 if b is too short.
func word(b []byte, i int) uint32 {
	if len(b) < 4*i+4 {
		return 0
	}
	return native.Uint32(b[4*i:])
}

type routeAnswer struct {
	// links has an entry for each next hop.
	links        []int
	gateway      netip.Addr
	hopLimit     uint8
	encapsulates bool
}

func (k *rtnetlink) route(q routeQuery, flags uint32) (routeAnswer, error) {
	encoder := netlink.NewAttributeEncoder()
	encoder.Bytes(unix.RTA_DST, q.remote.AsSlice())
	encoder.Bytes(unix.RTA_SRC, q.local.AsSlice())
	encoder.Uint32(unix.RTA_OIF, uint32(q.scope))
	encoder.Uint32(unix.RTA_MARK, q.mark)
	encoder.Uint8(unix.RTA_IP_PROTO, unix.IPPROTO_UDP)
	encoder.Bytes(unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, q.sourcePort))
	encoder.Bytes(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, q.port))
	selectors, err := encoder.Encode()
	if err != nil {
		return routeAnswer{}, err
	}
	header := native.AppendUint32([]byte{unix.AF_INET6, 128, 128, 0, 0, 0, 0, 0}, flags)
	replies, err := ask(k.conn, unix.RTM_GETROUTE, 0, append(header, selectors...), unix.SizeofRtMsg)
	if err != nil {
		return routeAnswer{}, err
	}
	var a routeAnswer
	for kind, value := range attributes(replies[0][unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_OIF:
			a.links = append(a.links, int(word(value, 0)))
		case unix.RTA_GATEWAY:
			a.gateway, _ = netip.AddrFromSlice(value)
		case unix.RTA_METRICS:
			a.hopLimit = uint8(word(attribute(value, unix.RTAX_HOPLIMIT), 0))
		case unix.RTA_ENCAP:
			a.encapsulates = true
		case unix.RTA_MULTIPATH:
			a.addNextHops(value)
		}
	}
	return a, nil
}

func (a *routeAnswer) addNextHops(b []byte) {
	for len(b) >= unix.SizeofRtNexthop {
		length := min(max(int(native.Uint16(b)), unix.SizeofRtNexthop), len(b))
		a.links = append(a.links, int(word(b, 1)))
		if attribute(b[unix.SizeofRtNexthop:length], unix.RTA_ENCAP) != nil {
			a.encapsulates = true
		}
		b = b[length:]
	}
}

type netLink struct {
	index                         int
	name                          string
	mtu                           uint32
	hopLimit                      uint8
	ethernet, up, forwarding, gro bool
}

func (k *rtnetlink) link(index int) (*netLink, error) {
	header := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(header[4:], uint32(index))
	replies, err := ask(k.conn, unix.RTM_GETLINK, 0, header, unix.SizeofIfInfomsg)
	if err != nil {
		return nil, err
	}
	l := &netLink{
		index:    index,
		ethernet: native.Uint16(replies[0][2:]) == unix.ARPHRD_ETHER,
		up:       word(replies[0], 2)&unix.IFF_LOWER_UP != 0,
	}
	for kind, value := range attributes(replies[0][unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.name = unix.ByteSliceToString(value)
		case unix.IFLA_MTU:
			l.mtu = word(value, 0)
		case unix.IFLA_AF_SPEC:
			settings := attribute(attribute(value, unix.AF_INET6), unix.IFLA_INET6_CONF)
			l.forwarding, l.hopLimit = word(settings, 0) != 0, uint8(word(settings, devconfHopLimit))
		}
	}
	gro, err := ethtool(l.name, unix.ETHTOOL_GGRO, 0)
	l.gro = err == nil && gro != 0
	return l, nil
}

// operatorQdiscs returns, by device, the kind of any qdisc that someone added to shape or filter its output.
func (k *rtnetlink) operatorQdiscs() (map[int]string, error) {
	replies, err := ask(k.conn, unix.RTM_GETQDISC, netlink.Dump, make([]byte, sizeofTcMsg), sizeofTcMsg)
	qdiscs := map[int]string{}
	for _, reply := range replies {
		// The kernel's default qdiscs have no handle.
		device, handle := int(word(reply, 1)), word(reply, 2)
		if handle == 0 || qdiscs[device] != "" {
			continue
		}
		if kind := unix.ByteSliceToString(attribute(reply[sizeofTcMsg:], tcaKind)); kind != "noqueue" && kind != "ingress" {
			qdiscs[device] = kind
		}
	}
	return qdiscs, err
}

// hasFinickyRules reports whether an IPv6 rule reads the traffic class, flow label or source port.
func (k *rtnetlink) hasFinickyRules() (bool, error) {
	header := make([]byte, sizeofFibRuleHdr)
	header[0] = unix.AF_INET6
	replies, err := ask(k.conn, unix.RTM_GETRULE, netlink.Dump, header, sizeofFibRuleHdr)
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) {
		return false, nil // a kernel without policy routing
	}
	for _, reply := range replies {
		if tos := reply[3]; tos != 0 {
			return true, nil
		}
		for kind := range attributes(reply[sizeofFibRuleHdr:]) {
			if kind == fraDSCP || kind == fraFlowLabel || kind == unix.FRA_SPORT_RANGE {
				return true, nil
			}
		}
	}
	return false, err
}
