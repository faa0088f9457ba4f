package path

import "time"

// A path that has anything to do about a failure looks this often for a stop in the data that arrives.
// It is one only after steadyLooks that found some.
const (
	arrivalLook = 100 * time.Millisecond
	steadyLooks = 3
)

// arrivals is the monitor's last look at the data that has arrived.
type arrivals struct {
	at      time.Time
	packets uint64
	steady  int
}

// watchArrivals returns when to look again, or the zero time if the next reading of the meter will do.
func (m *monitor) watchArrivals(now time.Time) (next time.Time) {
	a := &m.arrivals
	if !m.detectors.Failure.Checks() || a.steady == 0 && m.reading.rxPackets == a.packets {
		return next
	}
	if now.Sub(a.at) >= arrivalLook {
		packets := m.path.meter.read().rxPackets
		if packets != a.packets {
			*a = arrivals{at: now, packets: packets, steady: a.steady + 1}
		} else {
			if a.steady >= steadyLooks {
				m.detectors.Failure.Alarm()
			}
			a.at = now
			a.steady = 0
		}
	}
	return a.at.Add(arrivalLook)
}
