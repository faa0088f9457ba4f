package roaming_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/roaming"
)

// roamer asks a hub about each of its tunnels in turn, once a second.
type roamer struct {
	*roaming.Introducer
	prober *probing.Prober
	now    time.Time
	vnis   []uint32
	// answers decides the fate of a request, or of an introduction.
	answers       func(vni uint32, introduced bool) bool
	introductions int
	lacking       []uint32
}

func newRoamer(answers func(vni uint32, introduced bool) bool, vnis ...uint32) *roamer {
	s := &roamer{now: time.Unix(1e9, 0), vnis: vnis, answers: answers}
	s.prober = probing.NewBudgeted(rand.NewPCG(1, 1), probing.NewLimiter(), s.now)
	s.Introducer = roaming.NewIntroducer(s.prober, func(_ time.Time, vni uint32) { s.lacking = append(s.lacking, vni) })
	s.Follow(s.now, vnis)
	return s
}

func (s *roamer) send(vni uint32, introduced bool) (answered bool) {
	if s.Sent(s.now, vni, false); !s.answers(vni, introduced) {
		return false
	}
	s.Answered(s.now, vni)
	return true
}

func (s *roamer) run(seconds int) {
	for turn := range seconds {
		s.send(s.vnis[turn%len(s.vnis)], false)
		for end := s.now.Add(time.Second); s.now.Before(end); s.now = probing.Earliest(s.prober.Next(), end) {
			for p, ok := s.prober.Poll(s.now); ok; p, ok = s.prober.Poll(s.now) {
				if s.introductions++; s.send(p.VNI, p.Introduce) {
					s.prober.Answered(s.now, probing.Answer{Nonce: p.Nonce})
				}
			}
		}
	}
}

func TestTunnelsThatTheHubHasLostAreIntroducedAndThenLeftAlone(t *testing.T) {
	known := map[uint32]bool{}
	s := newRoamer(func(vni uint32, introduced bool) bool {
		answered := known[vni] // The first introduction earns only a challenge.
		known[vni] = answered || introduced
		return answered
	}, 1, 2, 3)
	for stage, lose := range []func(){func() {}, func() { delete(known, 2) }, func() { clear(known) }} {
		lose()
		s.run(6)
		before := s.introductions
		if s.run(30); !known[1] || !known[2] || !known[3] || s.introductions != before || len(s.lacking) > 0 {
			t.Errorf("stage %d: the hub knows %v after %d more introductions; lacking %v", stage, known, s.introductions-before, s.lacking)
		}
	}
}

func TestOnlyATunnelThatIsNeverAnsweredIsCalledLacking(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	s := newRoamer(func(vni uint32, _ bool) bool { return vni != 3 && random.IntN(10) >= 3 }, 1, 2, 3)

	const seconds = 3600
	s.run(seconds)

	if lacking := slices.Compact(s.lacking); !slices.Equal(lacking, []uint32{3}) || !s.Introducing(3) || s.introductions > seconds {
		t.Errorf("%v are lacking, after %d introductions", lacking, s.introductions)
	}
}

func TestSilentHubLacksNothing(t *testing.T) {
	s := newRoamer(func(uint32, bool) bool { return false }, 1, 2)
	if s.run(60); len(s.lacking) > 0 || s.introductions == 0 {
		t.Errorf("%v are lacking, after %d introductions", s.lacking, s.introductions)
	}
}
