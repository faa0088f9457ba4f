package tcx

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
)

// AddVeth joins the host to the namespace. The near end is in the host, and its name is a prefix and four digits.
// attrs may give the far end an index, and another name.
func (n *Namespace) AddVeth(prefix string, attrs netlink.LinkAttrs) (near, far netlink.Link, err error) {
	name := fmt.Sprintf("%s%04x", prefix, rand.N(1<<16))
	attrs.Name = cmp.Or(attrs.Name, name)
	attrs.MTU = math.MaxUint16
	attrs.NumTxQueues = runtime.NumCPU()
	attrs.NumRxQueues = runtime.NumCPU()
	attrs.TxQLen = -1
	far = &netlink.Veth{LinkAttrs: attrs, PeerName: name, PeerNamespace: netlink.NsFd(n.home), PeerTxQLen: -1}
	if err := n.Do(func() error { return netlink.LinkAdd(far) }); err != nil {
		return nil, nil, err
	}
	near, err = netlink.LinkByName(name)
	return near, far, err
}

// SetUpQuietly brings up a link with no link-local address, so that it sends nothing of its own.
func SetUpQuietly(l netlink.Link) error {
	if err := netlink.LinkSetIP6AddrGenMode(l, nl.IN6_ADDR_GEN_MODE_NONE); err != nil {
		return err
	}
	return netlink.LinkSetUp(l)
}

// AwaitVeth returns once both ends of a pair can carry packets.
func (n *Namespace) AwaitVeth(near, far netlink.Link) error {
	if err := waitUntilUp(near.Attrs().Index); err != nil {
		return err
	}
	return n.Do(func() error { return waitUntilUp(far.Attrs().Index) })
}

// waitUntilUp waits for a link to get its queues, which Linux gives it a little after its carrier.
func waitUntilUp(index int) error {
	for deadline := time.Now().Add(2 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if l, err := netlink.LinkByIndex(index); err != nil || l.Attrs().OperState == netlink.OperUp {
			return err
		}
	}
	return errors.New("the link did not come up")
}
