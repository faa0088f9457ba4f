package kernel

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

var errAttaching = errors.New("the kernel path is still being attached to the device")

// The keys of entry_points in tcx/bpf/program.h.
const (
	encapsulateKey uint32 = iota
	decapsulateKey
	nearKey
	farKey
)

// attachStub has a link run one of the entry points, after the hook's other programs. A link's index could not stand in for
// the argument: a device takes its programs along to another namespace, where it may get another tunnel's index.
func (p *programs) attachStub(index int, hook ebpf.AttachType, key, argument uint32, kind store.Kind) (*tcx.Link, error) {
	return tcx.AttachStub(tcx.Hook{Index: index, Direction: hook}, p.EntryPoints, key, argument, p.store, kind)
}

// egress is the link on a tunnel's device. It is made once: by Add, or else when the tunnel first sends.
type egress struct {
	outcome atomic.Pointer[error]

	mu   sync.Mutex
	link *tcx.Link
}

func (e *egress) pending() bool { return e.outcome.Load() == nil }

func (e *egress) obstacle() error {
	if e.pending() {
		return errAttaching
	}
	return *e.outcome.Load()
}

func (e *egress) isOn(index int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.link != nil && e.link.Index() == index
}

func (e *egress) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.outcome.Store(new(errClosed))
	if e.link != nil {
		e.link.Close()
		e.link = nil
	}
}

func (h *Handle) attach() {
	e := &h.egress
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.pending() {
		return
	}
	var err error
	e.link, err = h.d.objects.attachStub(h.device, ebpf.AttachTCXEgress, encapsulateKey, h.slot, store.Egress.With(int(h.slot)))
	if err != nil {
		err = fmt.Errorf("attaching the kernel path to the device: %w", err)
	}
	e.outcome.Store(&err)
}

const yieldTime = 250 * time.Millisecond

// Yield has the background leave the kernel's host-wide lock alone for a moment, since the caller has more urgent use for it.
func (d *Datapath) Yield() { d.yield.Store(true) }

// attachInBackground keeps a thousand tunnels' grace periods out of the way of their keepalives.
func (d *Datapath) attachInBackground() {
	for {
		select {
		case <-d.done:
			return
		case <-d.attachDue:
		}
		for _, h := range d.awaitingAttachment() {
			if d.yield.Swap(false) {
				time.Sleep(yieldTime)
			}
			select {
			case <-d.done:
				return
			default:
				h.attach()
				h.update(func() {})
			}
		}
	}
}

func (d *Datapath) awaitingAttachment() (handles []*Handle) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, h := range d.handles {
		if errors.Is(h.Obstacle(), errAttaching) {
			handles = append(handles, h)
		}
	}
	return handles
}

// ingress is an underlay link, and the VRF that it is in.
type ingress struct{ index, vrf int }

func ingressOf(l underlay.Link) ingress {
	if l.MasterKind == "vrf" {
		return ingress{l.Index, l.Master}
	}
	return ingress{index: l.Index}
}

// ingressProgram is the decapsulating program on an underlay link.
type ingressProgram struct {
	*tcx.Link
	// wanted is when a tunnel's route last led over the link.
	wanted time.Time
}

// attachIngress attaches the decapsulating program to an underlay link, unless it is there.
func (d *Datapath) attachIngress(l underlay.Link) error {
	at := ingressOf(l)
	if d.underlays[at] == nil {
		attached, err := d.objects.attachStub(at.index, ebpf.AttachTCXIngress, decapsulateKey, uint32(at.vrf), store.Ingress.With(at.vrf))
		if err != nil {
			return fmt.Errorf("attaching the kernel path to %s: %w", l.Name, err)
		}
		d.underlays[at] = &ingressProgram{Link: attached}
	}
	d.underlays[at].wanted = time.Now()
	return nil
}

// detachUnless detaches from every underlay link but those to keep.
func (d *Datapath) detachUnless(keep func(ingress, *ingressProgram) bool) {
	for at, attached := range d.underlays {
		if !keep(at, attached) {
			attached.Close()
			delete(d.underlays, at)
		}
	}
}
