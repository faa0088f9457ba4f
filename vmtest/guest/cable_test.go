//go:build vmtest

package guest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/udptund/udptund/internal/lab"
)

// The drivers of the guest's NICs. It has two cables of virtio-net, and one of each of the others.
const (
	virtio  = "virtio_net"
	e1000e  = "e1000e"
	vmxnet3 = "vmxnet3"
)

// routerLink is the router's link towards an end.
func routerLink(end *lab.Host) string { return "to-" + end.Name }

// Rewire replaces the veth between an end and the router. The function must make
// the links lab.Uplink in the end and routerLink(end) in the router.
func (n *network) Rewire(end *lab.Host, connect func()) {
	n.t.Helper()
	end.DeleteLink(lab.Uplink)
	connect()
	gateway := fmt.Sprintf("2001:db8:%s::fe", end.Name)
	n.Router.SetUp(routerLink(end))
	n.Router.AddAddress(routerLink(end), gateway+"/64")
	end.SetUp(lab.Uplink)
	end.AddAddress(lab.Uplink, end.Addr.String()+"/64")
	end.Run("ip", "route", "add", "default", "via", gateway)
	n.A.WaitReachable(n.B.Addr)
}

// UseNIC joins an end to the router by a cable between two NICs.
func (n *network) UseNIC(end *lab.Host, driver string) {
	n.t.Helper()
	n.Rewire(end, func() { n.Cable(driver, end, lab.Uplink, routerLink(end)) })
}

// Cable gives a host and the router the two NICs of a free cable, which are down, until the test ends.
func (n *network) Cable(driver string, h *lab.Host, link, atRouter string) {
	n.t.Helper()
	links, err := netlink.LinkList()
	must(n.t, err)
	links = slices.DeleteFunc(links, func(l netlink.Link) bool {
		target, _ := os.Readlink(filepath.Join("/sys/class/net", l.Attrs().Name, "device/driver"))
		return filepath.Base(target) != driver
	})
	// The addresses of a cable's NICs differ only in the last byte, so they sort side by side.
	slices.SortFunc(links, func(a, b netlink.Link) int { return slices.Compare(permanentAddress(a), permanentAddress(b)) })
	if len(links) < 2 {
		n.t.Fatalf("no cable of %s is free", driver)
	}
	n.lend(links[0], h, link)
	n.lend(links[1], n.Router.Host, atRouter)
}

func permanentAddress(link netlink.Link) net.HardwareAddr { return link.Attrs().PermHWAddr }

// renameNICs frees the names that the kernel gave, such as eth0, which the tests use for links of their own.
func renameNICs() error {
	links, err := netlink.LinkList()
	for _, link := range links {
		if address := permanentAddress(link); len(address) == 6 {
			err = errors.Join(err, netlink.LinkSetName(link, fmt.Sprintf("nic%x", []byte(address[4:]))))
		}
	}
	return err
}

// lend moves a NIC into a host. A dying namespace would give it back too, but too late for the next test.
func (n *network) lend(nic netlink.Link, h *lab.Host, name string) {
	n.t.Helper()
	var namespace netns.NsHandle
	must(n.t, h.Do(func() (err error) {
		namespace, err = netns.Get()
		return err
	}))
	defer namespace.Close()
	spare := nic.Attrs().Name
	must(n.t, netlink.LinkSetNsFd(nic, int(namespace)))
	must(n.t, h.Netlink.LinkSetName(h.Link(spare), name))
	n.t.Cleanup(func() {
		link := h.Link(name)
		must(n.t, errors.Join(
			h.Netlink.LinkSetNoMaster(link), h.Netlink.LinkSetDown(link),
			h.Netlink.LinkSetName(link, spare), h.Netlink.LinkSetNsPid(link, 1)))
	})
}
