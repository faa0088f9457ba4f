package fastpath

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const nearPrefix, farPrefix = "udptund-gro", "udptund-far"

// coalescer gives received TCP the GRO that a kernel tunnel's device would (see bpf/coalesce.h).
// It is a veth pair whose far end is in a namespace that only this process holds, so that the
// pair dies with the process. Without CAP_SYS_ADMIN to make one, both ends stay in the host's.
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
	suffix := fmt.Sprintf("%04x", rand.N(1<<16))
	err = onSpareThread(func() error {
		namespace, err := netns.New()
		if err != nil {
			return c.buildFarEnd(objects.Resume, suffix, home)
		}
		c.held = append(c.held, &namespace)
		return c.buildFarEnd(objects.TurnBack, suffix, home)
	})
	// The near end is looked up even after a failure, so that close deletes the pair.
	near, missing := netlink.LinkByName(nearPrefix + suffix)
	if missing == nil && !errors.Is(err, os.ErrExist) {
		c.near = near
	}
	if err := cmp.Or(err, missing); err != nil {
		return err
	}
	// A veth hands packets to its peer's GRO only if it cannot send large ones itself.
	if _, err := ethtool(nearPrefix+suffix, unix.ETHTOOL_STSO, 0); err != nil {
		return err
	}
	return c.start(c.near, objects.Resume)
}

// buildFarEnd makes the pair, with its far end in the calling thread's namespace.
func (c *coalescer) buildFarEnd(program *ebpf.Program, suffix string, home netns.NsHandle) error {
	queues := runtime.NumCPU()
	far := &netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{Name: farPrefix + suffix, MTU: math.MaxUint16, NumTxQueues: queues, NumRxQueues: queues, TxQLen: -1},
		PeerName:  nearPrefix + suffix, PeerNamespace: netlink.NsFd(home), PeerTxQLen: -1,
	}
	if err := netlink.LinkAdd(far); err != nil {
		return err
	}
	if _, err := ethtool(far.Name, unix.ETHTOOL_SGRO, 1); err != nil {
		return err
	}
	return c.start(far, program)
}

// removeDeadCoalescers deletes the pairs that killed daemons have left. Their programs died with them.
func removeDeadCoalescers() {
	links, _ := netlink.LinkList() // a pair that is missed does no harm
	for _, l := range links {
		if l.Type() != "veth" || !strings.HasPrefix(l.Attrs().Name, farPrefix) || l.Attrs().Flags&net.FlagUp == 0 {
			continue
		}
		attached, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXIngress})
		if err == nil && len(attached.Programs) == 0 {
			_ = netlink.LinkDel(l)
		}
	}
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
