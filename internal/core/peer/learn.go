package peer

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/roaming"
)

// A learned path that is down is forgotten after forgetSoon if another is up, and otherwise after forgetLate.
const (
	forgetSoon = 3 * time.Second
	forgetLate = time.Minute
)

// learn forgets the learned pairs that are dead, and makes one of each origin that the peer has proven.
func (p *Peer) learn(now time.Time) {
	forgetAfter := forgetLate
	if p.condition.State == Up {
		forgetAfter = forgetSoon
	}
	p.pairs = slices.DeleteFunc(p.pairs, func(pr *pair) bool {
		return pr.isLearned() && !pr.downSince.IsZero() && now.Sub(pr.downSince) > forgetAfter
	})
	for _, o := range p.gate.TakeProven() {
		at := slices.IndexFunc(p.listening.ports, func(l listeningPort) bool { return l.key.Local == o.Local })
		if at < 0 || slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.learned == o }) {
			continue
		}
		p.learnOrigin(pairKey{local: p.listening.ports[at].local, vrf: p.cfg.VRF, learned: o})
	}
}

func (p *Peer) learnOrigin(key pairKey) {
	o := key.learned
	next := newPair(key)
	// The peer's one path has come by another port of its NAT. It starts from what is known, so that the carrier stays on.
	moved := func(pr *pair) bool {
		return pr.learned.Local == o.Local && pr.learned.Seen == o.Seen && pr.learned.Remote.Addr() == o.Remote.Addr()
	}
	if i := slices.IndexFunc(p.pairs, moved); i >= 0 {
		if old := p.pairs[i].path(); old != nil {
			next.findings = old.ForNewPort()
		}
		p.pairs = slices.Delete(p.pairs, i, i+1)
	}
	if hasRoom := p.makeRoomToLearn(); !hasRoom {
		return
	}
	// It goes first, so that it takes the place of a configured pair with the same addresses.
	p.pairs = slices.Insert(p.pairs, 0, next)
	p.log.Info("the peer has proven an address", "remote", o.Remote.String(), "local", o.Local.Addr().String())
}

// makeRoomToLearn forgets the oldest learned pair that is dead, if there are enough. It never forgets a live one.
func (p *Peer) makeRoomToLearn() (hasRoom bool) {
	count := 0
	oldestDead := -1
	for i, pr := range p.pairs {
		if !pr.isLearned() {
			continue
		}
		count++
		if pr.state != nil && !pr.works() {
			oldestDead = i
		}
	}
	if count < roaming.MaxPaths {
		return true
	}
	if oldestDead >= 0 {
		p.pairs = slices.Delete(p.pairs, oldestDead, oldestDead+1)
	}
	return oldestDead >= 0
}

// Move is a change of a roaming peer's address or port.
type Move struct {
	Time     time.Time
	From, To string
}

// noteMove records a move if the tunnel now sends to another address or port than when it was last up.
func (p *Peer) noteMove(now time.Time) {
	at := p.inUse.path.Remote
	if p.peerAt.IsValid() && at != p.peerAt {
		p.moved = &Move{Time: now, From: p.peerAt.String(), To: at.String()}
	}
	p.peerAt = at
}
