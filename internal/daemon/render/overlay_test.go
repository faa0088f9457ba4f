package render

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

func healthyPeer(remote string) tunnel.OverlayPeerStatus {
	return tunnel.OverlayPeerStatus{
		Local: "fd00::a", Remote: remote, State: "up", Peer: "udptund", SendChecksum: "zero", Reason: "validated",
		Loss: tunnel.Loss{Tx: new(0.0), Rx: new(0.0)}, RTTMillis: 0.21, PathMTU: 1500, Detail: "Zero reaches " + remote + ".", Since: now.Add(-time.Minute),
		Counters: tunnel.OverlayCounters{TxPackets: 10, TxBytes: 1000, RxPackets: 1, RxBytes: 84},
	}
}

// fabric has a peer of each kind.
func fabric() (status control.Status) {
	var peers []tunnel.OverlayPeerStatus
	for i := range 6 {
		peers = append(peers, healthyPeer(fmt.Sprint("fd00::", i+1)))
	}
	peers[1].Peer, peers[1].Reason, peers[1].Loss, peers[1].RTTMillis = "standard", "unverifiable", tunnel.Loss{}, 0
	peers[2].SendChecksum, peers[2].Reason, peers[2].Detail = "calculated", "path_drops_zero", "The path drops zero."
	peers[2].Counters.TxChecksumsAdded = 7
	peers[3].Loss.Rx = new(0.03)
	for i := 4; i < 6; i++ {
		p := &peers[i]
		p.State, p.Reason, p.Loss, p.RTTMillis, p.Detail = "down", "path_down", tunnel.Loss{}, 0, p.Remote+" does not answer."
	}
	status.Overlays = []tunnel.OverlayStatus{{
		Name: "fabric", Port: 4789, Encap: "vxlan", Active: true, Devices: []string{"vx10", "vx20"}, Peers: peers,
		Counters: tunnel.OverlayCounters{TxPackets: 60, TxBytes: 6000, RxPackets: 6, RxBytes: 504, TxChecksumsAdded: 7},
		Drops:    map[string]uint64{"unknown_peer": 3},
	}}
	return status
}

func TestOverlayWithItsPeers(t *testing.T) {
	requireText(t, Screen{}.Status(fabric(), now), `
fabric: active
  overlay    vxlan on port 4789
  devices    vx10, vx20
  peers      6 peers: 4 up (1 standard), 2 down, 1 with warnings or loss, 1 fallen back
  sending    60 packets, 6 kB, 7 given a checksum
  receiving  6 packets, 504 B
  drops      unknown_peer 3

NAME    PEER     STATE   LOSS TX/RX  RTT      SENDING     REASON           CHANGED
fabric  fd00::1  up      0.0%/0.0%   0.21 ms  zero        validated        1m00s
fabric  fd00::2  up      -/-         -        zero        standard peer    1m00s
fabric  fd00::3  up      0.0%/0.0%   0.21 ms  calculated  path_drops_zero  1m00s
fabric  fd00::4  up (!)  0.0%/3.0%   0.21 ms  zero        validated        1m00s
fabric  fd00::5  down    -/-         -        zero        path_down        1m00s
fabric  fd00::6  down    -/-         -        zero        path_down        1m00s

2 peers of fabric: down. Taking fd00::5:
  why        fd00::5 does not answer.

fabric fd00::4: up
  loss       0.0% sending, 3.0% receiving
  why        Zero reaches fd00::4.

fabric fd00::3: up
  why        The path drops zero.

1 overlay with 6 peers: 4 up (1 standard), 2 down, 1 with warnings or loss, 1 fallen back. `+"`udptund status NAME ADDRESS`"+` shows one in full.
`)
}

func TestFewPeersOfANamedOverlayAreShownInFull(t *testing.T) {
	const want = `
fabric fd00::3: up
  path       fd00::a -> fd00::3, udptund peer
  sending    calculated checksums (path_drops_zero); 10 packets, 1 kB, 7 given a checksum
  receiving  1 packet, 84 B
  loss       0.0% sending, 0.0% receiving
  why        The path drops zero.
  changed    1m00s ago, at 2030-05-04 11:59:00 UTC
  MTU        1500 on the path
  round trip 0.21 ms
`
	status := fabric()
	status.Overlays[0].Peers = status.Overlays[0].Peers[2:3]
	requireText(t, Screen{}.Peers(status, now), want)
	if text := (Screen{}).Details(status, now); !strings.HasPrefix(text, "fabric: active") || !strings.HasSuffix(text, want) {
		t.Error(text)
	}
}

func TestInactiveOverlaySaysWhy(t *testing.T) {
	status := statusOf(healthyTunnel("tun0"))
	status.Overlays = []tunnel.OverlayStatus{{Name: "fabric", Warnings: []tunnel.Warning{{Kind: "overlay_inactive", Detail: "Linux is too old."}}}}
	for _, text := range []string{Screen{}.Status(status, now), Screen{}.Problems(status, now)} {
		if !strings.Contains(text, "fabric: inactive") || !strings.Contains(text, "overlay_inactive: Linux is too old.") {
			t.Error(text)
		}
	}
	requireText(t, Summary(status), "1 tunnel: 1 up (1 sending zero checksums); 1 overlay (1 inactive) with no peers")
}

func TestPeersThatWereLeftOutAreCounted(t *testing.T) {
	status := fabric()
	status.PeerTotals = map[string]trouble.Tally{"fabric": {All: 10000, Up: 9997, Degraded: 1, FellBack: 1}}
	for text, want := range map[string]string{
		Screen{}.Status(status, now):                         "Not listed: 9994 peers of fabric (9993 healthy, 1 in trouble). --all lists them.",
		Screen{}.Details(status, now):                        "Not listed: 9994 peers",
		Screen{}.Rates(Sample{}, Sample{status, now}):        "and 9994 more",
		Screen{}.ProblemRates(Sample{}, Sample{status, now}): "and 1 more",
	} {
		if !strings.Contains(text, want) || !strings.Contains(text, "10000 peers: 9997 up") {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func TestPeersWithOneRemoteAreToldApart(t *testing.T) {
	status := fabric()
	peers := status.Overlays[0].Peers
	peers[3].Local, peers[3].Remote = "fd00::aa", "fd00::1"
	if text := (Screen{}).Status(status, now); !strings.Contains(text, "fabric  fd00::1  fd00::aa  up (!)") || !strings.Contains(text, "fabric fd00::1 from fd00::aa: up") {
		t.Error(text)
	}
}

func TestRatesOfAnOverlayAndItsPeers(t *testing.T) {
	before, after := Sample{fabric(), now}, Sample{fabric(), now.Add(time.Second)}
	o := &after.Overlays[0]
	o.Counters.TxBytes += 500_000
	o.Drops["unknown_peer"] += 2
	o.Peers = o.Peers[2:4]
	o.Peers[1].Counters.RxBytes += 1000
	requireText(t, Screen{}.Rates(before, after), `
12:00:01  1 overlay with 2 peers: 2 up, 1 with warnings or loss, 1 fallen back

NAME    PEER         STATE   LOSS TX/RX  RTT      SENDING     BIT/S TX/RX  PKT/S TX/RX  DROP/S
fabric  (all peers)  active                                   4M/0         0/0          2
fabric  fd00::3      up      0.0%/0.0%   0.21 ms  calculated  0/0          0/0
fabric  fd00::4      up (!)  0.0%/3.0%   0.21 ms  zero        0/8k         0/0
`)
}

func TestProblemsListOnlyWhatIsInTroubleWorstFirst(t *testing.T) {
	status := fabric()
	status.Tunnels = []tunnel.TunnelStatus{healthyTunnel("tun0"), troubledTunnel("tun1")}
	text := Screen{}.Problems(status, now)
	table, _, _ := strings.Cut(text, "\n\n")
	var listed []string
	for line := range strings.Lines(table) {
		listed = append(listed, strings.Join(strings.Fields(line)[:2], " "))
	}
	requireText(t, strings.Join(listed, ", "), "NAME PEER, fabric fd00::5, fabric fd00::6, tun1 fd00::b, fabric fd00::4")
	if !strings.Contains(text, "\n4 problems. 2 tunnels: ") {
		t.Error(text)
	}
	requireText(t, Screen{}.Problems(statusOf(healthyTunnel("tun0")), now), "No problems. 1 tunnel: 1 up (1 sending zero checksums).\n")
}

func TestTablesFitAHundredColumns(t *testing.T) {
	const longest = "2001:1db8:1111:2222:3333:4444:5555:6666"
	status := fabric()
	status.Overlays[0].Peers[0].Remote = longest
	status.Overlays = append(status.Overlays, tunnel.OverlayStatus{Name: "inactive"})
	for i, rtt := range []float64{9.999, 123, 9999, 12345, 0.5} {
		s := troubledTunnel(fmt.Sprint("fifteen-chars-", i))
		s.Remote, s.RTTMillis, s.Loss = longest, rtt, tunnel.Loss{Tx: new(1.0), Rx: new(0.0999)}
		s.Counters = tunnel.Counters{TxBytes: 1_543_210_000, RxBytes: 1_543_210_000}
		status.Tunnels = append(status.Tunnels, s)
	}
	status.Tunnels[4].State, status.Tunnels[4].Remote = "waiting", strings.Repeat("long.", 40)+"example"
	before := Sample{statusOf(healthyTunnel("fifteen-chars-0")), now}

	for _, text := range []string{Screen{}.Status(status, now), Screen{}.Problems(status, now), Screen{}.Rates(before, Sample{status, now.Add(time.Second)})} {
		table := regexp.MustCompile(`(?m)^NAME  (.+\n)+`).FindString(text)
		for line := range strings.Lines(table) {
			if width(strings.TrimSuffix(line, "\n")) > 100 {
				t.Errorf("too wide: %q", line)
			}
		}
		for _, want := range []string{longest, "100%/10%", "9999 ms", "long.l..."} {
			if !strings.Contains(table, want) {
				t.Errorf("want %q in:\n%s", want, table)
			}
		}
	}
}
