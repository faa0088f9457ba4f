package overlay

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

// direction is one of the two hooks of a link.
type direction struct {
	attachType ebpf.AttachType
	key        uint32
	kind       store.Kind
}

// Ingress comes first, so that the answer to the first probe is heard.
var directions = [...]direction{
	{ebpf.AttachTCXIngress, ingressKey, store.OverlayIngress},
	{ebpf.AttachTCXEgress, egressKey, store.OverlayEgress},
}

type hook struct {
	index int
	direction
}

// links keeps the programs attached. That is slow, so a goroutine of its own does it.
type links struct {
	entryPoints *ebpf.Map
	store       *store.Store
	// wishes holds the latest that has yet to be carried out.
	wishes  chan wish
	closing atomic.Bool
	running sync.WaitGroup
	fault   atomic.Pointer[error]

	attached map[hook]*tcx.Link
}

type wish struct {
	links []underlay.Link
	done  chan struct{}
}

func newLinks(entryPoints *ebpf.Map, s *store.Store, adopt bool) *links {
	l := &links{entryPoints: entryPoints, store: s, wishes: make(chan wish, 1), attached: map[hook]*tcx.Link{}}
	l.fault.Store(new(error))
	if adopt {
		l.adopt()
	}
	l.running.Go(func() {
		for w := range l.wishes {
			l.fault.Store(new(l.follow(w.links)))
			close(w.done)
		}
	})
	return l
}

func (l *links) adopt() {
	for _, dir := range directions {
		tcx.ClaimLinks(l.store, dir.kind, dir.attachType, func(inherited *tcx.Link, index, _ int) bool {
			at := hook{index, dir}
			if l.attached[at] != nil {
				return false
			}
			l.attached[at] = inherited
			return true
		})
	}
}

// SetLinks has the programs attached to these links, in this order, and to no other. It waits for that no longer than patience.
func (d *Datapath) SetLinks(wanted []underlay.Link, patience time.Duration) {
	select {
	case <-d.links.wishes:
	default:
	}
	w := wish{links: wanted, done: make(chan struct{})}
	d.links.wishes <- w
	select {
	case <-w.done:
	case <-time.After(patience):
	}
}

// LinkFault says why some link of the last SetLinks lacks the programs, if one does.
func (d *Datapath) LinkFault() error { return *d.links.fault.Load() }

func (l *links) follow(wanted []underlay.Link) (fault error) {
	for at, attached := range l.attached {
		isWanted := slices.ContainsFunc(wanted, func(link underlay.Link) bool { return link.Index == at.index })
		// A link that has been deleted may have left its index to another.
		if !isWanted || attached.Index() != at.index {
			attached.Close()
			delete(l.attached, at)
		}
	}
	for _, link := range wanted {
		for _, dir := range directions {
			if l.closing.Load() {
				return fault
			}
			if err := l.attach(hook{link.Index, dir}); err != nil && !errors.Is(err, unix.ENODEV) {
				fault = fmt.Errorf("attaching to %s: %w", link.Name, err)
			}
		}
	}
	return fault
}

// attach puts the program before the others, since one of those may take a packet away.
func (l *links) attach(at hook) error {
	if l.attached[at] != nil {
		return nil
	}
	attached, err := tcx.AttachStub(tcx.Hook{Index: at.index, Direction: at.attachType, First: true}, l.entryPoints, at.key, 0, l.store, at.kind)
	if err == nil {
		l.attached[at] = attached
	}
	return err
}

func (l *links) close() {
	l.closing.Store(true)
	close(l.wishes)
	l.running.Wait()
	for _, attached := range l.attached {
		attached.Close()
	}
}
