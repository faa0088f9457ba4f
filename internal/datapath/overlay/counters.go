package overlay

import (
	"runtime"
	"sync/atomic"
)

// Counters count inner packets, a train as its segments.
type Counters struct {
	TxPackets, TxBytes uint64
	// TxZero counts the packets that their device sent with a zero checksum.
	// TxAdded of those were given one, and TxNotAdded should have been.
	TxZero, TxAdded, TxNotAdded uint64
	RxPackets, RxBytes          uint64
	// RxRefused had a zero checksum that the kernel's socket refuses, and RxOutside came from outside the prefixes.
	RxRefused, RxOutside uint64
}

// Add adds more to c.
func (c *Counters) Add(more Counters) {
	c.TxPackets += more.TxPackets
	c.TxBytes += more.TxBytes
	c.TxZero += more.TxZero
	c.TxAdded += more.TxAdded
	c.TxNotAdded += more.TxNotAdded
	c.RxPackets += more.RxPackets
	c.RxBytes += more.RxBytes
	c.RxRefused += more.RxRefused
	c.RxOutside += more.RxOutside
}

// meter is one slot of the programs' counters.
type meter struct {
	d    *Datapath
	slot uint32
}

// Read takes no system call and no lock. Any goroutine may call it.
func (m meter) Read() (sum Counters) {
	for i := range m.d.traffic.Rows {
		c := &m.d.traffic.Rows[i][m.slot]
		sum.Add(Counters{
			TxPackets: atomic.LoadUint64(&c.TxPackets), TxBytes: atomic.LoadUint64(&c.TxBytes), TxZero: atomic.LoadUint64(&c.TxZero),
			TxAdded: atomic.LoadUint64(&c.TxAdded), TxNotAdded: atomic.LoadUint64(&c.TxNotAdded),
			RxPackets: atomic.LoadUint64(&c.RxPackets), RxBytes: atomic.LoadUint64(&c.RxBytes),
			RxRefused: atomic.LoadUint64(&c.RxRefused), RxOutside: atomic.LoadUint64(&c.RxOutside),
		})
	}
	runtime.KeepAlive(m.d)
	return sum
}
