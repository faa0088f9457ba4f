package stepdown

import "time"

const (
	minProbes     = 12
	minLostProbes = 6

	// Data must fare worse than probes by significantG, or by twice that if any probe was lost.
	significantG = 20
)

// evidence is what is known of a loss.
type evidence struct {
	data tally
	// probes were like the data, and lostProbes of them were lost.
	probes, lostProbes float64
	// queued says that even the fastest of them waited in a queue.
	queued bool
	// intermittent says that the path loses probes too, and that the loss of data has paused. A way of sending fails steadily.
	intermittent bool
	// peerDrops says that the peer's own drops may account for the loss, and delivering that it still passes some data on.
	peerDrops, delivering bool
	// legs is the cause that the search for failing legs has found, if no move will cure it.
	legs Cause
}

// judge decides which remedy a loss calls for, once moving flows has had its turn. DataOnly calls for
// a trial of steps, and Unknown for more probes. Nothing that this end can do cures the other causes.
func (e evidence) judge() Cause {
	share := e.data.share()
	probeShare := e.lostProbes / max(e.probes, 1)
	g := gStatistic(e.data.weighedFailures(), e.data.trials, e.lostProbes, e.probes)
	probesLostAlike := e.lostProbes >= minLostProbes && probeShare >= share*2/3
	dataSignificantlyWorse := g >= significantG*(1+min(e.lostProbes, 1)) && probeShare < share*2/3
	dataFarWorse := e.probes >= maxProbes && probeShare < share/3
	switch {
	case e.data.lossy < minLossy:
	case e.peerDrops && e.delivering:
		return Receiver
	case e.peerDrops:
	case e.legs != Unknown && share < totalLoss:
		return e.legs
	case e.probes < minProbes:
	case e.queued && e.probes-e.lostProbes >= minProbes && share < 1:
		return Congestion
	case e.intermittent, probesLostAlike:
		return Path
	case dataSignificantlyWorse, dataFarWorse:
		return DataOnly
	case e.probes >= maxProbes:
		return Path
	}
	return Unknown
}

func (m *Monitor) evidence(now time.Time) evidence {
	// A round trip this much over the shortest, and an eighth more, shows a standing queue.
	const queueDelay = 3 * time.Millisecond
	// The peer counts a train that it drops as one packet. But a peer that is short of time still delivers some.
	const maxTrain = 64
	e := &m.examination
	base := m.prober.RTT.Base()
	return evidence{
		data:         e.data,
		probes:       float64(e.probes),
		lostProbes:   float64(max(e.probes-e.answers, 0)),
		queued:       e.fastest > base+max(queueDelay, base/8),
		intermittent: e.paused && m.pathLoses(now),
		peerDrops:    e.undelivered < minLossy && e.data.dropped*maxTrain >= e.data.lost,
		delivering:   e.undelivered == 0,
		legs:         m.in.Legs,
	}
}

// pathLoses reports whether probes have lately been lost too.
func (m *Monitor) pathLoses(now time.Time) bool { return now.Sub(m.prober.LastLoss()) < 10*time.Second }
