package underlay

import (
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Numbers from the kernel's headers that x/sys lacks.
const (
	sizeofTcMsg = 20
	tcaKind     = 1
	// tcIngress is the parent of ingress filters, under both the clsact and the ingress qdisc.
	tcIngress = 0xfffffff2
)

// Qdisc returns the kind of a qdisc that someone added to shape or filter a link's output, or "".
func (v *View) Qdisc(link int) (string, error) {
	qdiscs, err := v.qdiscs()
	return qdiscs[link], err
}

func (v *View) readQdiscs() (map[int]string, error) {
	replies, err := ask(v.conn, unix.RTM_GETQDISC, netlink.Dump, make([]byte, sizeofTcMsg), sizeofTcMsg)
	qdiscs := map[int]string{}
	for _, reply := range replies {
		link := int(word(reply, 1))
		handle := word(reply, 2)
		kind := tcKind(reply)
		isDefault := handle == 0 // The kernel's default qdiscs have no handle.
		queuesOutput := kind != "noqueue" && kind != "ingress"
		if !isDefault && queuesOutput && qdiscs[link] == "" {
			qdiscs[link] = kind
		}
	}
	return qdiscs, err
}

// IngressFilter returns the kind of a link's first tc ingress filter, such as "u32", or "".
// TCX programs are not filters.
func (v *View) IngressFilter(link int) (string, error) {
	return v.filters.get(link, func(link int) (string, error) {
		header := make([]byte, sizeofTcMsg)
		native.PutUint32(header[4:], uint32(link))
		native.PutUint32(header[12:], tcIngress)
		replies, err := ask(v.conn, unix.RTM_GETTFILTER, netlink.Dump, header, sizeofTcMsg)
		if len(replies) == 0 {
			return "", err
		}
		return tcKind(replies[0]), nil
	})
}

func tcKind(reply []byte) string {
	return unix.ByteSliceToString(attribute(reply[sizeofTcMsg:], tcaKind))
}
