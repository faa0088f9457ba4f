package main

import (
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// load is the traffic and the path under which control traffic is measured.
type load struct {
	name, title string
	start       func(*lab.Network)
	lossPercent int
	// standard makes the peer one that is not udptund. A tunnel probes it by echoes.
	standard bool
}

var loads = []load{
	{name: "idle", title: "idle", start: noTraffic},
	{name: "call", title: "a call", start: startCall},
	{name: "1000pps", title: "1,000 packets a second", start: startThousand},
	{name: "tcp", title: "TCP at 100 Mbit/s", start: startBulk},
	{name: "call-loss2", title: "a call, 2% loss", start: startCall, lossPercent: 2},
	{name: "call-loss20", title: "a call, 20% loss", start: startCall, lossPercent: 20},
	{name: "1000pps-loss2", title: "1,000 packets a second, 2% loss", start: startThousand, lossPercent: 2},
	{name: "1000pps-loss20", title: "1,000 packets a second, 20% loss", start: startThousand, lossPercent: 20},
	{name: "standard-idle", title: "standard peer, idle", start: noTraffic, standard: true},
	{name: "standard-call", title: "standard peer, a call", start: startCall, standard: true},
}

func noTraffic(*lab.Network)       {}
func startCall(n *lab.Network)     { n.StartBothWays(lab.Call) }
func startThousand(n *lab.Network) { lab.StartLegFlows(n.A, n.B) }

// startBulk paces its stream, which would otherwise take the cores from the rows beside it.
func startBulk(n *lab.Network) { lab.StartStream(n.A, n.B, n.B.Inner6, 100e6/8) }

func controlCosts() (all []cost) {
	for _, l := range loads {
		share := lab.CleanShare
		if l.lossPercent > 0 {
			share = lab.LossyShare
		}
		all = append(all, cost{
			name: "control-" + l.name, title: "Control, kbit/s: " + l.title, stage: controlStage, measure: l.measure,
			limit:    func(got outcome) string { return "≤ " + threeDigits(got.usage.Budget(share)) },
			describe: func(got, _ outcome) string { return threeDigits(got.usage.Control) },
		})
	}
	return all
}

func (l load) measure(t lab.T, binary string, s subject, window time.Duration) outcome {
	n := lab.New(t, binary, lab.Topology{})
	var meter *lab.Meter
	if s.datapath == overlay {
		meter = l.connectOverlay(n, s)
	} else {
		meter = l.connectTunnel(t, n, s)
	}
	l.start(n)
	if l.lossPercent > 0 {
		n.Router.Drop(lab.UDP(), lab.Percent(l.lossPercent)).WaitHit()
	}
	time.Sleep(lab.LossOnset)
	return outcome{usage: meter.Measure(window)}
}

func (l load) connectTunnel(t lab.T, n *lab.Network, s subject) *lab.Meter {
	options := s.options(t)
	control := lab.Control()
	if l.standard {
		options = lab.Options(options, n.ProbeByEchoes())
		control = lab.Echoes()
	}
	meter := n.NewMeter(control)
	a, _ := n.StartPair(options)
	a.WaitSending(s.checksum)
	return meter
}

func (l load) connectOverlay(n *lab.Network, s subject) *lab.Meter {
	meter := n.NewMeter(lab.Control())
	if !l.standard {
		n.StartOverlayPair(s.checksum)
		return meter
	}
	n.ConnectVXLAN(s.checksum)
	a := n.Start(n.A, lab.Overlay())
	a.WaitReachable(n.B.Inner6)
	a.WaitPeer(n.B.Addr, lab.Patience, "a standard peer", func(p tunnel.OverlayPeerStatus) bool { return p.Peer == tunnel.PeerStandard })
	return meter
}
