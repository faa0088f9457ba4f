package render

import (
	"cmp"
	"fmt"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

// overlay describes the overlay itself. Its peers are only counted.
func (p *page) overlay(o tunnel.OverlayStatus, peers trouble.Tally) {
	p.gap()
	p.line(span{o.Name + ": ", strong}, activity(o))
	p.field("about", plain, o.Description)
	p.field("overlay", plain, fmt.Sprintf("%s on port %d", o.Encap, o.Port))
	p.field("devices", plain, cmp.Or(someOf(o.Devices), "none on this port yet"))
	if peers.All > 0 {
		p.field("peers", plain, peerSummary(peers))
	} else if o.Active {
		p.field("peers", plain, "none yet; one appears once this host sends to it")
	}
	p.field("sending", plain, sentToPeers(o.Counters))
	p.field("receiving", plain, receivedFromPeers(o.Counters))
	p.field("drops", caution, causes(o.Drops))
	p.warnings(o.Warnings)
}

func activity(o tunnel.OverlayStatus) span {
	if o.Active {
		return span{"active", good}
	}
	return span{"inactive", bad}
}

func (p *page) peers(o tunnel.OverlayStatus, now time.Time) {
	if len(o.Peers) > maxInFull {
		rows := peerRows(o)
		p.overview(rows, now)
		p.troubles(rows)
		return
	}
	for _, peer := range o.Peers {
		p.peer(o.Name, peer, now)
	}
}

// peer describes one peer of an overlay in full.
func (p *page) peer(overlay string, peer tunnel.OverlayPeerStatus, now time.Time) {
	t := asTunnel(overlay, peer)
	p.gap()
	p.line(span{overlay + " " + t.Remote + ": ", strong}, span{t.State, stateTone(t.Condition)})
	p.field("path", plain, fmt.Sprintf("%s -> %s, %s peer", t.Local, t.Remote, t.Peer))
	p.field("sending", reasonTone(t.Condition), fmt.Sprintf("%s checksums (%s); %s", t.SendChecksum, t.Reason, sentToPeers(peer.Counters)))
	p.field("receiving", plain, receivedFromPeers(peer.Counters))
	if t.State == "up" {
		p.field("loss", lossTone(t.Loss), losses(t))
	}
	p.field("step down", caution, t.Step)
	p.explanation(t)
	p.changed(t.Since, now)
	if t.PathMTU > 0 {
		p.field("MTU", plain, fmt.Sprintf("%d on the path", t.PathMTU))
	}
	if t.RTTMillis > 0 {
		p.field("round trip", plain, roundTrip(t.RTTMillis))
	}
	p.field("ICMPv6", plain, reports(peer.ICMP))
}

func sentToPeers(c tunnel.OverlayCounters) string {
	return traffic(c.TxPackets, c.TxBytes, c.TxChecksumsAdded, "given a checksum")
}

func receivedFromPeers(c tunnel.OverlayCounters) string {
	return traffic(c.RxPackets, c.RxBytes, 0, "")
}

// unlistedPeers counts the peers that the daemon has left out of its answer.
func (p *page) unlistedPeers(status control.Status) {
	for _, o := range status.Overlays {
		all := status.PeersOf(o)
		listed := trouble.CountPeers(o.Peers)
		unlisted := all.All - listed.All
		if unlisted == 0 {
			continue
		}
		troubled := all.Troubled() - listed.Troubled()
		fellBack := all.FellBack - listed.FellBack
		p.gap()
		p.paragraph(plain, fmt.Sprintf("Not listed: %s of %s (%d healthy%s%s). --all lists them.",
			count(unlisted, "peer"), o.Name, unlisted-troubled-fellBack, also(fellBack, "fallen back"), also(troubled, "in trouble")))
	}
}
