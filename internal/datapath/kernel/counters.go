package kernel

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/tcx"
)

// engineSlot is ENGINE_SLOT in bpf/state.h. A tcx.Table never gives it out.
const engineSlot = 0

// traffic has the counters of tunnels.
type traffic struct{ tcx.Table[bpfCounters] }

// read returns a slot's counters, apart from what the engine has lost.
func (t *traffic) read(slot uint32) (sum datapath.Counters, engine engineCounts) {
	for i := range t.Rows {
		c := &t.Rows[i][slot]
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
	tcx.Table[bpfPathCounters]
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
	slot, err := t.Take()
	if err != nil {
		return nil, err
	}
	return &PathCounters{slot: slot, table: t}, nil
}

// Read returns the packets and bytes each way. Those received may yet be lost in the engine.
func (p *PathCounters) Read() (sum datapath.Counters) {
	for i := range p.table.Rows {
		c := &p.table.Rows[i][p.slot]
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
	p.table.Release(p.slot)
}
