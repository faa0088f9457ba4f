package tunnel

import (
	"time"

	"github.com/udptund/udptund/keepalive"
)

// A busy path reads its counters four times a second. An idle one does so when it wakes for a
// keepalive, and has a timer of its own only if the interval is longer than the default.
const (
	busyReading = 250 * time.Millisecond
	idleReading = 1100 * time.Millisecond
)

// meter follows how much data a path carries, since the kernel path sends without the daemon's knowledge.
type meter struct {
	total keepalive.Traffic
	read  time.Time
	busy  bool
}

// readMeter passes the path's traffic on if a reading is due, and returns when the next must be.
func (j *judge) readMeter(now time.Time) time.Time {
	m := &j.meter
	if now.Sub(m.read) >= busyReading {
		total := j.addTraffic(m.total)
		*m = meter{total: total, read: now, busy: total != m.total}
		j.monitor.Sent(now, total)
		j.sizer.Sent(now, total.Packets, total.Bytes)
	}
	if m.busy {
		return m.read.Add(busyReading)
	}
	return m.read.Add(idleReading)
}

// addTraffic adds each tunnel's rise, so that the total does not fall when a tunnel leaves the path.
func (j *judge) addTraffic(total keepalive.Traffic) keepalive.Traffic {
	for _, c := range j.applied.circuits {
		t := c.owner
		counters, _ := t.counters()
		total.Packets += counters.TxPackets - min(t.meteredPackets.Swap(counters.TxPackets), counters.TxPackets)
		total.Bytes += counters.TxBytes - min(t.meteredBytes.Swap(counters.TxBytes), counters.TxBytes)
		if t.meteredKernelRx.Swap(counters.KernelRxPackets) != counters.KernelRxPackets && j.kind == peerSilent {
			j.notePeerSends(true) // no keepalive says so, and the socket path sees none of it
		}
	}
	total.Protected, _ = j.crcTotals()
	return total
}
