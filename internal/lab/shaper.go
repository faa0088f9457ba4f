package lab

import (
	"time"

	"github.com/vishvananda/netlink"
)

// SlowLinkQueue is the queue of a typical slow link.
const SlowLinkQueue = 200 * time.Millisecond

// Shape limits what the routers send to each end to kilobits a second, Ethernet headers included.
// Packets wait for their turn in a queue of the given length, and those that find it full are dropped.
func (n *Network) Shape(kilobits int, queue time.Duration) {
	n.t.Helper()
	const burst = 1600 // bytes: one packet of full size
	rate := uint64(kilobits) * 1000 / 8
	for end, router := range n.gateways() {
		router.must("add a tbf qdisc", router.Netlink.QdiscReplace(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: router.Link("to-" + end.Name).Attrs().Index, Parent: netlink.HANDLE_ROOT},
			Rate:       rate, Buffer: netlink.Xmittime(rate, burst), Limit: burst + uint32(float64(rate)*queue.Seconds()),
		}))
	}
}

// Shaping counts packets in both directions. A packet may be delayed more than once.
type Shaping struct{ Delayed, Dropped uint32 }

// Shaped returns what the limits of Shape have done so far.
func (n *Network) Shaped() (s Shaping) {
	n.t.Helper()
	for end, router := range n.gateways() {
		qdiscs, err := router.Netlink.QdiscList(router.Link("to-" + end.Name))
		router.must("list the qdiscs", err)
		for _, qdisc := range qdiscs {
			queue := qdisc.Attrs().Statistics.Queue
			s = Shaping{s.Delayed + queue.Overlimits, s.Dropped + queue.Drops}
		}
	}
	return s
}
