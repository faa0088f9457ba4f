package device

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

// Inherited is a device whose descriptors another daemon opened. They still belong to the Store.
type Inherited struct {
	// Name is the device's, as the kernel has it now.
	Name string
	TAP  bool
	// Moved says that it is in another network namespace.
	Moved bool

	item       store.Item
	persistent bool
	keeper     int
	queues     []int
}

// Inspect says what device some descriptors hold, or why they are of no use.
func Inspect(it store.Item) (*Inherited, error) {
	in := &Inherited{item: it, keeper: -1}
	for _, fd := range it.FDs {
		request, _ := unix.NewIfreq("")
		if err := unix.IoctlIfreq(fd, unix.TUNGETIFF, request); err != nil {
			return nil, fmt.Errorf("it is not a TUN or TAP device, or that has been deleted: %w", err)
		}
		flags := request.Uint16()
		if in.Name != "" && in.Name != request.Name() || flags&unix.IFF_VNET_HDR == 0 {
			return nil, errors.New("it is not a device of ours")
		}
		in.Name = request.Name()
		in.TAP = flags&unix.IFF_TAP != 0
		in.persistent = flags&unix.IFF_PERSIST != 0
		detached := flags&unix.IFF_DETACH_QUEUE != 0
		singleQueue := flags&unix.IFF_MULTI_QUEUE == 0
		if detached || singleQueue && in.keeper < 0 {
			in.keeper = fd
		} else {
			in.queues = append(in.queues, fd)
		}
		if err := unix.SetNonblock(fd, true); err != nil {
			return nil, err
		}
	}
	if in.keeper < 0 || len(in.queues) == 0 || len(in.queues) != len(it.FDs)-1 {
		return nil, errors.New("some of the device's descriptors are missing")
	}
	in.Moved = moved(in.keeper)
	return in, nil
}

// Applied is what an earlier daemon did to a device, and a later one may undo.
type Applied struct {
	Addresses []netip.Prefix
	Routes    []underlay.LinkRoute
	Bridged   bool
}

// Adopt takes the device over as it is. It applies none of o's settings to the device, so follow it with SetOffloads.
func (in *Inherited) Adopt(o Options, link underlay.Link, applied Applied) *Device {
	o.Store.Claim(in.item)
	o.TAP = in.TAP
	d := newDevice(o, in.keeper)
	d.link = &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: link.Index, Name: in.Name}}
	if in.TAP {
		d.link.Attrs().HardwareAddr = link.MAC[:]
	}
	d.mtu.Store(int32(link.MTU))
	d.descriptor = in.item.Name
	d.queues = in.queues
	d.persistent = in.persistent
	d.addresses = slices.Clone(applied.Addresses)
	d.bridged = applied.Bridged
	d.routes = map[underlay.LinkRoute]bool{}
	for _, r := range applied.Routes {
		d.routes[r] = true
	}
	return d
}

// Descriptor returns the name under which the Store has the device.
func (d *Device) Descriptor() string { return d.descriptor }

// Addresses returns those that SetAddresses has added. The caller must not keep or change them.
func (d *Device) Addresses() []netip.Prefix { return d.addresses }
