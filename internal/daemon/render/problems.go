package render

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
)

// Problems describes only what is in trouble, the worst first, and ends by counting everything.
func (s Screen) Problems(status control.Status, now time.Time) string {
	p := &page{Screen: s}
	problems := status.Problems()
	for _, o := range problems.Overlays {
		if trouble.OfOverlay(o).Troubled() {
			p.overlay(o, status.PeersOf(o))
		}
	}
	rows := worstFirst(slices.Concat(tunnelRows(problems.Tunnels), peerRows(problems.Overlays...)))
	p.overview(rows, now)
	p.troubles(rows)
	p.gap()
	p.paragraph(strong, problemCount(status)+". "+Summary(status)+".")
	return p.String()
}

func problemCount(status control.Status) string {
	if n := status.CountProblems(); n > 0 {
		return count(n, "problem")
	}
	return "No problems"
}
