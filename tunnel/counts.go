package tunnel

import (
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/wire/record"
)

// A tunnel's counters and drops come from several places, and from earlier daemons. They are added up by their names in status.

func (c *Counters) byName() map[string]*uint64 {
	return map[string]*uint64{
		"tx_packets": &c.TxPackets, "tx_bytes": &c.TxBytes, "rx_packets": &c.RxPackets, "rx_bytes": &c.RxBytes,
		"kernel_tx_packets": &c.KernelTxPackets, "kernel_rx_packets": &c.KernelRxPackets,
		"tx_fragmented": &c.TxFragmented, "rx_unprotected": &c.RxUnprotected, "path_switches": &c.PathSwitches,
	}
}

func addCount(to record.Counts, name string, n uint64) {
	if n > 0 {
		to[name] += n
	}
}

func addCounts(to, more record.Counts) {
	for name, n := range more {
		addCount(to, name, n)
	}
}

func addTraffic(to record.Counts, c datapath.Counters) {
	addCount(to, "tx_packets", c.TxPackets)
	addCount(to, "tx_bytes", c.TxBytes)
	addCount(to, "rx_packets", c.RxPackets)
	addCount(to, "rx_bytes", c.RxBytes)
	addCount(to, drop.DeviceWrite.String(), c.RxUndelivered)
}

func addKernel(to record.Counts, c datapath.Counters) {
	addTraffic(to, c)
	addCount(to, "kernel_tx_packets", c.TxPackets)
	addCount(to, "kernel_rx_packets", c.RxPackets)
	addCount(to, drop.SendFailed.String(), c.TxDropped)
	addCount(to, drop.DeviceWrite.String(), c.RxDropped-c.RxLostInEngine)
	addCount(to, drop.EngineLost.String(), c.RxLostInEngine)
	addCount(to, drop.BadChecksum.String(), c.RxBadChecksum)
}

// counts returns what the present handle has counted, and apart from that all the rest.
func (f *forwarding) counts() (rest, handle record.Counts) {
	f.mu.Lock()
	defer f.mu.Unlock()
	counts := record.Counts(f.socket.Drops.Named(nil))
	totals := f.socket.Totals()
	addTraffic(counts, totals.Counters)
	addCount(counts, "tx_fragmented", totals.Fragmented)
	addCount(counts, "rx_unprotected", totals.Unprotected)
	addCount(counts, "path_switches", f.switches)
	addKernel(counts, f.kernel.retired)
	if handle = (record.Counts{}); f.kernel.handle != nil {
		addKernel(handle, f.kernel.handle.Counters())
	}
	return counts, handle
}

// counters returns the counters and the drops of status.
func (t *tunnelReport) counters() (c Counters, drops map[string]uint64) {
	counts, handle := t.forwarding.counts()
	addCounts(counts, handle)
	t.queueDrops.addTo(counts)
	addCounts(counts, t.earlierCounts)
	for name, counter := range c.byName() {
		*counter = counts[name]
		delete(counts, name)
	}
	for _, always := range []drop.Cause{drop.CRCMismatch, drop.Malformed} {
		counts[always.String()] += 0
	}
	return c, counts
}
