package fastpath

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// coalescer gives received TCP the GRO that a kernel tunnel's device would (see bpf/coalesce.h).
// It is a veth pair whose far end is in a namespace that only this process holds, so that the
// pair dies with the process. Making that namespace takes CAP_SYS_ADMIN.
type coalescer struct {
	near netlink.Link
	// held are the namespace and the programs' links.
	held []io.Closer
}

// OnNoCoalescer sets what to call, at most once, if received TCP has to go without GRO.
// The function must not call the Datapath.
func (d *Datapath) OnNoCoalescer(f func(cause error)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.onNoCoalescer = f
}

// coalescerFor returns the index of the coalescer if r's links call for GRO, and otherwise 0.
func (d *Datapath) coalescerFor(r *route) uint32 {
	if d.coalescerBarred || !slices.ContainsFunc(r.links, func(l *netLink) bool { return l.gro }) {
		return 0
	}
	if d.coalescer == nil {
		c := &coalescer{}
		if err := c.build(&d.objects); err != nil {
			c.close()
			d.coalescerBarred = true
			if errors.Is(err, os.ErrPermission) {
				err = errors.New("the coalescer needs CAP_SYS_ADMIN and a network namespace of its own")
			}
			if d.onNoCoalescer != nil {
				d.onNoCoalescer(err)
			}
			return 0
		}
		d.coalescer = c
	}
	return uint32(d.coalescer.near.Attrs().Index)
}

// checkCoalescer gives up a coalescer that someone has deleted or taken down. The next use makes another.
func (d *Datapath) checkCoalescer() {
	if d.coalescer == nil {
		return
	}
	if l, err := d.kernel.link(d.coalescer.near.Attrs().Index); err != nil || !l.up {
		d.coalescer.close()
		d.coalescer = nil
	}
}

func (c *coalescer) build(objects *bpfObjects) error {
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer func() { _ = home.Close() }()
	name := fmt.Sprintf("udptund-gro%04x", rand.N(1<<16))
	if err := onSpareThread(func() error { return c.buildFarEnd(objects.TurnBack, name, home) }); err != nil {
		return err
	}
	if c.near, err = netlink.LinkByName(name); err != nil {
		return err
	}
	// A veth hands packets to its peer's GRO only if it cannot send large ones itself.
	if _, err := ethtool(name, unix.ETHTOOL_STSO, 0); err != nil {
		return err
	}
	return c.start(c.near, objects.Resume)
}

// buildFarEnd moves the calling thread to a new namespace for good.
func (c *coalescer) buildFarEnd(turnBack *ebpf.Program, nearName string, home netns.NsHandle) error {
	private, err := netns.New()
	if err != nil {
		return err
	}
	c.held = append(c.held, &private)
	queues := runtime.NumCPU()
	far := &netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{Name: "far", MTU: math.MaxUint16, NumTxQueues: queues, NumRxQueues: queues, TxQLen: -1},
		PeerName:  nearName, PeerNamespace: netlink.NsFd(home), PeerTxQLen: -1,
	}
	if err := netlink.LinkAdd(far); err != nil {
		return err
	}
	if _, err := ethtool(far.Name, unix.ETHTOOL_SGRO, 1); err != nil {
		return err
	}
	return c.start(far, turnBack)
}

// start brings up one end, silent, with a program at its ingress.
func (c *coalescer) start(end netlink.Link, program *ebpf.Program) error {
	attached, err := attach(program, end.Attrs().Index, ebpf.AttachTCXIngress)
	if err != nil {
		return err
	}
	c.held = append(c.held, attached)
	if err := netlink.LinkSetIP6AddrGenMode(end, nl.IN6_ADDR_GEN_MODE_NONE); err != nil {
		return err
	}
	return netlink.LinkSetUp(end)
}

func (c *coalescer) close() {
	if c == nil {
		return
	}
	// Closing the namespace would remove the pair too, but only a little later.
	if c.near != nil {
		_ = netlink.LinkDel(c.near)
	}
	for _, held := range c.held {
		_ = held.Close()
	}
}

// onSpareThread runs f on a thread that ends with it. That is never the main thread,
// which cannot end, and whose namespace /proc/self shows.
func onSpareThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			result <- f()
			return
		}
		defer runtime.UnlockOSThread()
		result <- onSpareThread(f)
	}()
	return <-result
}
