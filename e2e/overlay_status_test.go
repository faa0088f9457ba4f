package e2e

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestStatusFollowsAnOverlaysPeer(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartOverlayPair(zero)
	peer := b.Addr.String()
	watch := a.Spawn(exec.Command(udptund, "status", "--watch", "--interval", "500ms", "--socket", a.Socket))
	lab.StartFlows(a, b, b.Inner6, steadyFlows)

	requireText(t, outputOf(t, a, "status"), "fabric: active", "devices    "+lab.Device, "fabric  "+peer+"  up", "1 overlay with 1 peer: 1 up")
	requireText(t, outputOf(t, a, "status", lab.OverlayName, peer), "zero checksums (validated)", "round trip")
	busy := regexp.MustCompile(`fabric +` + peer + ` +up .* zero +[\d.]+[kM]/`)
	lab.Wait(t, lab.Patience, "the peer's rate", func() bool { return busy.MatchString(watch.Output()) })

	net.Router.DropZeroFrom(a)
	a.WaitPeer(b.Addr, 2*lab.Patience, "a fallback that has healed", func(p tunnel.OverlayPeerStatus) bool {
		return p.Reason == "path_drops_zero" && len(p.Warnings) == 0 && p.Loss.Tx != nil && *p.Loss.Tx == 0
	})
	requireText(t, outputOf(t, a, "status", "--problems"), "No problems", "1 fallen back")

	net.Router.Drop(lab.UDP())
	requireText(t, waitProblems(t, a), "fabric "+peer+": ")
}

func TestProbeNamesTheFaultOnTheWayToAnOverlaysPeer(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartOverlayPair(zero)
	net.Router.DropZeroFrom(a)

	requireText(t, outputOf(t, a, "probe", lab.OverlayName, b.Addr.String()), "fabric: "+a.Addr.String(), "zero-checksum datagrams are dropped")
	requireFailure(t, a.Command("probe", lab.OverlayName), "udptund probe fabric ADDRESS")
	requireFailure(t, a.Command("probe", lab.OverlayName, "2001:db8:b::99"), "2001:db8:b::99")
}

func TestMetricsOfAnOverlayObeyMetricsPeers(t *testing.T) {
	t.Parallel()
	a, b := newNetwork(t).StartOverlayPair(zero, lab.SetDaemon("metrics_listen", metricsAddress))
	const total = `udptund_overlay_peers{overlay="fabric",peer="udptund",state="up"} 1`

	text := scrapeMetrics(t, a)
	requireText(t, text, total, `udptund_overlay_active{overlay="fabric"} 1`, `udptund_overlay_peers_omitted{overlay="fabric"} 0`,
		fmt.Sprintf(`udptund_overlay_peer_up{local="%s",overlay="fabric",remote="%s"} 1`, a.Addr, b.Addr))
	promtool(t, text, "check", "metrics")

	a.Reload(lab.SetDaemon("metrics_peers", 0))
	text = scrapeMetrics(t, a)
	requireText(t, text, total, `udptund_overlay_peers_omitted{overlay="fabric"} 1`)
	if strings.Contains(text, "udptund_overlay_peer_") {
		t.Errorf("a peer still has series:\n%s", text)
	}
}

func TestServiceManagerIsToldOfAnOverlay(t *testing.T) {
	t.Parallel()
	a, _ := newNetwork(t).StartOverlayPair(zero, lab.Managed())

	a.Manager.WaitFor("STATUS=1 overlay with 1 peer: 1 up")
	requireText(t, a.Output(), "tunnels=0 overlays=1")
}
