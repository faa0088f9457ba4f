package tcx

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/udptund/udptund/internal/host/store"
)

// Hook is a place for a program.
type Hook struct {
	// Index is the device's.
	Index     int
	Direction ebpf.AttachType
	// First runs the program before those that are there, and not after them.
	First bool
}

// Link is a TCX link, which lasts while a process holds it. A successor may adopt it.
type Link struct {
	link  link.Link
	store *store.Store
	name  string
}

// Attach makes a Link, and keeps it in s as one of a kind.
// Attaching and detaching each wait for an RCU grace period, under a lock that the whole host shares.
func Attach(at Hook, program *ebpf.Program, s *store.Store, kind store.Kind) (*Link, error) {
	options := link.TCXOptions{Interface: at.Index, Program: program, Attach: at.Direction}
	if at.First {
		options.Anchor = link.Head()
	}
	l, err := link.AttachTCX(options)
	if err != nil {
		return nil, err
	}
	return &Link{link: l, store: s, name: s.Keep(kind, descriptorOf(l))}, nil
}

// AttachStub is Attach for a program that jumps to one of the entryPoints, and passes it an argument.
func AttachStub(at Hook, entryPoints *ebpf.Map, key, argument uint32, s *store.Store, kind store.Kind) (*Link, error) {
	const cbOffset = 48 // in struct __sk_buff
	stub, err := newClassifier(
		asm.Mov.Imm32(asm.R2, int32(argument)),
		asm.StoreMem(asm.R1, cbOffset, asm.R2, asm.Word),
		asm.LoadMapPtr(asm.R2, entryPoints.FD()),
		asm.Mov.Imm(asm.R3, int32(key)),
		asm.FnTailCall.Call(),
	)
	if err != nil {
		return nil, err
	}
	defer func() { _ = stub.Close() }()
	return Attach(at, stub, s, kind)
}

// newClassifier loads a tc program that runs some instructions, and then leaves the packet to the next program.
func newClassifier(instructions ...asm.Instruction) (*ebpf.Program, error) {
	const tcxNext = -1
	return ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "udptund", Type: ebpf.SchedCLS, License: "Dual MIT/GPL",
		Instructions: append(instructions, asm.Mov.Imm(asm.R0, tcxNext), asm.Return()),
	})
}

func descriptorOf(l link.Link) int { return l.(interface{ FD() int }).FD() }

// Close detaches the program, unless a successor holds the Link.
func (l *Link) Close() {
	l.store.Drop(l.name)
	_ = l.link.Close()
}

// Index returns that of the device that the Link is on, or 0 if that has been deleted.
func (l *Link) Index() int {
	info, err := l.link.Info()
	if err != nil {
		return 0
	}
	return int(info.TCX().Ifindex)
}
