package tcx

import (
	"fmt"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Slots is SLOTS in bpf/program.h.
const Slots = 16384

// Table is an array of the programs', mapped so that using it takes no system call. Each user has one slot in every row.
// Whoever uses Rows must keep the Table alive meanwhile.
type Table[T any] struct {
	Rows  [][Slots]T
	taken [Slots]bool
	// last is the slot last taken. They are taken in turn, so that no packet in flight meets a reused one.
	last uint32
}

// Open maps m until nothing can read the table any more, so that readers need no lock.
func (t *Table[T]) Open(m *ebpf.Map) error {
	if m.ValueSize()%8 != 0 {
		return fmt.Errorf("values of %d bytes are not laid out as Go would", m.ValueSize())
	}
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	t.Rows = unsafe.Slice((*[Slots]T)(unsafe.Pointer(&memory[0])), m.MaxEntries()/Slots)
	runtime.AddCleanup(t, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	return nil
}

// Take returns a free slot, zeroed. It is never slot 0.
func (t *Table[T]) Take() (uint32, error) {
	for range Slots {
		t.last = (t.last + 1) % Slots
		if t.last == 0 || t.taken[t.last] {
			continue
		}
		t.taken[t.last] = true
		for i := range t.Rows {
			t.Rows[i][t.last] = *new(T)
		}
		return t.last, nil
	}
	return 0, fmt.Errorf("the kernel path is full, with %d tunnels or paths", Slots-1)
}

// Keep takes a slot as a predecessor left it. The next to be taken follows it.
func (t *Table[T]) Keep(slot uint32) {
	t.taken[slot] = true
	t.last = slot
}

// Release frees a slot.
func (t *Table[T]) Release(slot uint32) { t.taken[slot] = false }
