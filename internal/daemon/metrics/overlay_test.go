package metrics

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/tunnel"
)

func busyOverlay() tunnel.OverlayStatus {
	return tunnel.OverlayStatus{
		Name: "f", Description: "rack 7", Port: 4789, Encap: "vxlan", Active: true, Devices: []string{"vx1", "vx2"},
		Counters: tunnel.OverlayCounters{TxPackets: 11, TxBytes: 12, RxPackets: 13, RxBytes: 14, TxChecksumsAdded: 15},
		Drops:    map[string]uint64{"unknown_peer": 16}, Warnings: []tunnel.Warning{{Kind: "peer_limit"}},
		Peers: []tunnel.OverlayPeerStatus{{
			Local: "::a", Remote: "::b", State: "up", Peer: "udptund", SendChecksum: "calculated", Reason: "path_drops_zero", Step: "unsegmented",
			Loss: tunnel.Loss{Tx: new(0.03), Rx: new(0.0)}, RTTMillis: 250, PathMTU: 1400, Legs: tunnel.Legs{Failing: 0.25, Reroutes: 6},
			Counters: tunnel.OverlayCounters{TxPackets: 1, TxBytes: 2, RxPackets: 3, RxBytes: 4, TxChecksumsAdded: 5},
			Warnings: []tunnel.Warning{{Kind: "path_mtu"}, {Kind: "path_mtu"}},
		},
			{Local: "::aa", Remote: "::b", State: "down", Peer: "udptund", SendChecksum: "calculated", Reason: "path_down"},
			{Local: "::a", Remote: "::c", State: "up", Peer: "standard", SendChecksum: "zero", Reason: "unverifiable"},
		},
	}
}

func scrapeOverlay(t *testing.T, o tunnel.OverlayStatus, maxPeers int) string {
	t.Helper()
	return scrape(t, Snapshot{MaxPeers: maxPeers, Status: tunnel.Status{Overlays: []tunnel.OverlayStatus{o}}})
}

func requireLines(t *testing.T, text, lines string) {
	t.Helper()
	for want := range strings.Lines(lines) {
		if !strings.Contains(text, want) {
			t.Errorf("missing %s", want)
		}
	}
}

func TestOverlayBecomesSeries(t *testing.T) {
	text := scrapeOverlay(t, busyOverlay(), 100)
	requireLines(t, text, `udptund_overlay_info{description="rack 7",encap="vxlan",overlay="f",port="4789"} 1
udptund_overlay_active{overlay="f"} 1
udptund_overlay_devices{overlay="f"} 2
udptund_overlay_warning{kind="peer_limit",overlay="f"} 1
udptund_overlay_peers{overlay="f",peer="udptund",state="up"} 1
udptund_overlay_peers{overlay="f",peer="udptund",state="down"} 1
udptund_overlay_peers{overlay="f",peer="standard",state="up"} 1
udptund_overlay_peers_checksummed{overlay="f",reason="path_drops_zero"} 1
udptund_overlay_peers_checksummed{overlay="f",reason="path_corrupts"} 0
udptund_overlay_peers_troubled{overlay="f"} 2
udptund_overlay_peers_omitted{overlay="f"} 0
udptund_overlay_packets_total{direction="tx",overlay="f"} 11
udptund_overlay_bytes_total{direction="tx",overlay="f"} 12
udptund_overlay_packets_total{direction="rx",overlay="f"} 13
udptund_overlay_bytes_total{direction="rx",overlay="f"} 14
udptund_overlay_checksums_added_total{overlay="f"} 15
udptund_overlay_drops_total{cause="unknown_peer",overlay="f"} 16
udptund_overlay_peer_status{local="::a",overlay="f",peer="udptund",reason="path_drops_zero",remote="::b",send_checksum="calculated",state="up"} 1
udptund_overlay_peer_up{local="::a",overlay="f",remote="::b"} 1
udptund_overlay_peer_up{local="::aa",overlay="f",remote="::b"} 0
udptund_overlay_peer_loss_ratio{direction="tx",local="::a",overlay="f",remote="::b"} 0.03
udptund_overlay_peer_loss_ratio{direction="rx",local="::a",overlay="f",remote="::b"} 0
udptund_overlay_peer_rtt_seconds{local="::a",overlay="f",remote="::b"} 0.25
udptund_overlay_peer_path_mtu_bytes{local="::a",overlay="f",remote="::b"} 1400
udptund_overlay_peer_step{local="::a",overlay="f",remote="::b",step="unsegmented"} 1
udptund_overlay_peer_legs_failing_ratio{local="::a",overlay="f",remote="::b"} 0.25
udptund_overlay_peer_reroutes_total{local="::a",overlay="f",remote="::b"} 6
udptund_overlay_peer_warning{kind="path_mtu",local="::a",overlay="f",remote="::b"} 1
udptund_overlay_peer_packets_total{direction="tx",local="::a",overlay="f",remote="::b"} 1
udptund_overlay_peer_bytes_total{direction="rx",local="::a",overlay="f",remote="::b"} 4
udptund_overlay_peer_checksums_added_total{local="::a",overlay="f",remote="::b"} 5
`)
	if unknown := regexp.MustCompile(`(loss_ratio|rtt_seconds).*remote="::c"`).FindString(text); unknown != "" {
		t.Errorf("a standard peer has %s", unknown)
	}
}

func TestSeriesGoToTheTroubledPeersFirst(t *testing.T) {
	o := tunnel.OverlayStatus{Name: "f"}
	for i := range 10000 {
		o.Peers = append(o.Peers, tunnel.OverlayPeerStatus{Remote: fmt.Sprint("::", i), State: "up", Peer: "udptund"})
	}
	o.Peers[7000].Reason = "path_drops_zero"
	o.Peers[8000].Loss.Rx = new(0.03)
	o.Peers[9000].State = "down"

	for limit, want := range map[int][]string{0: nil, 2: {"::8000", "::9000"}, 5: {"::0", "::1", "::7000", "::8000", "::9000"}} {
		text := scrapeOverlay(t, o, limit)
		var got []string
		for _, match := range regexp.MustCompile(`udptund_overlay_peer_up.*remote="(.*)"`).FindAllStringSubmatch(text, -1) {
			got = append(got, match[1])
		}
		if !slices.Equal(got, want) {
			t.Errorf("limit %d: got %q, want %q", limit, got, want)
		}
		requireLines(t, text, fmt.Sprintf("udptund_overlay_peers_omitted{overlay=\"f\"} %d\nudptund_overlay_peers_troubled{overlay=\"f\"} 2\n", 10000-limit))
	}
}
