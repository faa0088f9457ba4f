package path

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/message"
)

// others are the other paths of a path's tunnels. They implement failover.Others.
type others struct {
	self  *Path
	paths []*Path
	// trials are those of paths that try other sources for self.
	trials []*Path
}

// shared is what a path's goroutine shares with those of its others, and with its tunnels.
type shared struct {
	others atomic.Pointer[others]
	// answered is when the latest probe that has been answered was sent. It is kept only if there are others.
	answered atomic.Pointer[time.Time]
	// challenged is when a challenge was last answered.
	challenged atomic.Pointer[time.Time]
	// overdue is kept out of State, because it changes with every lost answer and calls for nothing by itself.
	overdue atomic.Bool
	// senders counts the tunnels that send on the path.
	senders atomic.Int32
	// suspected is the size of a Suspect that the State has yet to show, or 0.
	suspected atomic.Int64
	// turns counts those that the path has given its trials.
	turns atomic.Uint32
	// peerEpoch is how the peer knows the path, and delivery what it has said of it on the others.
	peerEpoch atomic.Uint64
	delivery  atomic.Pointer[delivery]
}

// delivery is the peer's count of the data that has arrived by a path, in answer to a request that was sent at a time.
type delivery struct {
	arrived uint64
	asked   time.Time
	// risenSince is when the count before was asked for, if that one was lower.
	risenSince time.Time
}

// SetOthers names the other paths of this one's tunnels, and those of them that are its trials. Follow it with Wake.
func (p *Path) SetOthers(paths, trials []*Path) {
	if len(paths) == 0 {
		p.shared.others.Store(nil)
	} else {
		p.shared.others.Store(&others{self: p, paths: paths, trials: trials})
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

// Prompt asks every path that is up for a sign of life, and gives one trial its turn.
func (o *others) Prompt() {
	o.self.shared.overdue.Store(true) // Their requests are to ask about this path.
	for _, p := range o.paths {
		if p.State().Up {
			p.inbox.post(event{kind: eventPrompt})
		}
	}
	o.promptTrial()
}

// promptTrial reports whether any trial is waiting for its turn.
func (o *others) promptTrial() bool {
	for range o.trials {
		if p := o.trials[int(o.self.shared.turns.Add(1))%len(o.trials)]; !p.State().Up {
			p.inbox.post(event{kind: eventTurn})
			return true
		}
	}
	return false
}

// lend gives every other keepalive of a path that has failed to one of its trials, so that those cost nothing more.
func (m *monitor) lend(p probing.Probe) (lent bool) {
	d := m.detectors
	list := m.path.shared.others.Load()
	failed := d.Down || d.Failure.Stalled()
	if list == nil || !p.Unanswered || !failed || m.setup.Trial || m.challenged != nil {
		return false
	}
	m.lends = !m.lends
	return m.lends && list.promptTrial()
}

// giveOthersATurn is for a trial that has been answered. The peer may only have been away, and would then answer those that are down too.
func (m *monitor) giveOthersATurn() {
	list := m.path.shared.others.Load()
	if list == nil {
		return
	}
	for _, p := range list.paths {
		// The peer keeps one path to each of our addresses, so one from the same address would only take this one's place.
		if !p.setup.Load().Trial && p.Local.Addr() != m.path.Local.Addr() {
			p.inbox.post(event{kind: eventRequest})
		}
	}
}

func (o *others) AnsweredSince(t time.Time) bool {
	return slices.ContainsFunc(o.paths, func(p *Path) bool {
		sent := p.shared.answered.Load()
		return sent != nil && !sent.Before(t)
	})
}

func (o *others) DeliveredSince(t time.Time) bool {
	d := o.self.shared.delivery.Load()
	return d != nil && !d.risenSince.Before(t)
}

// overdueEpoch names a path that is sent on and whose answers are late, or returns 0.
func (o *others) overdueEpoch() uint64 {
	for _, p := range o.paths {
		if p.Overdue() && p.shared.senders.Load() > 0 {
			return p.shared.peerEpoch.Load()
		}
	}
	return 0
}

// arrivedBy answers a request that names one of the paths.
func (o *others) arrivedBy(epoch uint64) message.OtherPath {
	for _, p := range o.paths {
		if p.epoch == epoch {
			return message.OtherPath{Epoch: epoch, Arrived: p.meter.read().rxPackets}
		}
	}
	return message.OtherPath{}
}

// noteDelivery takes the answer to such a request.
func (o *others) noteDelivery(other message.OtherPath, asked time.Time) {
	// Several paths are prompted together, and no data may arrive between their answers.
	const leastGap = 20 * time.Millisecond
	i := slices.IndexFunc(o.paths, func(p *Path) bool { return p.shared.peerEpoch.Load() == other.Epoch })
	if i < 0 {
		return
	}
	latest := &o.paths[i].shared.delivery
	next := &delivery{arrived: other.Arrived, asked: asked}
	before := latest.Load()
	if before != nil && asked.Sub(before.asked) < leastGap {
		return
	}
	if before != nil && other.Arrived > before.arrived {
		next.risenSince = before.asked
	}
	latest.CompareAndSwap(before, next)
}

// role returns the flags that tell the peer what the path is to us.
func (s *setup) role() message.Flags {
	standby := s.path.shared.others.Load() != nil && s.path.shared.senders.Load() == 0
	return message.Roams.If(s.Roams) | message.Standby.If(standby) | message.Closing.If(s.Closing) |
		message.OffKernelPath.If(s.offKernelPath) | s.overlayFlags()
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
	list := m.path.shared.others.Load()
	if list == nil {
		return
	}
	if last := m.path.shared.answered.Load(); last == nil || r.Sent.After(*last) {
		m.path.shared.answered.Store(new(r.Sent))
	}
	if r.Other.Epoch != 0 {
		list.noteDelivery(r.Other, r.Sent)
	}
}

// notePeerRole takes the flags of an answer. Anyone can forge a request, so those of a request only prompt a keepalive.
func (m *monitor) notePeerRole(now time.Time, flags message.Flags) {
	if m.setup.Roams && m.peerRole.Has(message.Standby) && !flags.Has(message.Standby) {
		m.detectors.NewFault() // The peer may have dropped this path for a while, and so wasted its allowance for validation.
	}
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
