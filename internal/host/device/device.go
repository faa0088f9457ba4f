// Package device opens TUN and TAP devices, and moves packets through them
// with checksum and segmentation offloads.
//
// A train is a GSO or GRO packet: several TCP segments or UDP datagrams behind one set of headers.
//
// Buffers belong to a worker's Reader and Writer, which serve any number of devices.
package device

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/songgao/water"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

const (
	clonePath      = "/dev/net/tun"
	raiseFileLimit = "each tunnel holds a few, so raise the limit (ulimit -Hn, or LimitNOFILE= in the unit)"
)

// ErrGone says that the device was deleted or closed. Close it, and open it anew.
var ErrGone = errors.New("the device is gone")

// Options describe a Device.
type Options struct {
	Name string
	// TAP carries Ethernet frames. Otherwise the device carries IP packets.
	TAP bool
	// Queues is the number of workers that read. It is at least 1.
	Queues int
	// Offloads lets the kernel and the Writer pass packets larger than the MTU.
	Offloads bool
	// OnOffloadFailure, if set, is called the first time that each kind of offload fails.
	// That kind is then off for a while, on this device alone.
	OnOffloadFailure func(kind string, cause error)
	// WriteFailures, if set, counts the packets that the kernel does not take from a Writer.
	WriteFailures *atomic.Uint64
	// MTU, if set, is applied before the device comes up.
	MTU int
	// MAC, if set, is given to a new TAP device.
	MAC net.HardwareAddr
	// Store, if set, keeps the descriptors for a successor.
	Store *store.Store
}

// Device is a TUN or TAP device. Readers and Writers may use it at any time,
// even after Close; its methods are for one goroutine at a time.
type Device struct {
	link       netlink.Link
	tap        bool
	persistent bool // it was there before us, and stays
	addresses  []netip.Prefix
	routes     map[underlay.LinkRoute]bool
	bridged    bool

	store      *store.Store
	descriptor string

	mtu           atomic.Int32
	offloads      offloads
	writeFailures *atomic.Uint64

	mu     sync.RWMutex // read-held while a descriptor is in use
	closed bool
	// keeper is the descriptor that keeps the device in existence, and takes all writes.
	// It is not a queue, because
	// the kernel moves a flow to the queue that last wrote to it, which reorders.
	keeper int
	queues []int
}

// Open creates the device, or attaches to a persistent one, and brings it up
// with the carrier off.
func Open(o Options) (*Device, error) {
	keeper, err := unix.Open(clonePath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, explainClone(err)
	}
	d := newDevice(o, keeper)
	if err := d.open(o); err != nil {
		d.Close()
		if errors.Is(err, unix.EPERM) {
			err = fmt.Errorf("%w; run as root or with CAP_NET_ADMIN", err)
		} else if errors.Is(err, unix.EMFILE) {
			err = fmt.Errorf("%w; %s", err, raiseFileLimit)
		}
		return nil, fmt.Errorf("device %s: %w", o.Name, err)
	}
	d.descriptor = d.store.Keep(store.Device, append(d.Queues(), d.keeper)...)
	return d, nil
}

func newDevice(o Options, keeper int) *Device {
	return &Device{
		tap: o.TAP, keeper: keeper, store: o.Store, writeFailures: cmp.Or(o.WriteFailures, new(atomic.Uint64)),
		offloads: offloads{retry: offloadRetry, onFailure: o.OnOffloadFailure},
	}
}

func explainClone(err error) error {
	advice := "load the tun module (modprobe tun), or give the container this device"
	if errors.Is(err, fs.ErrPermission) {
		advice = "run as root, or let this user read and write it"
	} else if errors.Is(err, unix.EMFILE) {
		advice = raiseFileLimit
	}
	return fmt.Errorf("open %s: %w; %s", clonePath, err, advice)
}

func (d *Device) open(o Options) error {
	multiQueue, err := d.claim(o.Name)
	if err != nil {
		return err
	}
	d.link, err = netlink.LinkByName(o.Name)
	if err != nil {
		return err
	}
	d.mtu.Store(int32(d.link.Attrs().MTU))
	if err := unix.IoctlSetPointerInt(d.keeper, unix.TUNSETVNETHDRSZ, virtioLen); err != nil {
		return fmt.Errorf("set the offload header's size: %w", err)
	}
	if multiQueue {
		err = d.openQueues(o.Name, max(o.Queues, 1))
	} else {
		err = d.addQueue(d.keeper)
	}
	if err != nil {
		return err
	}
	if err := d.SetOffloads(o.Offloads); err != nil {
		return err
	}
	return d.bringUp(o)
}

// claim binds the keeper to a new device, or else to an idle persistent one.
func (d *Device) claim(name string) (multiQueue bool, err error) {
	flags := uint16(unix.IFF_TUN)
	mode := netlink.TUNTAP_MODE_TUN
	kind := "TUN"
	if d.tap {
		flags = unix.IFF_TAP
		mode = netlink.TUNTAP_MODE_TAP
		kind = "TAP"
	}
	// The water library cannot ask for the offload header, but its queues inherit it.
	flags |= unix.IFF_NO_PI | unix.IFF_VNET_HDR
	err = d.request(unix.TUNSETIFF, name, flags|unix.IFF_MULTI_QUEUE|unix.IFF_TUN_EXCL)
	if !errors.Is(err, unix.EBUSY) {
		return true, err
	}

	link, err := netlink.LinkByName(name)
	if err != nil {
		return false, err
	}
	existing, ok := link.(*netlink.Tuntap)
	if !ok || existing.Mode != mode {
		return false, fmt.Errorf("the name is taken by a device that is not %s (%s); delete it, or rename the tunnel", kind, link.Type())
	}
	errInUse := errors.New("another program is using it; stop that program, or rename the tunnel")
	if existing.NonPersist || existing.Queues+existing.DisabledQueues > 0 {
		return false, errInUse
	}
	d.persistent = true
	multiQueue = existing.Flags&netlink.TUNTAP_MULTI_QUEUE != 0
	if multiQueue {
		flags |= unix.IFF_MULTI_QUEUE
	}
	err = d.request(unix.TUNSETIFF, name, flags)
	if errors.Is(err, unix.EBUSY) {
		err = errInUse
	}
	return multiQueue, err
}

func (d *Device) request(call uint, name string, flags uint16) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	request.SetUint16(flags)
	return unix.IoctlIfreq(d.keeper, call, request)
}

func (d *Device) openQueues(name string, count int) error {
	config := water.Config{DeviceType: water.TUN}
	if d.tap {
		config.DeviceType = water.TAP
	}
	config.Name = name
	config.MultiQueue = true
	config.Persist = d.persistent
	if err := d.request(unix.TUNSETQUEUE, "", unix.IFF_DETACH_QUEUE); err != nil {
		return fmt.Errorf("detach the first queue: %w", err)
	}
	for range count {
		queue, err := water.New(config)
		if err != nil {
			return fmt.Errorf("open a queue: %w", err)
		}
		err = d.adopt(queue)
		_ = queue.Close()
		if err != nil {
			return err
		}
	}
	return nil
}

// adopt takes a copy of water's descriptor. The original is in Go's own
// poller, which every packet would wake, and would be inherited across exec.
func (d *Device) adopt(queue *water.Interface) error {
	file, ok := queue.ReadWriteCloser.(*os.File)
	if !ok {
		return errors.New("a queue is not a file")
	}
	return d.addQueue(int(file.Fd()))
}

func (d *Device) addQueue(original int) error {
	fd, err := unix.FcntlInt(uintptr(original), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open a queue: %w", err)
	}
	d.queues = append(d.queues, fd)
	return unix.SetNonblock(fd, true)
}

// Persistent reports whether the device was there before Open, and so outlasts Close.
func (d *Device) Persistent() bool { return d.persistent }

// Queues returns a descriptor to poll for each queue. A persistent device may
// have just one. Stop polling them before Close.
func (d *Device) Queues() []int { return slices.Clone(d.queues) }

// Index returns the interface index.
func (d *Device) Index() int { return d.link.Attrs().Index }

// MAC returns the hardware address that a TAP device had when it was opened, or joined a bridge.
func (d *Device) MAC() net.HardwareAddr { return d.link.Attrs().HardwareAddr }

// SetCarrier tells the kernel, and so routing daemons, whether the tunnel works.
func (d *Device) SetCarrier(on bool) error {
	value := 0
	if on {
		value = 1
	}
	if err := unix.IoctlSetPointerInt(d.keeper, unix.TUNSETCARRIER, value); err != nil {
		return fmt.Errorf("set the carrier: %w", err)
	}
	if on {
		// The kernel drops what is sent until deferred work restarts the device's queue.
		// Asking for the link does that work now (rtnl_getlink).
		_, _ = netlink.LinkByIndex(d.link.Attrs().Index)
	}
	return nil
}

// Close deletes the device. A persistent one stays, without our routes, addresses and
// offloads. If the Store is being left to a successor, the device stays as it is.
// The kernel takes some milliseconds, so close many in parallel.
func (d *Device) Close() {
	d.mu.Lock()
	again := d.closed
	d.closed = true
	d.mu.Unlock()
	if again {
		return
	}
	d.store.Drop(d.descriptor)
	switch {
	case d.link == nil || d.store.Leaving(): // There is nothing to undo.
	case d.persistent:
		// These fail only if the device is gone already.
		_, _ = d.SetRoutes(nil, 0, nil)
		_ = d.SetAddresses(nil)
		_ = d.SetOffloads(false)
	case d.store.Shared() && d.exists() && !d.Moved():
		_ = netlink.LinkDel(d.link) // The other holders of its descriptors would keep it, and its name, for a moment.
	}
	d.offloads.mu.Lock()
	d.offloads.released = true
	d.offloads.mu.Unlock()
	for _, fd := range append(d.queues, d.keeper) {
		_ = unix.Close(fd)
	}
}

func (d *Device) exists() bool { return d.request(unix.TUNGETIFF, "", 0) == nil }
