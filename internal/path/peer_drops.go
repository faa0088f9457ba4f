package path

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/wire/message"
)

// peerDrop is a tunnel whose data the peer drops whatever the path does: it lacks the VNI, has
// the other mode, or has set its device down. That data is left out of the path's counts, so
// that the fault is not shown on the other tunnels, and does not hide a fault of the path.
type peerDrop struct {
	vni   uint32
	fault health.Kind
}

var peerDropFaults = []health.Kind{health.UnknownVNI, health.WrongMode, health.PeerDeviceDown}

func (p *Path) peerDrops() []peerDrop {
	if list := p.droppedByPeer.Load(); list != nil {
		return *list
	}
	return nil
}

// PeerDrops reports whether the peer drops all that the tunnel with a VNI sends.
func (p *Path) PeerDrops(vni uint32) bool {
	return slices.ContainsFunc(p.peerDrops(), func(d peerDrop) bool { return d.vni == vni })
}

// nextTunnel picks the tunnel that a request asks about. They take turns, but every
// other request is about one that the peer drops, to hear soon that it is mended.
func (m *monitor) nextTunnel() *Tunnel {
	m.requests++
	s := m.setup
	turn := m.requests
	if list := s.path.peerDrops(); len(list) > 0 {
		if t := s.byVNI[list[turn/2%len(list)].vni]; turn%2 == 0 && t != nil {
			return t
		}
		turn /= 2
	}
	return &s.Tunnels[turn%len(s.Tunnels)]
}

// dropOf says whether the flags of an answer mean that the peer drops a tunnel's data, and why.
func dropOf(t *Tunnel, flags message.Flags) (d peerDrop, dropped bool) {
	switch {
	case flags.Has(message.UnknownVNI):
		return peerDrop{t.VNI, health.UnknownVNI}, true
	case flags.Has(message.TAP) != t.TAP:
		return peerDrop{t.VNI, health.WrongMode}, true
	}
	return peerDrop{t.VNI, health.PeerDeviceDown}, flags.Has(message.DeviceDown)
}

// notePeerDrop takes what an answer says of one of our tunnels. The next reading of the meter warns of it.
func (s *setup) notePeerDrop(now time.Time, t *Tunnel, flags message.Flags) {
	d, dropped := dropOf(t, flags)
	list := s.path.peerDrops()
	s.path.meter.exclude(t.Traffic, dropped)
	if dropped && slices.Contains(list, d) {
		return
	}
	for _, kind := range peerDropFaults {
		if !dropped || kind != d.fault {
			t.Warnings.Clear(now, kind)
		}
	}
	if dropped || s.path.PeerDrops(t.VNI) {
		list = slices.DeleteFunc(slices.Clone(list), func(old peerDrop) bool { return old.vni == t.VNI || s.byVNI[old.vni] == nil })
		if dropped {
			list = append(list, d)
		}
		s.path.droppedByPeer.Store(&list)
	}
}

// warnOfPeerDrops keeps the warnings from expiring, since a path may have more tunnels than it asks about in a warning's life.
func (s *setup) warnOfPeerDrops(now time.Time) {
	for _, d := range s.path.peerDrops() {
		switch t := s.byVNI[d.vni]; {
		case t == nil:
		case s.Overlay != nil:
			t.Warnings.PeerHasNoDevice(now, s.TunnelPort)
		case d.fault == health.UnknownVNI:
			t.Warnings.PeerLacksVNI(now, t.VNI)
		case d.fault == health.WrongMode:
			t.Warnings.WrongMode(now, t.VNI, t.TAP)
		default:
			t.Warnings.PeerDeviceDown(now, t.VNI)
		}
	}
}

// followPeerDrops forgets the loss so far if a tunnel has joined or left those that the peer drops. It may all be that one's.
func (m *monitor) followPeerDrops() {
	if exclusions := m.path.meter.latest().exclusions; exclusions != m.exclusions {
		m.exclusions = exclusions
		m.detectors.Counts.Counter = loss.Counter{}
	}
}
