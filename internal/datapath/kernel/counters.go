package kernel

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
)

const (
	// These are SLOTS and ENGINE_SLOT in bpf/state.h.
	slots, engineSlot = 16384, 0
	// maxRows bounds the counters' memory on a host with many CPUs.
	maxRows = 16
)

// sizeTraffic gives the counters a row for each CPU.
func sizeTraffic(spec *ebpf.CollectionSpec) error {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	rows := min(uint32(1)<<bits.Len(uint(cpus-1)), maxRows)
	spec.Maps["traffic"].MaxEntries = rows * slots
	return errors.Join(spec.Variables["row_mask"].Set(rows-1), spec.Variables["rows_shared"].Set(cpus > maxRows))
}

// traffic is the programs' counters, mapped so that reading them takes no system call.
// Each tunnel has one slot in every row.
type traffic struct {
	memory []byte
	rows   [][slots]bpfCounters
	taken  [slots]bool
	// last is the slot last taken. They are taken in turn, so that no packet in flight meets a reused one.
	last uint32
}

func mapTraffic(m *ebpf.Map) (*traffic, error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	rows := unsafe.Slice((*[slots]bpfCounters)(unsafe.Pointer(&memory[0])), m.MaxEntries()/slots)
	return &traffic{memory: memory, rows: rows}, nil
}

func (t *traffic) close() { _ = unix.Munmap(t.memory) }

// take returns a free slot, zeroed.
func (t *traffic) take() (uint32, error) {
	for range slots {
		t.last = (t.last + 1) % slots
		if t.last == engineSlot || t.taken[t.last] {
			continue
		}
		t.taken[t.last] = true
		for i := range t.rows {
			t.rows[i][t.last] = bpfCounters{}
		}
		return t.last, nil
	}
	return 0, fmt.Errorf("the kernel path is full, with %d tunnels", slots-1)
}

func (t *traffic) release(slot uint32) { t.taken[slot] = false }

// read returns a slot's counters, apart from what the engine has lost.
func (t *traffic) read(slot uint32) (sum datapath.Counters, engine passage) {
	for i := range t.rows {
		c := &t.rows[i][slot]
		sum.Add(datapath.Counters{
			TxPackets: atomic.LoadUint64(&c.TxPackets), TxBytes: atomic.LoadUint64(&c.TxBytes), TxDropped: atomic.LoadUint64(&c.TxDropped),
			RxPackets: atomic.LoadUint64(&c.RxPackets), RxBytes: atomic.LoadUint64(&c.RxBytes), RxDropped: atomic.LoadUint64(&c.RxDropped),
			RxChecksummed: atomic.LoadUint64(&c.RxChecksummed), RxBadChecksum: atomic.LoadUint64(&c.RxBadChecksum),
		})
		engine.entered += atomic.LoadUint64(&c.RxIntoEngine)
		engine.left += atomic.LoadUint64(&c.RxOutOfEngine)
	}
	sum.RxZero = sum.RxPackets - engine.left + engine.entered - sum.RxChecksummed
	return sum, engine
}
