package trouble

import (
	"slices"
	"testing"

	"github.com/udptund/udptund/tunnel"
)

var warned = []tunnel.Warning{{Kind: "path_mtu"}}

// examples are named by their Remote.
var examples = []struct {
	peer     tunnel.OverlayPeerStatus
	level    Level
	troubled bool
}{
	{tunnel.OverlayPeerStatus{Remote: "standard", State: "up", Peer: "standard", Reason: "unverifiable"}, Healthy, false},
	{tunnel.OverlayPeerStatus{Remote: "refuses", State: "up", Reason: "peer_refuses"}, Healthy, false},
	{tunnel.OverlayPeerStatus{Remote: "loses 2%", State: "up", Loss: tunnel.Loss{Tx: new(0.02)}}, Healthy, false},
	{tunnel.OverlayPeerStatus{Remote: "drops zero", State: "up", Reason: "path_drops_zero"}, FellBack, false},
	{tunnel.OverlayPeerStatus{Remote: "stepped down", State: "up", Step: "unsegmented"}, FellBack, false},
	{tunnel.OverlayPeerStatus{Remote: "loses 3%", State: "up", Loss: tunnel.Loss{Rx: new(0.03)}}, Degraded, true},
	{tunnel.OverlayPeerStatus{Remote: "warns", State: "up", Reason: "path_corrupts", Warnings: warned}, Degraded, true},
	{tunnel.OverlayPeerStatus{Remote: "waits", State: "waiting"}, Waiting, true},
	{tunnel.OverlayPeerStatus{Remote: "down", State: "down"}, Down, true},
}

func examplePeers() (peers []tunnel.OverlayPeerStatus) {
	for _, e := range examples {
		peers = append(peers, e.peer)
	}
	return peers
}

func TestPeersAndTunnelsAreJudgedAlike(t *testing.T) {
	for _, e := range examples {
		p := e.peer
		asTunnel := tunnel.TunnelStatus{Condition: tunnel.Condition{State: p.State, Reason: p.Reason, Step: p.Step}, Loss: p.Loss, Warnings: p.Warnings}
		if OfPeer(p) != e.level || OfTunnel(asTunnel) != e.level || e.level.Troubled() != e.troubled {
			t.Errorf("%s: got the levels %d and %d, want %+v", p.Remote, OfPeer(p), OfTunnel(asTunnel), e)
		}
	}
}

func TestOverlayIsJudgedApartFromItsPeers(t *testing.T) {
	for want, overlay := range map[Level]tunnel.OverlayStatus{
		Healthy:  {Active: true, Peers: examplePeers()},
		Degraded: {Active: true, Warnings: warned},
		Down:     {},
	} {
		if got := OfOverlay(overlay); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
}

func TestWorstPeersComeFirstAndEqualOnesKeepTheirOrder(t *testing.T) {
	all := []string{"down", "waits", "loses 3%", "warns", "drops zero", "stepped down", "standard", "refuses", "loses 2%"}
	for limit, want := range map[int][]string{-1: nil, 0: nil, 7: all[:7], 100: all} {
		var got []string
		for _, p := range WorstPeers(examplePeers(), limit) {
			got = append(got, p.Remote)
		}
		if !slices.Equal(got, want) {
			t.Errorf("limit %d: got %q", limit, got)
		}
	}
}

func TestTally(t *testing.T) {
	one := CountPeers(examplePeers())
	if one != (Tally{All: 9, Up: 7, Standard: 1, Degraded: 2, FellBack: 2}) || one.Troubled() != 4 {
		t.Errorf("got %+v", one)
	}
	if both := CountPeers(slices.Repeat(examplePeers(), 2)); one.Plus(one) != both {
		t.Errorf("got %+v, want %+v", one.Plus(one), both)
	}
}
