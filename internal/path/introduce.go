package path

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/message"
)

// A peer that lets us roam needs our addresses as we see them, from the port that
// we listen on, whenever it has lost track of us. A request that has those is an introduction.

func (s *setup) mayRoam() bool { return s.Keys != nil && !s.Roams }

// followTunnels tells the Introducer of a change of the Config, or of the peer's role.
func (m *monitor) followTunnels(now time.Time) {
	var vnis []uint32
	if m.setup.mayRoam() && m.peerRole.Has(message.Roams) {
		for _, t := range m.setup.Tunnels {
			vnis = append(vnis, t.VNI)
		}
	}
	m.introducer.Follow(now, vnis)
	m.detectors.Failure.Introduces = len(vnis) > 0
	m.detectors.OnDemand = m.setup.onDemand()
}

// noteChallenge takes word that the peer is about to have a path to us.
func (m *monitor) noteChallenge(now time.Time, vni uint32) {
	m.challenged = m.setup.byVNI[vni]
	m.path.shared.challenged.Store(&now)
	m.detectors.Heard(now)
}

// followChallenge takes a request after a challenge as the first of that path. A keepalive will now be answered, so it need not wait.
func (m *monitor) followChallenge() {
	if m.challenged != nil {
		m.introducer.Confirm(m.challenged.VNI)
		m.challenged = nil
	}
}

// ChallengedSince reports whether a peer that lets us roam has challenged the path after a time.
func (p *Path) ChallengedSince(t time.Time) bool {
	at := p.shared.challenged.Load()
	return at != nil && at.After(t)
}

func (m *monitor) notePeerLacks(now time.Time, vni uint32) {
	m.setup.notePeerDrop(now, m.setup.byVNI[vni], message.UnknownVNI)
	m.followPeerDrops()
}

// address picks the tunnel that a request to a udptund peer asks about, and whether it introduces that.
func (m *monitor) address(now time.Time, p probing.Probe) probing.Probe {
	s := m.setup
	if p.Unanswered && s.mayRoam() {
		p.VNI, p.Introduce = m.nextIntroduction()
	}
	if !p.Introduce {
		p.VNI = m.nextTunnel().VNI
		for tries := 2 * len(s.Tunnels); tries > 0 && m.introducer.Introducing(p.VNI); tries-- {
			p.VNI = m.nextTunnel().VNI
		}
	}
	m.introducer.Sent(now, p.VNI, p.Unanswered)
	return p
}

// nextIntroduction returns the tunnel that an unanswered keepalive introduces, if it introduces one.
func (m *monitor) nextIntroduction() (vni uint32, ok bool) {
	if m.challenged != nil {
		return m.challenged.VNI, true // Only that one is sure to be answered.
	}
	m.unansweredKeepalives++
	s := m.setup
	turn := m.unansweredKeepalives
	if s.SourcePorts.Numbers[0] != s.path.Local.Port() {
		if turn%2 == 0 {
			return 0, false // A firewall may pass only source_ports.
		}
		turn /= 2
	}
	return s.Tunnels[turn%len(s.Tunnels)].VNI, true
}
