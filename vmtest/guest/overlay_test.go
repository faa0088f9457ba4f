//go:build vmtest

package guest

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// geneveOverlay looks after the Geneve port, with only the capabilities of the package's unit.
var geneveOverlay = lab.Options(lab.Overlay(), lab.SetOverlay("port", lab.Port),
	lab.Wrap("setpriv", "--bounding-set", "-all,+net_admin,+bpf,+net_raw,+sys_admin,+perfmon"))

// addGeneve gives a host a kernel Geneve device that leads to peer, and sends zero checksums.
func addGeneve(h, peer *lab.Host) {
	sh(h, fmt.Sprintf(`ip link add g0 up mtu 1430 type geneve id 1 remote %s udp6zerocsumtx udp6zerocsumrx
		ip address add %s/24 dev g0; ip address add %s/64 dev g0 nodad`, peer.Addr, h.Inner4, h.Inner6))
}

// requireInactive is for a kernel without TCX.
func requireInactive(t *testing.T, d *lab.Daemon) {
	t.Helper()
	s := d.Overlay()
	if s.Active || !slices.ContainsFunc(s.Warnings, func(w tunnel.Warning) bool { return w.Kind == "overlay_inactive" }) {
		t.Errorf("want an inactive overlay: %+v", s)
	}
}

func TestGeneveOverlayHealsOrSaysThatItCannot(t *testing.T) {
	net := newNetwork(t)
	addGeneve(net.A, net.B)
	addGeneve(net.B, net.A)
	a := net.Start(net.A, geneveOverlay)
	b := net.Start(net.B, geneveOverlay)
	net.RequireTransfers()
	if !hasKernelPath {
		requireInactive(t, a)
		return
	}
	a.WaitPeerTested(b.Addr)
	capture := net.Router.Capture()
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 16, Interval: 100 * time.Millisecond})
	flows.WaitWhole(lab.Patience)
	flows.Stop()
	if labels := flows.Among(capture.Packets().Zero()).Labels(); len(labels) < 14 || labels[0] > 0 {
		t.Errorf("16 flows with zero checksums had the labels %v", labels)
	}
	capture.Stop()
	stream := lab.StartStream(a, b, b.Inner6, 1<<18)

	net.Router.DropZeroFrom(a).WaitHit()

	a.WaitPeer(b.Addr, lab.Patience, "added checksums", func(p tunnel.OverlayPeerStatus) bool {
		return p.Reason == "path_drops_zero" && p.Counters.TxChecksumsAdded > 0
	})
	stream.WaitMoving(lab.Patience)
	must(t, stream.Stop())
	net.RequireTransfers()
}

func TestGeneveOverlayIsHarmlessToLinuxGeneve(t *testing.T) {
	for name, addPeer := range map[string]func(h, peer *lab.Host){"plain": addGeneve, "external": addExternalGeneve} {
		t.Run(name, func(t *testing.T) {
			net := newNetwork(t)
			addGeneve(net.A, net.B)
			addPeer(net.B, net.A)
			device := net.B.OpenFrames("g0")
			control := net.Router.Count(lab.From(net.A), lab.Control())
			a := net.Start(net.A, geneveOverlay)
			flows := lab.StartFlows(a, net.B, net.B.Inner6, lab.FlowOptions{Interval: 100 * time.Millisecond})

			if hasKernelPath {
				control.WaitHit()
				a.WaitPeer(net.B.Addr, lab.Patience, "a standard peer", func(p tunnel.OverlayPeerStatus) bool {
					return p.Peer == tunnel.PeerStandard && p.State == "up" && len(p.Warnings) == 0
				})
			}

			flows.WaitWhole(lab.Patience)
			source := net.A.Link("g0").Attrs().HardwareAddr
			for _, frame := range device.Received() {
				if !bytes.Equal(frame[6:12], source) {
					t.Fatalf("this came out of the peer's device: %x", frame)
				}
			}
		})
	}
}

// addExternalGeneve is addGeneve for a device that takes every VNI, and sends as its routes say.
func addExternalGeneve(h, peer *lab.Host) {
	sh(h, fmt.Sprintf(`ip link add g0 up mtu 1430 type geneve external udp6zerocsumrx
		ip address add %s/128 dev g0 nodad
		ip route add %s encap ip6 id 1 dst %s dev g0`, h.Inner6, peer.Inner6, peer.Addr))
	// Neighbour discovery follows no route, so it cannot be answered through this device.
	sh(peer, fmt.Sprintf("ip neighbour add %s lladdr %s dev g0", h.Inner6, h.Link("g0").Attrs().HardwareAddr))
}
