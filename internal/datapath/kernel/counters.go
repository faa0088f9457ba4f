package kernel

import (
	"errors"
	"fmt"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
)

const (
	// These are SLOTS and ENGINE_SLOT in bpf/state.h.
	slots      = 16384
	engineSlot = 0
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
	spec.Maps["path_traffic"].MaxEntries = rows * slots
	return errors.Join(spec.Variables["row_mask"].Set(rows-1), spec.Variables["rows_shared"].Set(cpus > maxRows))
}

// table is an array of counters, mapped so that reading them takes no system call. Each user has one slot in every row.
type table[T any] struct {
	rows  [][slots]T
	taken [slots]bool
	// last is the slot last taken. They are taken in turn, so that no packet in flight meets a reused one.
	last uint32
}

// open maps m until nothing can read the table any more, so that readers need no lock.
func (t *table[T]) open(m *ebpf.Map) error {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	t.rows = unsafe.Slice((*[slots]T)(unsafe.Pointer(&memory[0])), m.MaxEntries()/slots)
	runtime.AddCleanup(t, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	return nil
}

// take returns a free slot, zeroed.
func (t *table[T]) take() (uint32, error) {
	for range slots {
		t.last = (t.last + 1) % slots
		if t.last == engineSlot || t.taken[t.last] {
			continue
		}
		t.taken[t.last] = true
		for i := range t.rows {
			t.rows[i][t.last] = *new(T)
		}
		return t.last, nil
	}
	return 0, fmt.Errorf("the kernel path is full, with %d tunnels or paths", slots-1)
}

func (t *table[T]) release(slot uint32) { t.taken[slot] = false }

// traffic has the counters of tunnels.
type traffic struct{ table[bpfCounters] }

// read returns a slot's counters, apart from what the engine has lost.
func (t *traffic) read(slot uint32) (sum datapath.Counters, engine engineCounts) {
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
	runtime.KeepAlive(t)
	sum.RxZero = sum.RxPackets - engine.left + engine.entered - sum.RxChecksummed
	return sum, engine
}

// pathTraffic has the counters of each tunnel on each of its paths.
type pathTraffic struct {
	// mu is held to take or release a slot.
	mu sync.Mutex
	table[bpfPathCounters]
}

// PathCounters count the packets of the entries that have their Slot.
type PathCounters struct {
	slot  uint32
	table *pathTraffic
}

// Slot returns the number to put in the entries.
func (p *PathCounters) Slot() uint32 { return p.slot }

// NewPathCounters returns counters at zero. Close them after use.
func (d *Datapath) NewPathCounters() (*PathCounters, error) {
	t := &d.pathTraffic
	t.mu.Lock()
	defer t.mu.Unlock()
	slot, err := t.take()
	if err != nil {
		return nil, err
	}
	return &PathCounters{slot: slot, table: t}, nil
}

// Read returns the packets and bytes each way. Those received may yet be lost in the engine.
func (p *PathCounters) Read() (sum datapath.Counters) {
	for i := range p.table.rows {
		c := &p.table.rows[i][p.slot]
		sum.Add(datapath.Counters{
			TxPackets: atomic.LoadUint64(&c.TxPackets), TxBytes: atomic.LoadUint64(&c.TxBytes),
			RxPackets: atomic.LoadUint64(&c.RxPackets), RxBytes: atomic.LoadUint64(&c.RxBytes),
		})
	}
	runtime.KeepAlive(p.table)
	return sum
}

// Close frees the slot.
func (p *PathCounters) Close() {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	p.table.release(p.slot)
}
