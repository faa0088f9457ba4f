package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// The kernel path forwards a peer's data while its daemon restarts. So a peer whose data
// goes on, while it sends no control message at all, gets restartTime however short the interval.
// One that still sends requests is running, and simply does not hear us.
const (
	restartTime = 3 * time.Second
	// By so many unanswered keepalives, all that was on its way before a cut has arrived.
	silentAttempts = 4
)

func (m *Monitor) noteArrivals() {
	if m.prober.Arrivals != nil && downIntervals*m.interval < restartTime {
		m.arrivals = new(m.prober.Arrivals())
	}
}

// allowForRestart puts off giving up, once in each silence, if the peer seems to be restarting.
func (m *Monitor) allowForRestart() {
	before := m.arrivals
	if before == nil {
		return
	}
	m.arrivals = nil
	if since := m.prober.Arrivals(); since.Data > before.Data && since.Requests == before.Requests {
		m.prober.Decided("waiting for a peer that may be restarting, since its data still arrives", "packets", since.Data-before.Data)
		m.giveUp = probing.Latest(m.giveUp, m.lastAnswer.Add(restartTime))
	}
}
