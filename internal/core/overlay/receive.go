package overlay

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
)

// An overlay of up to so many peers shows a new one in status at once. A larger one waits for the next tick.
const fewPeers = 256

// receiver is a Group as the programs' Handler.
type receiver struct{ *Group }

func (g receiver) peerAt(key programs.Key) *Peer {
	found, _ := g.peers.Load(key)
	p, _ := found.(*Peer)
	return p
}

// snapshotAt returns that of the active overlay on a port, or nil.
func (g receiver) snapshotAt(port uint16) *Snapshot {
	for _, s := range g.Snapshots() {
		if s.Config.Port == port && s.Active() {
			return s
		}
	}
	return nil
}

func (g receiver) Sent(key programs.Key, link int, counters programs.Counters) {
	g.find(key, link, counters)
}

// find makes a Peer for a remote end, if it has none and there is room. sent counts the packets that it has missed.
func (g receiver) find(key programs.Key, link int, sent programs.Counters) {
	now := time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.IndexFunc(g.overlays, func(o *Overlay) bool { return o.cfg.Port == key.Port && o.port != nil })
	if i < 0 {
		return
	}
	o := g.overlays[i]
	if p := o.peers[key]; p != nil {
		p.noteMissed(now, sent)
		return
	}
	if o.isFull() || !o.cfg.admits(key.Remote) {
		return
	}
	p, err := o.newPeer(now, key, g.vrfOf(link))
	if err != nil {
		return // Its next packet tries again.
	}
	p.log.Debug("found the peer")
	if o.wereDown[key] {
		delete(o.wereDown, key)
		p.presence = presenceDown(now)
	}
	p.noteMissed(now, sent)
	p.openPath(now, nil)
	if len(o.peers) <= fewPeers {
		g.publish()
	}
}

func (p *Peer) noteMissed(now time.Time, sent programs.Counters) {
	if sent.TxPackets > 0 {
		p.traffic.noteSent(now, sent.TxZero > 0)
		p.addEarlier(sent)
	}
}

// vrfOf returns the index of the VRF that a link is, or is in, and otherwise 0.
func (g receiver) vrfOf(index int) int {
	switch link, _ := g.System.View().LinkAt(index); {
	case link.Kind == "vrf":
		return link.Index
	case link.MasterKind == "vrf":
		return link.Master
	}
	return 0
}

func (g receiver) Outside(key programs.Key) {
	if s := g.snapshotAt(key.Port); s != nil {
		s.overlay.warnings.OutsidePeers(time.Now(), key.Remote)
	}
}

func (g receiver) Control(key programs.Key, link int, d *udpport.Datagram) {
	s := g.snapshotAt(key.Port)
	if s == nil {
		return // Some program of this host has sent to the socket itself.
	}
	// A udptund tunnel on the same port would speak of VNIs, and expect options that the kernel's devices do not know.
	if !message.IsOverlays(d.Payload) {
		s.overlay.drops.Count(drop.UnexpectedControl)
		return
	}
	if p := g.peerAt(key); p != nil {
		p.path.ReceiveControl(time.Now(), encap.Header{Protocol: encap.ProtoControl, Control: true}, d)
	} else {
		g.receiveFromStranger(s, key, link, d)
	}
}

func (g receiver) ICMP(key programs.Key, sourcePort uint16, e *udpport.ICMPError) {
	if p := g.peerAt(key); p != nil {
		p.path.ReceiveICMP(time.Now(), sourcePort, e)
	}
}
