package trouble

import "github.com/udptund/udptund/tunnel"

// Tally counts the peers of an overlay.
type Tally struct {
	All      int `json:"all"`
	Up       int `json:"up"`
	Standard int `json:"standard"`
	// Degraded and FellBack count the peers at those levels, all of which are up.
	Degraded int `json:"degraded"`
	FellBack int `json:"fell_back"`
}

// CountPeers tallies peers.
func CountPeers(peers []tunnel.OverlayPeerStatus) Tally {
	t := Tally{All: len(peers)}
	for _, p := range peers {
		if p.State == "up" {
			t.Up++
		}
		if p.Peer == tunnel.PeerStandard {
			t.Standard++
		}
		switch OfPeer(p) {
		case Degraded:
			t.Degraded++
		case FellBack:
			t.FellBack++
		}
	}
	return t
}

// Down counts the peers that are not up.
func (t Tally) Down() int { return t.All - t.Up }

// Troubled counts the peers that fail a health check.
func (t Tally) Troubled() int { return t.Down() + t.Degraded }

// Plus adds two tallies.
func (t Tally) Plus(other Tally) Tally {
	return Tally{
		All: t.All + other.All, Up: t.Up + other.Up, Standard: t.Standard + other.Standard,
		Degraded: t.Degraded + other.Degraded, FellBack: t.FellBack + other.FellBack,
	}
}
