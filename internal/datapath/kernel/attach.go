package kernel

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

var errAttaching = errors.New("the kernel path is still being attached to the device")

// attach makes a TCX link, which lasts while a process holds it. It runs after the hook's other programs.
// Attaching and detaching each wait for an RCU grace period, under a lock that the whole host shares.
func attach(program *ebpf.Program, index int, hook ebpf.AttachType) (link.Link, error) {
	return link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: hook})
}

// The keys of entry_points in bpf/state.h.
const (
	encapsulateKey uint32 = iota
	decapsulateKey
	nearKey
	farKey
)

// newClassifier loads a tc program that runs some instructions, and then leaves the packet to the next program.
func newClassifier(instructions ...asm.Instruction) (*ebpf.Program, error) {
	const tcxNext = -1
	return ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "udptund", Type: ebpf.SchedCLS, License: "Dual MIT/GPL",
		Instructions: append(instructions, asm.Mov.Imm(asm.R0, tcxNext), asm.Return()),
	})
}

// attachStub has a link run one of the entry points, with an argument. A link's index could not stand in for
// that: a device takes its programs along to another namespace, where it may get another tunnel's index.
func (p *programs) attachStub(index int, hook ebpf.AttachType, key, argument uint32, kind store.Kind) (*attachment, error) {
	const cbOffset = 48 // in struct __sk_buff
	stub, err := newClassifier(
		asm.Mov.Imm32(asm.R2, int32(argument)),
		asm.StoreMem(asm.R1, cbOffset, asm.R2, asm.Word),
		asm.LoadMapPtr(asm.R2, p.EntryPoints.FD()),
		asm.Mov.Imm(asm.R3, int32(key)),
		asm.FnTailCall.Call(),
	)
	if err != nil {
		return nil, err
	}
	defer func() { _ = stub.Close() }()
	l, err := attach(stub, index, hook)
	if err != nil {
		return nil, err
	}
	return &attachment{l, p.store, p.store.Keep(kind, l.(interface{ FD() int }).FD())}, nil
}

// attachment is a TCX link that a successor may adopt.
type attachment struct {
	link  link.Link
	store *store.Store
	name  string
}

func (a *attachment) close() {
	a.store.Drop(a.name)
	_ = a.link.Close()
}

// index returns that of the device that the link is on, or 0 if that has been deleted.
func (a *attachment) index() int {
	info, err := a.link.Info()
	if err != nil {
		return 0
	}
	return int(info.TCX().Ifindex)
}

// egress is the link on a tunnel's device. It is made once: by Add, or else when the tunnel first sends.
type egress struct {
	outcome atomic.Pointer[error]

	mu   sync.Mutex
	link *attachment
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
	return e.link != nil && e.link.index() == index
}

func (e *egress) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.outcome.Store(new(errClosed))
	if e.link != nil {
		e.link.close()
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
	*attachment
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
		d.underlays[at] = &ingressProgram{attachment: attached}
	}
	d.underlays[at].wanted = time.Now()
	return nil
}

// detachUnless detaches from every underlay link but those to keep.
func (d *Datapath) detachUnless(keep func(ingress, *ingressProgram) bool) {
	for at, attached := range d.underlays {
		if !keep(at, attached) {
			attached.close()
			delete(d.underlays, at)
		}
	}
}
