package tunnel

import (
	"time"

	"github.com/udptund/udptund/internal/core/overlay"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/wire/encap"
)

func overlayStatuses(now time.Time, snapshots []*overlay.Snapshot) []OverlayStatus {
	list := make([]OverlayStatus, len(snapshots))
	for i, s := range snapshots {
		list[i] = overlayStatus(now, s)
	}
	return list
}

func overlayStatus(now time.Time, s *overlay.Snapshot) OverlayStatus {
	o := OverlayStatus{
		Name: s.Config.Name, Description: s.Config.Description, Port: s.Config.Port, Encap: EncapGeneve, Active: s.Active(), Devices: s.Devices(),
		Warnings: warnings(s.Faults(now)), Peers: make([]OverlayPeerStatus, len(s.Peers)),
	}
	if s.Config.Format == encap.VXLAN {
		o.Encap = EncapVXLAN
	}
	total := s.OwnCounters()
	for i, p := range s.Peers {
		peer := p.Snapshot()
		counters := peer.Counters()
		total.Add(counters)
		o.Peers[i] = overlayPeerStatus(now, s.Config, peer, counters)
	}
	o.Counters = overlayCounters(total)
	o.Drops = s.Drops(total)
	return o
}

func overlayCounters(c programs.Counters) OverlayCounters {
	return OverlayCounters{TxPackets: c.TxPackets, TxBytes: c.TxBytes, RxPackets: c.RxPackets, RxBytes: c.RxBytes, TxChecksumsAdded: c.TxAdded}
}

func overlayPeerStatus(now time.Time, cfg *overlay.Config, s *overlay.PeerSnapshot, counters programs.Counters) OverlayPeerStatus {
	way := s.Path()
	state := way.State()
	stats := way.Stats()
	remedy := s.Remedy()
	p := OverlayPeerStatus{
		Local: way.Local.Addr().String(), Remote: way.Remote.Addr().String(),
		State: s.State(), Peer: Peer(s.Peer()), SendChecksum: s.Checksum(), Reason: string(s.Reason), PathMTU: s.PathMTU, Since: s.Since,
		Counters: overlayCounters(counters), Legs: legsStatus(state, stats), ICMP: icmpStatus(way.ICMP()), Warnings: warnings(s.Faults(now)),
	}
	p.Legs.Rerouted = len(remedy.Entropies) > 0
	about := explain.OverlayPeer{
		Tunnel: explain.Tunnel{
			Name: cfg.Name + " " + p.Remote, Port: cfg.Port, Path: way, Reason: s.Reason, Cause: s.Cause, Since: s.Since, Interval: s.Interval,
		},
		Standard: s.Presence == overlay.Standard, Adding: remedy.AddChecksums, NothingArrived: counters.RxPackets == 0,
	}
	if s.Presence == overlay.Down {
		p.Detail, p.Advice = about.Down(now)
		return p
	}
	p.Detail, p.Advice = about.Up()
	if s.Presence == overlay.Standard {
		return p
	}
	p.RTTMillis = milliseconds(stats.RTT)
	p.Loss = lossStatus(state, stats)
	if p.Loss.Tx != nil && way.PeerDrops(0) {
		p.Loss.Tx = new(1.0)
	}
	if steps := state.Data.Steps; steps != 0 {
		p.Step = steps.String()
		p.Advice = explain.StepAdvice(steps)
	}
	return p
}
