package device

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func (d *Device) bringUp(o Options) error {
	if err := d.SetCarrier(false); err != nil {
		return err
	}
	if o.MTU != 0 {
		if err := d.SetMTU(o.MTU); err != nil {
			return err
		}
	}
	if !d.persistent {
		// By default each of 256 possible queues gets a qdisc that never holds a
		// packet. That only wastes memory, so a failure is no reason to stop.
		root := netlink.QdiscAttrs{LinkIndex: d.Index(), Parent: netlink.HANDLE_ROOT}
		_ = netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: root, QdiscType: "noqueue"})

		if d.tap && o.MAC != nil {
			if err := d.setMAC(o.MAC); err != nil {
				return err
			}
		}
	}
	if err := netlink.LinkSetUp(d.link); err != nil {
		return fmt.Errorf("bring up: %w", err)
	}
	return nil
}

// SetMTU sets the device's MTU.
func (d *Device) SetMTU(mtu int) error {
	if d.Moved() {
		return nil
	}
	if err := netlink.LinkSetMTU(d.link, mtu); err != nil {
		return fmt.Errorf("set MTU %d: %w", mtu, err)
	}
	d.mtu.Store(int32(mtu))
	return nil
}

// SetAddresses adds the addresses that are missing, and removes those that an
// earlier call added and this one omits. It leaves all others alone.
func (d *Device) SetAddresses(want []netip.Prefix) error {
	if len(want)+len(d.addresses) == 0 || d.Moved() {
		return nil
	}
	var errs []error
	// Removal comes first: it can take other IPv4 addresses of the subnet with it.
	d.addresses = slices.DeleteFunc(d.addresses, func(p netip.Prefix) bool {
		if slices.Contains(want, p) {
			return false
		}
		if err := netlink.AddrDel(d.link, address(p)); err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) {
			errs = append(errs, fmt.Errorf("remove address %s: %w", p, err))
			return false
		}
		return true
	})
	for _, p := range want {
		switch err := netlink.AddrAdd(d.link, address(p)); {
		case errors.Is(err, unix.EEXIST):
		case errors.Is(err, unix.EACCES):
			errs = append(errs, fmt.Errorf("add address %s: %w; set the sysctl net.ipv6.conf.default.disable_ipv6 to 0", p, err))
		case err != nil:
			errs = append(errs, fmt.Errorf("add address %s: %w", p, err))
		case !slices.Contains(d.addresses, p):
			d.addresses = append(d.addresses, p)
		}
	}
	return errors.Join(errs...)
}

func address(p netip.Prefix) *netlink.Addr {
	a := &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}}
	if p.Addr().Is6() {
		a.Flags = unix.IFA_F_NODAD // usable as soon as the path is
	}
	return a
}

// SetBridge joins an existing bridge. An empty name leaves the bridge that an
// earlier call joined, but not one that the operator chose.
func (d *Device) SetBridge(name string) error {
	if d.Moved() {
		return nil
	}
	if name == "" {
		if d.bridged {
			if err := netlink.LinkSetNoMaster(d.link); err != nil {
				return fmt.Errorf("leave the bridge: %w", err)
			}
		}
		d.bridged = false
		return nil
	}
	bridge, err := netlink.LinkByName(name)
	switch {
	case errors.As(err, &netlink.LinkNotFoundError{}):
		return fmt.Errorf("bridge %s does not exist; create it with: ip link add %[1]s up type bridge", name)
	case err != nil:
		return fmt.Errorf("find bridge %s: %w", name, err)
	case bridge.Type() != "bridge":
		return fmt.Errorf("%s is a %s device; name a bridge instead", name, bridge.Type())
	}
	if err := d.setHighMAC(bridge); err != nil {
		return err
	}
	if err := netlink.LinkSetMaster(d.link, bridge); err != nil {
		return fmt.Errorf("join bridge %s: %w", name, err)
	}
	d.bridged = true
	return nil
}

// setHighMAC gives the device a high address. A bridge that has none of its own takes the lowest of its
// ports', and would be cut off from its neighbours each time that ours came or went.
func (d *Device) setHighMAC(bridge netlink.Link) error {
	if d.persistent && bytes.Compare(d.MAC(), bridge.Attrs().HardwareAddr) > 0 {
		return nil // The operator's choice does no harm.
	}
	return d.setMAC(slices.Concat(net.HardwareAddr{0xfe, 0xff, 0xff}, d.MAC()[3:]))
}

func (d *Device) setMAC(mac net.HardwareAddr) error {
	if bytes.Equal(mac, d.MAC()) {
		return nil
	}
	if err := netlink.LinkSetHardwareAddr(d.link, mac); err != nil {
		return fmt.Errorf("set MAC address %s: %w", mac, err)
	}
	d.link.Attrs().HardwareAddr = slices.Clone(mac)
	return nil
}

// SetIsolated keeps the bridge from forwarding between this port and other isolated ones, or lets it again.
func (d *Device) SetIsolated(isolated bool) error {
	if d.Moved() {
		return nil
	}
	if err := netlink.LinkSetIsolated(d.link, isolated); err != nil {
		return fmt.Errorf("set the bridge port's isolation: %w", err)
	}
	return nil
}

// QueueDrops returns, by name, how many outgoing packets each device of the
// namespace has dropped. For ours, that is what a full queue could not hold.
func QueueDrops() (map[string]uint64, error) {
	const transmitDropColumn = 11
	table, err := os.ReadFile("/proc/thread-self/net/dev")
	if err != nil {
		return nil, err
	}
	drops := map[string]uint64{}
	for line := range strings.Lines(string(table)) {
		name, rest, _ := strings.Cut(line, ":")
		if columns := strings.Fields(rest); len(columns) > transmitDropColumn {
			if count, err := strconv.ParseUint(columns[transmitDropColumn], 10, 64); err == nil {
				drops[strings.TrimSpace(name)] = count
			}
		}
	}
	return drops, nil
}
