package main

import (
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

var overlaySpeedRows = []row{
	besideVXLAN("overlay-zero", subject{datapath: overlay, checksum: lab.Zero}),
	besideVXLAN("overlay-calculated", subject{datapath: overlay, checksum: lab.Calculated}),
	// Plain VXLAN crosses such a router only with checksums of its own.
	{
		"overlay-adding",
		subject{datapath: overlay, checksum: lab.Zero, dropsZero: true},
		subject{datapath: vxlan, checksum: lab.Calculated, dropsZero: true},
	},
	{
		"overlay-bystander",
		subject{datapath: overlay, checksum: lab.Zero, secondPeer: fallenBack},
		subject{datapath: overlay, checksum: lab.Zero, secondPeer: healthy},
	},
}

// condition is that of an overlay's second peer.
type condition string

const (
	healthy    condition = "healthy"
	fallenBack condition = "fallen back"
)

// connectOverlay is connect for an overlay.
func (s subject) connectOverlay(t lab.T, n *lab.Network) (verify func()) {
	a, b := n.StartOverlayPair(s.checksum)
	if s.dropsZero {
		n.Router.Drop(lab.ZeroChecksum())
	}
	checks := []func(){s.watchPeer(t, a, b.Addr, s.dropsZero), s.watchPeer(t, b, a.Addr, s.dropsZero)}
	if s.secondPeer != "" {
		c := s.addSecondPeer(n)
		checks = append(checks, s.watchPeer(t, a, c.Addr, s.secondPeer == fallenBack))
	}
	return func() {
		for _, check := range checks {
			check()
		}
	}
}

// addSecondPeer has A send a call to a third end. In either condition, the router has one rule to try on each packet.
func (s subject) addSecondPeer(n *lab.Network) *lab.Host {
	c := n.AddSpoke()
	n.A.AddVXLAN(c, secondDevice, 2, s.checksum, hubAddress)
	c.AddVXLAN(n.A, lab.Device, 2, s.checksum, spokeAddress)
	n.Start(c, lab.Overlay())
	lab.StartFlows(n.A, c, netip.MustParseAddr(spokeAddress), lab.Call).WaitWhole(lab.Patience)
	if s.secondPeer == fallenBack {
		n.Router.Drop(lab.To(c), lab.ZeroChecksum())
	} else {
		n.Router.Count(lab.To(c), lab.ZeroChecksum())
	}
	return c
}

// watchPeer waits until a peer is sent what the title says, and returns a check that it has been ever since.
func (s subject) watchPeer(t lab.T, d *lab.Daemon, remote netip.Addr, adding bool) func() {
	holds := func(p tunnel.OverlayPeerStatus) bool {
		if adding {
			return p.State == "up" && p.Reason == "path_drops_zero"
		}
		return p.State == "up" && p.Peer == tunnel.PeerUdptund && p.SendChecksum == s.checksum && p.Reason != "validating"
	}
	d.WaitPeer(remote, lab.Patience, "the checksums of the title", holds)
	start := d.Peer(remote)
	return func() {
		now := d.Peer(remote)
		if !holds(now) || !now.Since.Equal(start.Since) || now.Legs.Rerouted {
			t.Fatalf("%s changed its way of sending: %+v", d.Name, now)
		}
	}
}

var overlayHealings = []healing{
	overlayHealing("overlay-dead", "One leg in eight dies, under 1,000 packets a second", startBusyFlows, killLegOf),
	overlayHealing("overlay-dead-quiet", "One leg in eight dies, under 5 packets a second", startQuietFlow, killLegOf),
	overlayHealing("overlay-drops-zero", "The path drops zero checksums, under 1,000 packets a second", startBusyFlows, dropZero),
	overlayHealing("overlay-drops-zero-quiet", "The path drops zero checksums, under 5 packets a second", startQuietFlow, dropZero),
	blackHole("overlay-hole", "TCP meets a silent MTU black hole, routed", func(n *lab.Network) (from, to *lab.Host) { return n.A, n.B }),
	blackHole("overlay-hole-bridged", "The same, bridged", (*lab.Network).BridgeVXLAN),
}

// overlayHealing times a fault, which is given a leg that the flows use.
func overlayHealing(name, title string, startFlows func(*lab.Network) *lab.Flows, fault func(n *lab.Network, leg int)) healing {
	return healing{name, title, func(*lab.Network) {}, func(n *lab.Network) (time.Duration, bool) {
		flows := startFlows(n)
		defer flows.Stop()
		time.Sleep(lab.StartUp) // The probes of the start must not help.
		leg := n.LegOf(flows)
		start := time.Now()
		fault(n, leg)
		return flows.WaitHealed(start, healQuiet, healPatience)
	}}
}

// blackHole times a new connection's first large packets.
func blackHole(name, title string, ends func(*lab.Network) (from, to *lab.Host)) healing {
	return healing{name, title, func(*lab.Network) {}, func(n *lab.Network) (time.Duration, bool) {
		from, to := ends(n)
		for _, h := range []*lab.Host{n.A, n.B} {
			h.SetFeatures(lab.Uplink, false, "tx-tcp*-segmentation", "tx-udp*-segmentation") // A router must see each packet's true size.
		}
		time.Sleep(lab.StartUp)
		n.Router.Drop(lab.LongerThan(1400))
		start := time.Now()
		err := lab.Transfer(from, to, to.Inner6, 64<<10)
		return time.Since(start), err == nil
	}}
}

func startBusyFlows(n *lab.Network) *lab.Flows { return lab.StartLegFlows(n.A, n.B) }

func startQuietFlow(n *lab.Network) *lab.Flows {
	return lab.StartFlows(n.A, n.B, n.B.Inner6, lab.FlowOptions{Interval: time.Second / 5})
}

func killLegOf(n *lab.Network, leg int) { n.KillLeg(leg, lab.UDP()) }
func dropZero(n *lab.Network, _ int)    { n.Router.DropZeroFrom(n.A) }
