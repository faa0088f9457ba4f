package path

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/warning"
	"github.com/udptund/udptund/internal/wire/message"
)

// refusal is a tunnel whose data the peer drops whatever the path does: it lacks the VNI, has
// the other mode, or has set its device down. That data is left out of the path's counts, so
// that the fault is not shown on the other tunnels, and does not hide a fault of the path.
type refusal struct {
	vni   uint32
	cause drop.Cause
}

func (p *Path) refusals() []refusal {
	if list := p.refused.Load(); list != nil {
		return *list
	}
	return nil
}

// Refuses reports whether the peer drops all that the tunnel with a VNI sends.
func (p *Path) Refuses(vni uint32) bool {
	return slices.ContainsFunc(p.refusals(), func(r refusal) bool { return r.vni == vni })
}

// nextTunnel picks the tunnel that a request asks about. They take turns, but every
// other request is about a refused one, to hear soon that it is mended.
func (m *monitor) nextTunnel() *Tunnel {
	m.requests++
	s, turn := m.setup, m.requests
	if list := s.path.refusals(); len(list) > 0 {
		if t := s.byVNI[list[turn/2%len(list)].vni]; turn%2 == 0 && t != nil {
			return t
		}
		turn /= 2
	}
	return &s.Tunnels[turn%len(s.Tunnels)]
}

// noteRefusal takes what an answer says of one of our tunnels. The next reading of the meter warns of it.
func (s *setup) noteRefusal(t *Tunnel, flags message.Flags) {
	r, refused := refusal{t.VNI, warning.PeerDeviceDown}, flags.Has(message.DeviceDown)
	if flags.Has(message.UnknownVNI) {
		r.cause, refused = drop.UnknownVNI, true
	} else if flags.Has(message.TAP) != t.TAP {
		r.cause, refused = drop.WrongMode, true
	}
	list := s.path.refusals()
	s.path.meter.exclude(t.Traffic, refused)
	if refused && slices.Contains(list, r) {
		return
	}
	for _, cause := range []drop.Cause{drop.UnknownVNI, drop.WrongMode, warning.PeerDeviceDown} {
		t.Warnings.Clear(cause)
	}
	if refused || s.path.Refuses(t.VNI) {
		list = slices.DeleteFunc(slices.Clone(list), func(old refusal) bool { return old.vni == t.VNI || s.byVNI[old.vni] == nil })
		if refused {
			list = append(list, r)
		}
		s.path.refused.Store(&list)
	}
}

// warnOfRefusals keeps the warnings standing, since a path may have more tunnels than it asks about in a warning's life.
func (s *setup) warnOfRefusals(now time.Time) {
	for _, r := range s.path.refusals() {
		switch t := s.byVNI[r.vni]; {
		case t == nil:
		case r.cause == drop.UnknownVNI:
			t.Warnings.PeerLacksVNI(now, t.VNI)
		case r.cause == drop.WrongMode:
			t.Warnings.WrongMode(now, t.VNI, t.TAP)
		default:
			t.Warnings.PeerDeviceDown(now, t.VNI)
		}
	}
}
