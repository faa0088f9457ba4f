package overlay

import "time"

// Presence is what is known of the daemon at a remote end.
type Presence uint8

// The presences.
const (
	// Standard is an end without udptund. It cannot be tested, so it is taken to be up.
	Standard Presence = iota
	Answering
	// Down is an end with udptund that does not answer.
	Down
)

const (
	// A request shows for heardFor that the peer runs udptund. It may ask as seldom as we ask a standard peer.
	heardFor = longestAskGap + time.Minute
	// A peer that has begun to send requests has answerTime to answer ours.
	answerTime = 3 * time.Second
	// After an outage, the peer's data may come back this many intervals before its answers do.
	recoveryIntervals = 3
)

// signs are what has come from a peer.
type signs struct {
	answers bool
	// lastRequest and lastData are unset if there has been none.
	lastRequest, lastData time.Time
	// interval is the time between our keepalives.
	interval time.Duration
}

// presence tells a peer that cannot be reached from one whose daemon has stopped, or that never had one.
type presence struct {
	Presence
	everAnswered bool
	// Only signs after since count toward the next change. firstRequest and firstData are the first of those.
	since, firstRequest, firstData time.Time
}

// presenceDown is that of a peer which has answered before, and then stopped.
func presenceDown(now time.Time) presence {
	return presence{Presence: Down, everAnswered: true, since: now}
}

func (p *presence) enter(next Presence, since time.Time) {
	*p = presence{Presence: next, everAnswered: p.everAnswered || next == Answering, since: since}
}

func (p *presence) follow(now time.Time, s signs) {
	heard := s.lastRequest.After(p.since) && now.Sub(s.lastRequest) < heardFor
	switch {
	case s.answers:
		p.enter(Answering, now)
	case p.Presence == Answering:
		p.fallSilent(now, s)
	case p.Presence == Standard && heard:
		if p.firstRequest.IsZero() {
			p.firstRequest = s.lastRequest
		}
		if s.lastRequest.Sub(p.firstRequest) >= answerTime {
			p.enter(Down, p.since)
		}
	case p.Presence == Standard:
		p.firstRequest = time.Time{}
	case heard:
	case !p.everAnswered || p.dataGoesOn(now, s):
		p.enter(Standard, now)
	}
}

// fallSilent is for a path that has just gone down. Whatever stopped with its answers did so at least two intervals ago.
func (p *presence) fallSilent(now time.Time, s signs) {
	lately := now.Add(-s.interval * 3 / 2)
	if s.lastData.After(lately) && !s.lastRequest.After(lately) {
		p.enter(Standard, now)
	} else {
		p.enter(Down, lately)
	}
}

func (p *presence) dataGoesOn(now time.Time, s signs) bool {
	if p.firstData.IsZero() && s.lastData.After(p.since) {
		p.firstData = s.lastData
	}
	return !p.firstData.IsZero() && now.Sub(p.firstData) >= recoveryIntervals*s.interval
}
