package overlay

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

const (
	segmenterPrefix = "udptund-seg"
	// rebuildGap spaces the attempts to build a segmenter.
	rebuildGap = 10 * time.Second
)

// segmenter is the veth pair of bpf/segmenter.h. Each daemon builds its own, and a predecessor's serves until TakeOver.
type segmenter struct {
	objects   *bpfObjects
	namespace *tcx.Namespace
	store     *store.Store
	// err says why there is none.
	err       error
	built     time.Time
	near, far netlink.Link
	attached  []*tcx.Link
}

func newSegmenter(objects *bpfObjects, namespace *tcx.Namespace, s *store.Store) *segmenter {
	g := &segmenter{objects: objects, namespace: namespace, store: s, err: namespace.Err}
	if g.err == nil {
		g.rebuild()
	}
	return g
}

// RepairSegmenter builds it again if someone has deleted its link or taken it down. Without it, a train
// cannot be given checksums, and the result says why.
func (d *Datapath) RepairSegmenter(linkAt func(index int) (underlay.Link, bool)) error {
	g := d.segmenter
	if g.namespace.Err != nil {
		return g.err
	}
	if g.near != nil {
		if near, _ := linkAt(g.near.Attrs().Index); near.Carrier {
			return nil
		}
		g.dismantle()
		g.err = errors.New("its link was deleted or set down")
	}
	if time.Since(g.built) >= rebuildGap {
		g.rebuild()
	}
	return g.err
}

func (g *segmenter) rebuild() {
	g.built = time.Now()
	g.err = nil
	if err := g.build(); err != nil {
		g.dismantle()
		g.err = fmt.Errorf("making a veth pair: %w", err)
	}
}

func (g *segmenter) build() (err error) {
	g.near, g.far, err = g.namespace.AddVeth(segmenterPrefix, netlink.LinkAttrs{})
	if err != nil {
		return err
	}
	err = g.namespace.Do(func() error {
		_, err := tcx.Ethtool(g.far.Attrs().Name, unix.ETHTOOL_STXCSUM, 0)
		return errors.Join(err, g.start(g.far, g.objects.SegmenterFar))
	})
	if err != nil {
		return err
	}
	if err := errors.Join(netlink.LinkSetGSOMaxSegs(g.near, 1), g.start(g.near, g.objects.SegmenterNear)); err != nil {
		return err
	}
	if err := g.namespace.AwaitVeth(g.near, g.far); err != nil {
		return err
	}
	return g.objects.Segmenter.Set(uint32(g.near.Attrs().Index))
}

func (g *segmenter) start(l netlink.Link, program *ebpf.Program) error {
	attached, err := tcx.Attach(tcx.Hook{Index: l.Attrs().Index, Direction: ebpf.AttachTCXIngress}, program, g.store, store.SegmenterLink)
	if err != nil {
		return err
	}
	g.attached = append(g.attached, attached)
	return tcx.SetUpQuietly(l)
}

// deleteOthers deletes the segmenters of predecessors from an inherited namespace.
func (g *segmenter) deleteOthers() {
	keep := ""
	if g.far != nil {
		keep = g.far.Attrs().Name
	}
	deleteSegmenters(g.namespace, keep)
}

// DropInheritedSegmenter is for a daemon with no Datapath, which would otherwise keep its predecessor's link on the host.
func DropInheritedSegmenter(n *tcx.Namespace) { deleteSegmenters(n, "") }

func deleteSegmenters(n *tcx.Namespace, keep string) {
	if !n.Inherited {
		return
	}
	_ = n.Do(func() error {
		all, err := netlink.LinkList()
		for _, l := range all {
			if name := l.Attrs().Name; strings.HasPrefix(name, segmenterPrefix) && name != keep {
				_ = netlink.LinkDel(l)
			}
		}
		return err
	})
}

func (g *segmenter) dismantle() {
	_ = g.objects.Segmenter.Set(uint32(0)) // a write to mapped memory
	if g.far != nil {
		_ = g.namespace.Do(func() error { return netlink.LinkDel(g.far) })
	}
	g.detach()
}

func (g *segmenter) detach() {
	for _, attached := range g.attached {
		attached.Close()
	}
	g.attached = nil
	g.near = nil
	g.far = nil
}

// close leaves one that is in use to serve until a successor takes over. It does nothing if g is nil.
func (g *segmenter) close(inUse bool) {
	switch {
	case g == nil:
	case inUse && g.store.Leaving():
		g.detach()
	default:
		g.dismantle()
	}
}
