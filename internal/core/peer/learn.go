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
		next := newPair(pairKey{local: p.listening.ports[at].local, vrf: p.cfg.VRF, learned: o})
		// Data is admitted from any port, so one address can have only one path. The new one starts up, so that the carrier stays on.
		sameAddress := func(pr *pair) bool { return pr.learned.Local == o.Local && pr.learned.Remote.Addr() == o.Remote.Addr() }
		if i := slices.IndexFunc(p.pairs, sameAddress); i >= 0 {
			if old := p.pairs[i].path(); old != nil {
				next.findings = old.ForNewPort()
			}
			p.pairs = slices.Delete(p.pairs, i, i+1)
		}
		p.makeRoomToLearn()
		// It goes first, so that it takes the place of a configured pair with the same addresses.
		p.pairs = slices.Insert(p.pairs, 0, next)
		p.log.Info("the peer has proven an address", "remote", o.Remote.String(), "local", o.Local.Addr().String())
	}
}

// makeRoomToLearn forgets the oldest learned pair if there are enough, and spares those that are up if it can.
func (p *Peer) makeRoomToLearn() {
	count := 0
	oldest := -1
	for i, pr := range p.pairs {
		if !pr.isLearned() {
			continue
		}
		count++
		if oldest < 0 || !pr.isUp() || p.pairs[oldest].isUp() {
			oldest = i
		}
	}
	if count >= roaming.MaxPaths {
		p.pairs = slices.Delete(p.pairs, oldest, oldest+1)
	}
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
