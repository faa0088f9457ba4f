// Package trouble decides what in a status needs an operator's attention.
// Text status, `status --problems` and the metrics all ask it, so that they agree.
package trouble

import (
	"cmp"
	"slices"

	"github.com/udptund/udptund/tunnel"
)

// NotableLoss is the share of lost data above which a path is in trouble. The packaged alerts use the same figure.
const NotableLoss = 0.02

// Level says how badly something fares. A higher one is worse.
type Level int

// The levels.
const (
	Healthy Level = iota
	// FellBack means that the path has a fault, and that a plainer way of sending gets all the data through.
	FellBack
	// Degraded means up, but with a warning or a notable loss.
	Degraded
	Waiting
	Down
)

// Troubled reports whether a health check should fail. A fallback does not fail it, since the user's packets arrive.
func (l Level) Troubled() bool { return l > FellBack }

// OfTunnel judges a tunnel.
func OfTunnel(t tunnel.TunnelStatus) Level {
	return judge(t.State, t.Warnings, t.Loss, HasFallenBack(t.Reason, t.Step))
}

// OfPeer judges one peer of an overlay.
func OfPeer(p tunnel.OverlayPeerStatus) Level {
	return judge(p.State, p.Warnings, p.Loss, HasFallenBack(p.Reason, p.Step))
}

// OfOverlay judges an overlay itself, whatever its peers do.
func OfOverlay(o tunnel.OverlayStatus) Level {
	switch {
	case !o.Active:
		return Down
	case len(o.Warnings) > 0:
		return Degraded
	}
	return Healthy
}

func judge(state string, warnings []tunnel.Warning, loss tunnel.Loss, fellBack bool) Level {
	switch {
	case state == "down":
		return Down
	case state != "up":
		return Waiting
	case len(warnings) > 0 || LosesData(loss):
		return Degraded
	case fellBack:
		return FellBack
	}
	return Healthy
}

// LosesData reports whether either direction is known to lose more than NotableLoss.
func LosesData(loss tunnel.Loss) bool {
	notable := func(share *float64) bool { return share != nil && *share > NotableLoss }
	return notable(loss.Tx) || notable(loss.Rx)
}

// HasFallenBack tells a fault of the path from a choice of either operator.
func HasFallenBack(reason, step string) bool {
	return reason == "path_drops_zero" || reason == "path_corrupts" || step != ""
}

// WorstPeers returns at most limit peers, the worst first. Those of one level keep their
// order, so that the choice stays the same for as long as the peers and their levels do.
func WorstPeers(peers []tunnel.OverlayPeerStatus, limit int) []tunnel.OverlayPeerStatus {
	// A peer's status is large, so its index is sorted in its place.
	order := make([]int, len(peers))
	levels := make([]Level, len(peers))
	for i, p := range peers {
		order[i] = i
		levels[i] = OfPeer(p)
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(levels[b], levels[a]) })
	worst := make([]tunnel.OverlayPeerStatus, min(max(limit, 0), len(peers)))
	for i := range worst {
		worst[i] = peers[order[i]]
	}
	return worst
}
