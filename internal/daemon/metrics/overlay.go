package metrics

import (
	"strconv"

	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

var (
	overlayInfo    = gauge("overlay_info", "How the overlay is set up.", "overlay", "encap", "port", "description")
	overlayActive  = gauge("overlay_active", "Whether the overlay's packets are looked after.", "overlay")
	overlayDevices = gauge("overlay_devices", "The kernel's devices on the overlay's port.", "overlay")
	overlayWarning = gauge("overlay_warning", "A fault of the whole overlay.", "overlay", "kind")

	overlayPeers     = gauge("overlay_peers", "The overlay's peers.", "overlay", "state", "peer")
	checksummedPeers = gauge("overlay_peers_checksummed", "Peers that are up, and are sent calculated checksums.", "overlay", "reason")
	troubledPeers    = gauge("overlay_peers_troubled", "Peers that are down, warn or lose data.", "overlay")
	omittedPeers     = gauge("overlay_peers_omitted", "Peers that have no series of their own, because of metrics_peers.", "overlay")

	overlayDrops = counter("overlay_drops", "Dropped packets.", "overlay", "cause")

	overlayTraffic = trafficCounters{
		packets:        counter("overlay_packets", "Inner packets of all peers.", "overlay", "direction"),
		bytes:          counter("overlay_bytes", "Inner bytes of all peers.", "overlay", "direction"),
		checksumsAdded: counter("overlay_checksums_added", "Packets to any peer that were given a checksum.", "overlay"),
	}
)

var (
	peerStatus = gauge("overlay_peer_status", "What the peer is sent, and why.",
		peerLabels("state", "peer", "send_checksum", "reason")...)
	peerUp          = gauge("overlay_peer_up", "Whether the peer is up.", peerLabels()...)
	peerLoss        = gauge("overlay_peer_loss_ratio", "The share of recent data that was lost, if that is known.", peerLabels("direction")...)
	peerRTT         = gauge("overlay_peer_rtt_seconds", "The round trip of keepalives, once measured.", peerLabels()...)
	peerPathMTU     = gauge("overlay_peer_path_mtu_bytes", "The largest outer packet known to pass.", peerLabels()...)
	peerStep        = gauge("overlay_peer_step", "A plainer way of sending that is in force.", peerLabels("step")...)
	peerLegsFailing = gauge("overlay_peer_legs_failing_ratio", "The share of flow labels and source ports that lead onto a failing leg.", peerLabels()...)
	peerReroutes    = counter("overlay_peer_reroutes", "The times that flows were moved off a failing leg.", peerLabels()...)
	peerWarning     = gauge("overlay_peer_warning", "A fault that stands, or was seen in the last seconds.", peerLabels("kind")...)

	peerTraffic = trafficCounters{
		packets:        counter("overlay_peer_packets", "Inner packets.", peerLabels("direction")...),
		bytes:          counter("overlay_peer_bytes", "Inner bytes.", peerLabels("direction")...),
		checksumsAdded: counter("overlay_peer_checksums_added", "Packets that were given a checksum.", peerLabels()...),
	}
)

func peerLabels(more ...string) []string {
	return append([]string{"overlay", "local", "remote"}, more...)
}

// trafficCounters are those that an overlay and its peers have in common.
type trafficCounters struct{ packets, bytes, checksumsAdded metric }

// overlay gives the totals, and the series of at most maxPeers peers.
func (s sink) overlay(o tunnel.OverlayStatus, maxPeers int) {
	out := s.about(o.Name)
	out.put(overlayInfo, 1, string(o.Encap), strconv.Itoa(int(o.Port)), o.Description)
	out.put(overlayActive, flag(o.Active))
	out.put(overlayDevices, float64(len(o.Devices)))
	out.warnings(overlayWarning, o.Warnings)
	out.overlayTraffic(overlayTraffic, o.Counters)
	for cause, n := range o.Drops {
		out.put(overlayDrops, float64(n), cause)
	}
	out.peerTotals(o.Peers)

	shown := trouble.WorstPeers(o.Peers, maxPeers)
	out.put(omittedPeers, float64(len(o.Peers)-len(shown)))
	for _, p := range shown {
		s.about(o.Name, p.Local, p.Remote).peer(p)
	}
}

func (s subject) peerTotals(peers []tunnel.OverlayPeerStatus) {
	type class struct {
		state string
		peer  tunnel.Peer
	}
	// These are always there, so that a graph shows 0 and not a gap.
	classes := map[class]int{{"up", tunnel.PeerUdptund}: 0, {"down", tunnel.PeerUdptund}: 0, {"up", tunnel.PeerStandard}: 0}
	reasons := map[string]int{"path_drops_zero": 0, "path_corrupts": 0}
	for _, p := range peers {
		classes[class{p.State, p.Peer}]++
		if p.State == "up" && p.SendChecksum == "calculated" {
			reasons[p.Reason]++
		}
	}
	for c, n := range classes {
		s.put(overlayPeers, float64(n), c.state, string(c.peer))
	}
	for reason, n := range reasons {
		s.put(checksummedPeers, float64(n), reason)
	}
	s.put(troubledPeers, float64(trouble.CountPeers(peers).Troubled()))
}

func (s subject) peer(p tunnel.OverlayPeerStatus) {
	s.put(peerStatus, 1, p.State, string(p.Peer), p.SendChecksum, p.Reason)
	s.put(peerUp, flag(p.State == "up"))
	s.loss(peerLoss, p.Loss)
	if p.RTTMillis > 0 {
		s.put(peerRTT, p.RTTMillis/1000)
	}
	if p.PathMTU > 0 {
		s.put(peerPathMTU, float64(p.PathMTU))
	}
	if p.Step != "" {
		s.put(peerStep, 1, p.Step)
	}
	s.put(peerLegsFailing, p.Legs.Failing)
	s.put(peerReroutes, float64(p.Legs.Reroutes))
	s.warnings(peerWarning, p.Warnings)
	s.overlayTraffic(peerTraffic, p.Counters)
}

func (s subject) overlayTraffic(m trafficCounters, c tunnel.OverlayCounters) {
	s.put(m.packets, float64(c.TxPackets), "tx")
	s.put(m.packets, float64(c.RxPackets), "rx")
	s.put(m.bytes, float64(c.TxBytes), "tx")
	s.put(m.bytes, float64(c.RxBytes), "rx")
	s.put(m.checksumsAdded, float64(c.TxChecksumsAdded))
}
