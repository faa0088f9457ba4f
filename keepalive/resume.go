package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/wire/record"
)

// resume starts from an earlier daemon's verdict. Zero checksums stay in use while they are validated afresh.
func (m *Monitor) resume(now time.Time, f *record.Findings) {
	m.up = true
	m.everUp = true
	m.prober.Down = false
	switch reason := Reason(f.Reason); reason {
	case Validated:
		m.peerAccepts = true
		if m.sendZero {
			m.adoptZero(now)
			m.prober.Revalidating = true
		}
	case PathDropsZero, PathCorrupts:
		m.peerAccepts = true
		m.fault = fault{reason: reason, cause: f.Cause, failed: variant{flow: m.prober.Rand.Flow(), fullSize: reason == PathCorrupts}}
	default:
		m.peerAccepts = reason == Validating
	}
	m.followPermission(now)
}
