package path

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/message"
)

// others are the other paths of a path's tunnels. They implement failover.Others.
type others []*Path

// shared is what a path's goroutine shares with those of its others, and with its tunnels.
type shared struct {
	others atomic.Pointer[others]
	// answered is when the latest probe that has been answered was sent. It is kept only if there are others.
	answered atomic.Pointer[time.Time]
	// overdue is kept out of State, because it changes with every lost answer and calls for nothing by itself.
	overdue atomic.Bool
	// senders counts the tunnels that send on the path.
	senders atomic.Int32
}

// SetOthers names the other paths of this one's tunnels. Follow it with Wake.
func (p *Path) SetOthers(list []*Path) {
	if len(list) == 0 {
		p.shared.others.Store(nil)
	} else {
		p.shared.others.Store(new(others(list)))
	}
}

// AddSender says that one more tunnel sends on the path, or with -1 one fewer.
func (p *Path) AddSender(n int32) {
	if now := p.shared.senders.Add(n); now == 0 || now == n {
		p.inbox.wake() // Its role has changed.
	}
}

// Overdue is as in failover.Watch.
func (p *Path) Overdue() bool { return p.shared.overdue.Load() }

func (list *others) Prompt() {
	for _, p := range *list {
		p.inbox.post(event{kind: eventPrompt})
	}
}

func (list *others) AnsweredSince(t time.Time) bool {
	return slices.ContainsFunc(*list, func(p *Path) bool {
		sent := p.shared.answered.Load()
		return sent != nil && !sent.Before(t)
	})
}

// role returns the flags that tell the peer what the path is to us.
func (s *setup) role() message.Flags {
	standby := s.path.shared.others.Load() != nil && s.path.shared.senders.Load() == 0
	return message.Roams.If(s.Roams) | message.Standby.If(standby) | message.Closing.If(s.Closing)
}

// followOthers gives the detectors the present others, and tells the peer soon of a change of role.
func (m *monitor) followOthers(now time.Time) {
	d := m.detectors
	d.Failure.Others = nil
	if list := m.path.shared.others.Load(); list != nil {
		d.Failure.Others = list
	}
	if role := m.setup.role(); role != m.role {
		m.role = role
		d.Keepalive.Prompt(now)
	}
}

func (m *monitor) noteAnswered(_ time.Time, r probing.Reply) {
	if last := m.path.shared.answered.Load(); m.detectors.Failure.Others != nil && (last == nil || r.Sent.After(*last)) {
		m.path.shared.answered.Store(new(r.Sent))
	}
}

// notePeerRole takes the flags of an answer. Anyone can forge a request, so those of a request only prompt a keepalive.
func (m *monitor) notePeerRole(now time.Time, flags message.Flags) {
	if role := flags & message.Role; role != m.peerRole {
		m.peerRole = role
		m.followTunnels(now)
	}
	if flags.Has(message.Standby) {
		m.claimed = time.Time{}
	} else if m.claimed.IsZero() {
		m.claimed = now
	}
}

// A path with others looks this often for a stop in the data that arrives. It is one only after steadyLooks that found some.
const (
	arrivalLook = 100 * time.Millisecond
	steadyLooks = 3
)

// arrivals is the monitor's last look at the data that has arrived.
type arrivals struct {
	at      time.Time
	packets uint64
	steady  int
}

// watchArrivals returns when to look again, or the zero time if the next reading of the meter will do.
func (m *monitor) watchArrivals(now time.Time) (next time.Time) {
	a := &m.arrivals
	if m.detectors.Failure.Others == nil || a.steady == 0 && m.reading.rxPackets == a.packets {
		return next
	}
	if now.Sub(a.at) >= arrivalLook {
		packets := m.path.meter.read().rxPackets
		if packets != a.packets {
			*a = arrivals{now, packets, a.steady + 1}
		} else {
			if a.steady >= steadyLooks {
				m.detectors.Failure.Alarm()
			}
			a.at = now
			a.steady = 0
		}
	}
	return a.at.Add(arrivalLook)
}
