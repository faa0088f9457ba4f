package render

import (
	"bytes"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/tunnel"
)

var now = time.Date(2030, time.May, 4, 12, 0, 0, 0, time.UTC)

func healthyTunnel(name string) tunnel.TunnelStatus {
	return tunnel.TunnelStatus{
		Name: name, Mode: "tun", Encap: "geneve", Peer: "udptund", VNI: 1, Local: "fd00::a", Remote: "fd00::b", Port: 6081,
		Condition:       tunnel.Condition{State: "up", SendChecksum: "zero", Reason: "validated", Datapath: "kernel", MTU: 1444, PathMTU: 1500},
		ReceiveChecksum: "zero", RTTMillis: 0.21, Detail: "The path carries zero checksums.", Since: now.Add(-192 * time.Second),
		Counters: tunnel.Counters{TxPackets: 1000, TxBytes: 1_250_000, RxPackets: 1, RxBytes: 84},
		Drops:    map[string]uint64{"crc_mismatch": 0, "malformed": 0}, Loss: tunnel.Loss{Tx: new(0.0), Rx: new(0.012)},
	}
}

func troubledTunnel(name string) tunnel.TunnelStatus {
	t := healthyTunnel(name)
	t.History = []tunnel.Change{{Time: now.Add(-time.Hour), Condition: t.Condition, Cause: "zeros arrived"}}
	t.SendChecksum, t.Reason, t.Datapath = "calculated", "path_drops_zero", "socket"
	t.History = append(t.History, tunnel.Change{Time: t.Since, Condition: t.Condition, Cause: "zeros were lost"})
	t.Detail, t.Advice, t.DatapathDetail = "The path drops zero checksums.", "Probe "+name+".", "Checksums need the socket."
	t.Drops = map[string]uint64{"crc_mismatch": 0, "malformed": 2, "too_big": 7}
	t.Loss = tunnel.Loss{}
	t.Warnings = []tunnel.Warning{{Kind: "unknown_vni", Detail: "The peer sends VNI 9."}}
	t.ICMP = tunnel.ICMPStatus{Accepted: 1, Rejected: 2, RejectedBy: map[string]uint64{"vni": 2}, Last: "too big"}
	return t
}

func statusOf(tunnels ...tunnel.TunnelStatus) control.Status {
	return control.Status{Status: tunnel.Status{Tunnels: tunnels}}
}

func thousandTunnels() control.Status {
	var status control.Status
	for i := range 1000 {
		describe := healthyTunnel
		if i%100 == 50 {
			describe = troubledTunnel
		}
		status.Tunnels = append(status.Tunnels, describe(fmt.Sprint("tun", i)))
	}
	return status
}

func requireText(t *testing.T, got, want string) {
	t.Helper()
	if want = strings.TrimPrefix(want, "\n"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestHealthyTunnelShowsNoEmptyFields(t *testing.T) {
	status := statusOf(healthyTunnel("tun0"))
	status.Ports = []tunnel.PortStatus{{Local: "fd00::a", Port: 6081}}
	requireText(t, Screen{}.Status(status, now), `
tun0: up
  path       fd00::a -> fd00::b port 6081, geneve tun, VNI 1, udptund peer
  sending    zero checksums (validated) on the kernel path; 1000 packets, 1.25 MB
  receiving  zero checksums; 1 packet, 84 B
  loss       0.0% sending, 1.2% receiving
  why        The path carries zero checksums.
  changed    3m12s ago, at 2030-05-04 11:56:48 UTC
  MTU        1444 on the device, 1500 on the path
  round trip 0.21 ms
`)
}

func TestDescriptionsAndKeysAreShown(t *testing.T) {
	status := fabric()
	status.Overlays[0].Description = "rack 7"
	status.Tunnels = []tunnel.TunnelStatus{healthyTunnel("tun0"), healthyTunnel("tun1")}
	status.Tunnels[0].Description = "Zürich office"
	status.Tunnels[0].KeyFingerprints = []string{"aaaa"}
	status.Tunnels[1].KeyFingerprints = []string{"bbbb", "cccc"}
	text := Screen{}.Status(status, now)
	for _, want := range []string{"about      rack 7\n", "about      Zürich office\n", "key        aaaa\n", "key        bbbb signs; also accepted: cccc\n"} {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func TestWaitingTunnelClaimsNoPath(t *testing.T) {
	waiting := tunnel.TunnelStatus{
		Name: "tun0", Mode: "tun", Encap: "geneve", Peer: "udptund", VNI: 1, Remote: "peer.example", Port: 6081,
		Condition:       tunnel.Condition{State: "waiting", SendChecksum: "calculated", Reason: "path_down", Datapath: "socket", MTU: 1444},
		ReceiveChecksum: "unknown", Detail: "The name does not resolve.", Since: now,
	}
	requireText(t, Screen{}.Status(statusOf(waiting), now), `
tun0: waiting
  path       (no address yet) -> peer.example port 6081, geneve tun, VNI 1, udptund peer
  sending    no data (path_down); 0 packets, 0 B
  receiving  checksums not known; 0 packets, 0 B
  why        The name does not resolve.
  changed    0s ago, at 2030-05-04 12:00:00 UTC
`)
}

func TestTroubledTunnelWithHistory(t *testing.T) {
	status := statusOf(troubledTunnel("tun0"))
	status.Ports = []tunnel.PortStatus{{Local: "fd00::a", Port: 6081, Drops: map[string]uint64{"unknown_peer": 3}}}
	requireText(t, Screen{}.Details(status, now), `
tun0: up
  path       fd00::a -> fd00::b port 6081, geneve tun, VNI 1, udptund peer
  sending    calculated checksums (path_drops_zero) on the socket path; 1000 packets, 1.25 MB
  receiving  zero checksums; 1 packet, 84 B
  loss       unknown, because the peer does not count data, or has yet to report
  why        The path drops zero checksums.
  what to do Probe tun0.
  warning    unknown_vni: The peer sends VNI 9.
  changed    3m12s ago, at 2030-05-04 11:56:48 UTC
  datapath   Checksums need the socket.
  MTU        1444 on the device, 1500 on the path
  round trip 0.21 ms
  drops      too_big 7, malformed 2
  ICMPv6     1 report accepted, 2 rejected (vni 2); latest: too big

Recent changes:
  2030-05-04 11:00:00.0  up, zero (validated), kernel path, MTU 1444
             zeros arrived
  2030-05-04 11:56:48.0  up, calculated (path_drops_zero), socket path, MTU 1444
             zeros were lost

port 6081 on fd00::a
  drops      unknown_peer 3
`)
}

func TestThousandTunnelsEndWithWhatNeedsAttention(t *testing.T) {
	status := thousandTunnels()
	status.Tunnels[999].State, status.Tunnels[999].Detail = "down", "The peer does not answer."
	table, end, _ := strings.Cut(Screen{}.Status(status, now), "\n\n")
	if rows := strings.Count(table, "\n"); rows != 1000 {
		t.Errorf("the table has %d rows", rows)
	}
	requireText(t, end, `
tun999: down
  why        The peer does not answer.

tun50, tun150, tun250, tun350, tun450 and 5 more: up. Taking tun50:
  why        The path drops zero checksums.
  what to do Probe tun50.
  warning    unknown_vni: The peer sends VNI 9.

1000 tunnels: 999 up (989 sending zero checksums), 1 down, 10 with warnings. `+"`udptund status NAME`"+` shows one in full.
`)
}

func TestManyDifferentTroublesAreCutShort(t *testing.T) {
	status := thousandTunnels()
	for i := range status.Tunnels {
		status.Tunnels[i].State, status.Tunnels[i].Detail = "down", fmt.Sprint("Peer ", i, " does not answer.")
	}
	text := Screen{}.Status(status, now)
	if strings.Count(text, "does not answer") != maxTroubles || !strings.Contains(text, "tun9 and 990 more.") {
		t.Error(text[len(text)-600:])
	}
}

func TestRates(t *testing.T) {
	before := Sample{statusOf(healthyTunnel("tun0"), healthyTunnel("replaced")), now}
	after := Sample{statusOf(healthyTunnel("tun0"), healthyTunnel("replaced"), healthyTunnel("new")), now.Add(2 * time.Second)}
	after.Tunnels[0].Counters.TxBytes += 250_000_000
	after.Tunnels[0].Counters.TxPackets += 180_000
	after.Tunnels[0].Drops["malformed"] += 6
	after.Tunnels[1].Counters = tunnel.Counters{TxPackets: 2, TxBytes: 100}
	requireText(t, Screen{}.Rates(before, after), `
12:00:02  3 tunnels: 3 up (3 sending zero checksums)

NAME      PEER     STATE  LOSS TX/RX  RTT      SENDING  BIT/S TX/RX  PKT/S TX/RX  DROP/S
tun0      fd00::b  up     0.0%/1.2%   0.21 ms  zero     1G/0         90k/0        3
replaced  fd00::b  up     0.0%/1.2%   0.21 ms  zero     400/0        1/0          0
new       fd00::b  up     0.0%/1.2%   0.21 ms  zero     -/-          -/-          -
`)
}

func TestRatesFitTheScreenWithTheTroubledAndBusyFirst(t *testing.T) {
	before, after := Sample{thousandTunnels(), now}, Sample{thousandTunnels(), now.Add(time.Second)}
	after.Tunnels[777].Counters.RxBytes += 1e6
	text := Screen{Width: 80, Height: 24}.Rates(before, after)
	if strings.Count(text, "\n") >= 24 || !strings.Contains(text, "tun950 ") || !strings.Contains(text, "tun777 ") {
		t.Error(text)
	}
}

func TestDiagnosis(t *testing.T) {
	second := netip.MustParseAddr("fd00:2::1")
	d := tunnel.Diagnosis{
		Name: "tun0", Local: "fd00::a", Remote: "fd00::b", Summary: "Zero checksums die after fd00:2::1.",
		Outbound: tunnel.Direction{
			Labels: 64, ChecksummedPassed: 64, ZeroPassed: new(56), LabelPreserved: new(true), PathMTU: 1500, ICMPArrives: new(true),
			Hops:       []tunnel.Hop{{Router: netip.MustParseAddr("fd00:1::1"), SawZero: true}, {Router: second, SawZero: true}, {}, {Router: second.Next()}},
			LastRouter: second,
		},
		Inbound: &tunnel.Direction{Labels: 64, ChecksummedPassed: 64, ZeroPassed: new(64), LabelPreserved: new(false), PathMTU: 1400},
	}
	requireText(t, Screen{}.Diagnosis(d), `
tun0: fd00::a -> fd00::b

                                OUTBOUND         INBOUND
  checksummed datagrams pass    64 of 64 labels  64 of 64 labels
  zero-checksum datagrams pass  56 of 64 labels  64 of 64 labels
  flow label preserved          yes              no
  path MTU                      1500             1400
  ICMPv6 reports arrive         yes              -
  (- could not be measured)

Outbound routers, on a label that loses zero checksums:
   1  fd00:1::1  saw zero checksums
   2  fd00:2::1  the last to see zero checksums
   3  *          no answer
   4  fd00:2::2  did not see zero checksums

Zero checksums die after fd00:2::1.
`)
}

func TestChanges(t *testing.T) {
	requireText(t, Changes(control.Changes{Unchanged: 3}), "nothing changed")
	requireText(t, Changes(control.Changes{Added: []string{"a", "b"}, Removed: []string{"c"}, Settings: []string{"send_ports"}, Unchanged: 1}),
		"added a, b; removed c; applied send_ports; 1 tunnel unchanged")
}

// everything renders a tunnel in every way there is.
func everything(s Screen, t tunnel.TunnelStatus) string {
	one, many := statusOf(t), statusOf(t, t, t, t, t, t)
	peer := tunnel.OverlayPeerStatus{Local: t.Remote, Remote: t.Remote, Detail: t.Detail, Warnings: t.Warnings}
	one.Overlays = []tunnel.OverlayStatus{{Name: t.Name, Devices: []string{t.Name}, Peers: []tunnel.OverlayPeerStatus{peer, peer}}}
	many.Overlays = one.Overlays
	return s.Details(one, now) + s.Problems(many, now) + s.Status(many, now) + s.Rates(Sample{}, Sample{one, now}) +
		s.Diagnosis(tunnel.Diagnosis{Name: t.Name, Summary: t.Detail}) + Changes(control.Changes{Added: []string{t.Name}})
}

func TestColourChangesNothingElse(t *testing.T) {
	coloured, bare := everything(Screen{Colour: true}, troubledTunnel("tun0")), everything(Screen{}, troubledTunnel("tun0"))
	if coloured == bare {
		t.Error("there is no colour")
	}
	requireText(t, regexp.MustCompile("\x1b\\[[0-9;]*m").ReplaceAllString(coloured, ""), bare)
	if screen := ScreenOf(new(bytes.Buffer)); screen != (Screen{}) {
		t.Errorf("a buffer is the screen %+v", screen)
	}
}

func TestNamesStayText(t *testing.T) {
	const hostile = "a\x1b[2J\xff\r\u009b"
	status := troubledTunnel(hostile)
	status.Remote, status.Detail, status.Description, status.History[0].Cause = hostile, hostile, hostile, hostile
	text := everything(Screen{}, status)
	if !utf8.ValidString(text) || strings.ContainsAny(text, "\x1b\r\u009b") || !strings.Contains(text, `a\x1b[2J\xff\r\u009b`) {
		t.Errorf("%q", text)
	}
}

func TestSentencesWrapOnATerminal(t *testing.T) {
	for line := range strings.Lines(Screen{Width: 50}.Status(statusOf(troubledTunnel("tun0")), now)) {
		if len(line) > 50+len("\n") {
			t.Errorf("too wide: %q", line)
		}
	}
}

func TestUnits(t *testing.T) {
	for value, want := range map[float64]string{0: "0 B", 999: "999 B", 999.7: "1 kB", 12_345: "12.3 kB", 999_999: "1 MB", 1.8e19: "18 EB"} {
		requireText(t, scaled(value, "B"), want)
	}
	for ago, want := range map[time.Duration]string{-time.Hour: "0s", 59 * time.Second: "59s", 61 * time.Minute: "1h01m", 50 * time.Hour: "2d02h"} {
		requireText(t, age(now.Add(-ago), now), want)
	}
}
