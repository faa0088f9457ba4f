package path

import (
	"time"

	"github.com/udptund/udptund/internal/path/detect"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/keepalive"
)

// A busy path reads its meter four times a second. So does an idle one, to notice new data soon, unless the daemon has many tunnels.
// It then waits idlePerTunnel for each, up to idleReading: that long, it needs no timer but that of its keepalives.
const (
	busyReading   = 250 * time.Millisecond
	idleReading   = 1100 * time.Millisecond
	idlePerTunnel = 10 * time.Millisecond
	// After idleAfter without data, nothing needs a count more recent than the last reading.
	idleAfter = 3 * time.Second
	// A reading visits every tunnel, so between the regular ones a path rests this long for each.
	restPerTunnel = 100 * time.Microsecond
	minRest       = 5 * time.Millisecond
)

// reading is the monitor's last look at the meter.
type reading struct {
	totals
	at   time.Time
	busy bool
	// lastBusy is when a reading last found new data, and refreshed when refreshCount last made one.
	lastBusy, refreshed time.Time
	// sharesSince is when the present span of reviewShares began.
	sharesSince time.Time
}

// refreshCount reads the meter if a step may be taken or lifted, or else if data flows and the path has rested.
func (m *monitor) refreshCount(now time.Time) {
	r := &m.reading
	total := m.path.meter.latest()
	rested := now.Sub(r.refreshed) >= max(minRest, time.Duration(len(m.setup.Tunnels)-1)*restPerTunnel)
	if m.detectors.Data.NeedsExactCount() || rested && now.Sub(r.lastBusy) < idleAfter {
		r.refreshed = now
		total = m.path.meter.read()
	}
	m.detectors.Count(total.txPackets, total.kernelTxPackets)
}

// readMeter passes the path's traffic on if a reading is due, and returns when the next must be.
func (m *monitor) readMeter(now time.Time) time.Time {
	r := &m.reading
	if now.Sub(r.at) >= busyReading {
		total := m.path.meter.read()
		zero := int64(total.kernelRxZero - r.kernelRxZero)
		checksummed := int64(total.kernelRxChecksummed - r.kernelRxChecksummed)
		if zero+checksummed > 0 && m.path.Peer == PeerSilent {
			m.path.notePeerSends(zero > checksummed) // no keepalive says so, and the socket path sees none of it
		}
		r.busy = total.txPackets != r.txPackets
		if r.busy {
			r.lastBusy = now
		}
		r.totals = total
		r.at = now
		m.reviewShares(now)
		if !m.detectors.Down {
			m.setup.warnOfPeerDrops(now)
		}
		m.path.inbound.arrived(now, total.rxPackets)
		m.detectors.Report(now, detect.Traffic{
			Traffic:  keepalive.Traffic{Packets: total.txPackets, Bytes: total.txBytes, Protected: m.path.CRCCounts().Sent},
			ByKernel: total.kernelTxPackets, ReceivedPackets: total.rxPackets, ReceivedBytes: total.rxBytes,
		})
	}
	soonest := r.at.Add(busyReading)
	if r.busy {
		return soonest
	}
	idle := min(time.Duration(m.path.DaemonTunnels())*idlePerTunnel, idleReading)
	return probing.Latest(soonest, probing.SlotStart(r.at.Add(idle), probing.SlotLength))
}
