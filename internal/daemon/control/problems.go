package control

import (
	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

// CountProblems counts a refused config file, and the tunnels, overlays and peers that are in trouble.
func (s Status) CountProblems() (n int) {
	if s.ConfigError != "" {
		n++
	}
	for _, t := range s.Tunnels {
		if trouble.OfTunnel(t).Troubled() {
			n++
		}
	}
	for _, o := range s.Overlays {
		if trouble.OfOverlay(o).Troubled() {
			n++
		}
		n += s.PeersOf(o).Troubled()
	}
	return n
}

// Problems leaves only what CountProblems counts. An overlay also stays for the sake of its troubled peers.
func (s Status) Problems() Status {
	problems := s
	problems.PeerTotals = nil
	problems.Ports = []tunnel.PortStatus{}
	problems.Tunnels = []tunnel.TunnelStatus{}
	problems.Overlays = []tunnel.OverlayStatus{}
	for _, t := range s.Tunnels {
		if trouble.OfTunnel(t).Troubled() {
			problems.Tunnels = append(problems.Tunnels, t)
		}
	}
	for _, o := range s.Overlays {
		o.Peers = keepPeers(o.Peers, func(p tunnel.OverlayPeerStatus) bool { return trouble.OfPeer(p).Troubled() })
		if len(o.Peers) > 0 || trouble.OfOverlay(o).Troubled() {
			problems.Overlays = append(problems.Overlays, o)
		}
	}
	return problems
}
