package path

import (
	"time"

	"github.com/udptund/udptund/keepalive"
)

// A busy path reads its meter four times a second. An idle one does so when it wakes for a
// keepalive, and has a timer of its own only if the interval is longer than the default.
const (
	busyReading = 250 * time.Millisecond
	idleReading = 1100 * time.Millisecond
	// After idleAfter without data, nothing needs a count more recent than the last reading.
	idleAfter = 3 * time.Second
	// A reading visits every tunnel, so between the regular ones a path rests this long for each.
	restPerTunnel = 100 * time.Microsecond
)

// reading is the monitor's last look at the meter.
type reading struct {
	totals
	at   time.Time
	busy bool
	// lastBusy is when a reading last found new data, and refreshed when recentTotals last made one.
	lastBusy, refreshed time.Time
}

// recentTotals reads the meter if a step may be taken or lifted, or else if data flows and the path has rested.
func (m *monitor) recentTotals(now time.Time) totals {
	r := &m.reading
	rested := now.Sub(r.refreshed) >= time.Duration(len(m.setup.Tunnels)-1)*restPerTunnel
	if m.data.NeedsExactCount() || rested && now.Sub(r.lastBusy) < idleAfter {
		r.refreshed = now
		return m.path.meter.read()
	}
	return m.path.meter.latest()
}

// readMeter passes the path's traffic on if a reading is due, and returns when the next must be.
func (m *monitor) readMeter(now time.Time) time.Time {
	r := &m.reading
	if now.Sub(r.at) >= busyReading {
		total := m.path.meter.read()
		zero, checksummed := int64(total.kernelRxZero-r.kernelRxZero), int64(total.kernelRxChecksummed-r.kernelRxChecksummed)
		if zero+checksummed > 0 && m.path.Peer == PeerSilent {
			m.path.notePeerSends(zero > checksummed) // no keepalive says so, and the socket path sees none of it
		}
		if r.busy = total.txPackets != r.txPackets; r.busy {
			r.lastBusy = now
		}
		r.totals, r.at = total, now
		m.keepalive.Sent(now, keepalive.Traffic{Packets: total.txPackets, Bytes: total.txBytes, Protected: m.path.CRCCounts().Sent})
		m.mtu.Sent(now, total.txPackets, total.txBytes)
	}
	if r.busy {
		return r.at.Add(busyReading)
	}
	return r.at.Add(idleReading)
}
