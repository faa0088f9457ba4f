package control

import (
	"fmt"
	"math"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

const (
	// smallOverlay is the most peers that are all listed, however healthy.
	smallOverlay = 32
	// EveryUnhealthyPeer is the Query.MaxPeers that leaves out only the healthy peers of large overlays.
	EveryUnhealthyPeer = math.MaxInt32
)

// narrow leaves what the query asks for. Its lists are copies, and never nil: scripts expect [] rather than null.
func narrow(status Status, query Query) (Status, error) {
	status.Tunnels = append([]tunnel.TunnelStatus{}, status.Tunnels...)
	status.Overlays = append([]tunnel.OverlayStatus{}, status.Overlays...)
	status.Ports = append([]tunnel.PortStatus{}, status.Ports...)
	if query.Name != "" {
		if err := status.keepNamed(query.Name); err != nil {
			return Status{}, err
		}
	}
	if query.Peer.IsValid() {
		if err := status.keepPeer(query.Name, query.Peer); err != nil {
			return Status{}, err
		}
	}
	if query.MaxPeers > 0 {
		status.keepWorstPeers(query.MaxPeers)
	}
	if query.NoHistory {
		for i := range status.Tunnels {
			status.Tunnels[i].History = []tunnel.Change{}
		}
	}
	return status, nil
}

// Has reports whether a tunnel or an overlay has exactly this name.
func (s Status) Has(name string) bool { return s.hasTunnel(name) || s.hasOverlay(name) }

func (s Status) hasTunnel(name string) bool {
	return slices.ContainsFunc(s.Tunnels, func(t tunnel.TunnelStatus) bool { return t.Name == name })
}

func (s Status) hasOverlay(name string) bool {
	return slices.ContainsFunc(s.Overlays, func(o tunnel.OverlayStatus) bool { return o.Name == name })
}

func (s Status) errNoSuchName(name string) error {
	if len(s.Overlays) > 0 {
		return fmt.Errorf("no tunnel or overlay is named %q; `udptund status` lists them", name)
	}
	return fmt.Errorf("no tunnel is named %q; `udptund status` lists them", name)
}

// matcher takes a name as a pattern only if nothing has that very name, since a device's name may hold any of * ? and [.
func (s Status) matcher(name string) (func(string) bool, error) {
	if s.Has(name) {
		return func(other string) bool { return other == name }, nil
	}
	if !strings.ContainsAny(name, "*?[") {
		return nil, s.errNoSuchName(name)
	}
	if _, err := path.Match(name, ""); err != nil {
		return nil, fmt.Errorf("%q is not a valid pattern; use *, ? and [a-z] as in a shell", name)
	}
	return func(other string) bool {
		matched, _ := path.Match(name, other)
		return matched
	}, nil
}

func (s *Status) keepNamed(name string) error {
	matches, err := s.matcher(name)
	if err != nil {
		return err
	}
	s.Tunnels = slices.DeleteFunc(s.Tunnels, func(t tunnel.TunnelStatus) bool { return !matches(t.Name) })
	s.Overlays = slices.DeleteFunc(s.Overlays, func(o tunnel.OverlayStatus) bool { return !matches(o.Name) })
	if len(s.Tunnels)+len(s.Overlays) == 0 {
		return fmt.Errorf("no name matches %q; `udptund status` lists them", name)
	}
	s.keepPortsOfTunnels()
	return nil
}

func (s *Status) keepPortsOfTunnels() {
	type address struct {
		local string
		port  uint16
	}
	used := map[address]bool{}
	for _, t := range s.Tunnels {
		used[address{t.Local, t.Port}] = true
	}
	s.Ports = slices.DeleteFunc(s.Ports, func(p tunnel.PortStatus) bool { return !used[address{p.Local, p.Port}] })
}

// keepPeer leaves the peers with one remote address. There are several if this host sends to it from several of its own.
func (s *Status) keepPeer(name string, address netip.Addr) error {
	if !s.hasOverlay(name) {
		return fmt.Errorf("%q is not the name of an overlay, so it takes no address", name)
	}
	overlay := &s.Overlays[0]
	overlay.Peers = keepPeers(overlay.Peers, func(p tunnel.OverlayPeerStatus) bool {
		remote, _ := netip.ParseAddr(p.Remote)
		return remote == address || remote.WithZone("") == address
	})
	if len(overlay.Peers) == 0 {
		return fmt.Errorf("overlay %q has no peer %s; `udptund status --all %s` lists them", name, address, name)
	}
	return nil
}

func (s *Status) keepWorstPeers(limit int) {
	s.countPeers()
	for i, o := range s.Overlays {
		if len(o.Peers) > smallOverlay {
			unhealthy := keepPeers(o.Peers, func(p tunnel.OverlayPeerStatus) bool { return trouble.OfPeer(p) != trouble.Healthy })
			s.Overlays[i].Peers = trouble.WorstPeers(unhealthy, limit)
		}
	}
}

// countPeers remembers the totals, before peers are left out.
func (s *Status) countPeers() {
	s.PeerTotals = map[string]trouble.Tally{}
	for _, o := range s.Overlays {
		s.PeerTotals[o.Name] = trouble.CountPeers(o.Peers)
	}
}

// PeersOf counts all the peers of an overlay, including those that were left out of this Status.
func (s Status) PeersOf(o tunnel.OverlayStatus) trouble.Tally {
	if tally, ok := s.PeerTotals[o.Name]; ok {
		return tally
	}
	return trouble.CountPeers(o.Peers)
}

func keepPeers(peers []tunnel.OverlayPeerStatus, keep func(tunnel.OverlayPeerStatus) bool) []tunnel.OverlayPeerStatus {
	kept := []tunnel.OverlayPeerStatus{}
	for _, p := range peers {
		if keep(p) {
			kept = append(kept, p)
		}
	}
	return kept
}
