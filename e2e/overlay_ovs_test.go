package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// This kernel may have no Geneve device to face Open vSwitch with, so the guests test Geneve.
func TestOverlayIsHarmlessToOpenVSwitch(t *testing.T) {
	t.Parallel()
	const watched = 10 * time.Second
	net := newNetwork(t, noOffloads)
	net.A.AddVXLAN(net.B, lab.Device, 1, zero, net.A.Inner6.String())
	// A port that takes any VNI is the one that is most likely to let a control message in.
	anyVNI := fmt.Sprint("ovs-vsctl add-port br-int any -- set interface any type=vxlan options:key=flow options:remote_ip=", net.A.Addr)
	script := strings.ReplaceAll(recipeAt(t, "peers.md", "Open vSwitch").Block("sh", 0), "geneve", "vxlan")
	ovs := net.StartOpenVSwitch(script + anyVNI)
	net.A.WaitReachable(net.B.Inner6)
	bridge := net.B.OpenFrames("br-int")
	control := net.Router.Count(lab.From(net.A), lab.Control())
	flows := net.StartBothWays(lab.Call)
	began := time.Now()

	a := net.Start(net.A, lab.Overlay())

	control.WaitHit()
	a.WaitPeer(net.B.Addr, lab.Patience, "a standard peer", func(p tunnel.OverlayPeerStatus) bool { return p.Peer == tunnel.PeerStandard })
	must(t, lab.Transfer(a, net.B, net.B.Inner6, 1<<20))
	delivery := flows.Measure(watched)
	if kilobits := 8 * float64(control.Bytes()) / 1000 / time.Since(began).Seconds(); kilobits >= 2 {
		t.Errorf("Open vSwitch was sent %.1f kbit/s of control messages", kilobits)
	}
	if peer := a.Peer(net.B.Addr); peer.State != "up" || len(peer.Warnings) > 0 || delivery.Lost > 0 {
		t.Errorf("%d datagrams were lost, and the peer is %+v", delivery.Lost, peer)
	}

	device := a.Link(lab.Device).Attrs().HardwareAddr.String()
	requireOnlyFramesFrom(t, device, bridge.Received())
	own := net.B.Link("br-int").Attrs().HardwareAddr.String()
	fdb := ovs("ovs-appctl", "fdb/show", "br-int")
	if _, entries, _ := strings.Cut(fdb, "\n"); strings.Count(entries, "\n") != 2 || !strings.Contains(fdb, device) || !strings.Contains(fdb, own) {
		t.Errorf("want only %s and %s in the FDB:\n%s", device, own, fdb)
	}
}

// requireOnlyFramesFrom fails unless there are frames, and all are IPv6 from one MAC address.
func requireOnlyFramesFrom(t *testing.T, source string, frames [][]byte) {
	t.Helper()
	if len(frames) == 0 {
		t.Error("no frame came out of the bridge")
	}
	for _, frame := range frames {
		if fmt.Sprintf("%x", frame[6:14]) != strings.ReplaceAll(source, ":", "")+"86dd" {
			t.Fatalf("this came out of the bridge: %x", frame)
		}
	}
}
