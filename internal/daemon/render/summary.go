package render

import (
	"fmt"
	"strings"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

// Summary counts by state: "3 tunnels: 2 up (1 sending zero checksums), 1 down; 1 overlay with 40 peers: 40 up".
func Summary(status control.Status) string {
	var parts []string
	if len(status.Tunnels) > 0 || len(status.Overlays) == 0 {
		parts = append(parts, tunnelSummary(status.Tunnels))
	}
	if len(status.Overlays) > 0 {
		parts = append(parts, overlaySummary(status))
	}
	return strings.Join(parts, "; ")
}

func tunnelSummary(tunnels []tunnel.TunnelStatus) string {
	states := map[string]int{}
	var zero, warned, lossy int
	for _, t := range tunnels {
		states[t.State]++
		if t.State == "up" && t.SendChecksum == "zero" {
			zero++
		}
		if len(t.Warnings) > 0 {
			warned++
		}
		if trouble.LosesData(t.Loss) {
			lossy++
		}
	}
	return fmt.Sprintf("%s: %d up (%d sending zero checksums)", count(len(tunnels), "tunnel"), states["up"], zero) +
		also(states["down"], "down") + also(states["waiting"], "waiting") + also(warned, "with warnings") + also(lossy, "losing data")
}

func overlaySummary(status control.Status) string {
	var peers trouble.Tally
	levels := map[trouble.Level]int{}
	for _, o := range status.Overlays {
		peers = peers.Plus(status.PeersOf(o))
		levels[trouble.OfOverlay(o)]++
	}
	faults := also(levels[trouble.Down], "inactive") + also(levels[trouble.Degraded], "with warnings")
	if faults != "" {
		faults = " (" + strings.TrimPrefix(faults, ", ") + ")"
	}
	return count(len(status.Overlays), "overlay") + faults + " with " + peerSummary(peers)
}

func peerSummary(peers trouble.Tally) string {
	if peers.All == 0 {
		return "no peers"
	}
	text := fmt.Sprintf("%s: %d up", count(peers.All, "peer"), peers.Up)
	if peers.Standard > 0 {
		text += fmt.Sprintf(" (%d standard)", peers.Standard)
	}
	return text + also(peers.Down(), "down") + also(peers.Degraded, "with warnings or loss") + also(peers.FellBack, "fallen back")
}

// also continues a list with a count, unless that is 0.
func also(n int, what string) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprintf(", %d %s", n, what)
}
