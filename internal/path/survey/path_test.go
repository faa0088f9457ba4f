package survey

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/wire/packet"
)

// path is a simulated row of routers. Faults apply on forwarding, after the hop limit is checked.
type path struct {
	Config
	routers int
	// loss is that of probes, and backLoss that of what comes back.
	loss, backLoss float64
	// deadWayBack drops the answers to some nonces.
	deadWayBack  func(nonce uint64) bool
	keepsNoTally bool
	// hidesRTT leaves the survey to find the round-trip time.
	hidesRTT bool
	// forward may change a probe at a router, counted from 1, or drop it.
	forward func(router int, p *Probe) (passes bool)
	// mtu is that of the last router's outgoing link, if set.
	mtu          func(Probe) int
	muteRouters  bool
	damage       func(Probe) bool
	refuse       bool
	refusesZero  bool
	spentReports bool

	random   *rand.Rand
	damaged  uint64
	heard    int
	earnedAt map[int]time.Time
	sent     []Probe
	took     time.Duration
}

type event struct {
	at      time.Time
	deliver func(*Survey) bool
}

func router(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8::%d", n)) }

func healthy() *path {
	same := func(label uint32) uint32 { return label }
	return &path{Config: Config{Zero: true, LinkMTU: 1500, RTT: time.Millisecond, LabelSent: same}, routers: 3}
}

func (p *path) run(t *testing.T, seed int) Result {
	t.Helper()
	p.Seed, p.random = [32]byte{byte(seed), byte(seed >> 8)}, rand.New(rand.NewPCG(uint64(seed), 0))
	start := time.Unix(1000, 0)
	p.earnedAt = map[int]time.Time{}
	for n := 1; p.spentReports && n <= p.routers; n++ {
		p.earnedAt[n] = start
	}
	cfg := p.Config
	if p.hidesRTT {
		cfg.RTT = 0
	}
	s, now := New(cfg), start
	var events []event
	for now.Sub(start) < 2*time.Minute {
		if probe, ok := s.Next(now); ok {
			p.sent = append(p.sent, probe)
			if deliver := p.carry(probe, now); deliver != nil && p.random.Float64() >= p.backLoss {
				events = append(events, event{now.Add(p.RTT), deliver})
			}
		}
		if result, done := s.Result(); done {
			p.took = now.Sub(start)
			return result
		}
		if now = s.Deadline(); len(events) > 0 && events[0].at.Before(now) {
			if now = events[0].at; !events[0].deliver(s) {
				t.Fatal("the survey disowned a nonce")
			}
			events = slices.Delete(events, 0, 1)
		}
	}
	t.Fatal("the survey did not end")
	return Result{}
}

func (p *path) carry(probe Probe, now time.Time) func(*Survey) bool {
	report := func(kind ICMPType, from, mtu int) func(*Survey) bool {
		if p.muteRouters || kind != TooBig && !p.mayReport(from, now) {
			return nil
		}
		return func(s *Survey) bool { return s.ICMPError(ICMPError{probe.Nonce, kind, router(from), mtu}) }
	}
	if p.random.Float64() < p.loss {
		return nil
	}
	for n := 1; n <= p.routers; n++ {
		switch {
		case int(probe.HopLimit) == n:
			return report(TimeExceeded, n, 0)
		case n == p.routers && p.mtu != nil && probe.Size > p.mtu(probe):
			return report(TooBig, n, p.mtu(probe))
		case p.forward != nil && !p.forward(n, &probe):
			return nil
		}
	}
	switch {
	case p.refuse:
		return report(Unreachable, 99, 0)
	case p.Peer == Silent:
		return nil
	case p.damage != nil && p.damage(probe):
		p.damaged++
		return nil
	}
	if probe.Tally != 0 && !p.keepsNoTally {
		p.heard++
	}
	if p.deadWayBack != nil && p.deadWayBack(probe.Nonce) {
		return nil
	}
	answer := Answer{Nonce: probe.Nonce}
	if p.Peer == Udptund {
		answer = Answer{probe.Nonce, probe.Flow & packet.LabelMask, probe.TrafficClass, probe.Zero, p.damaged, !p.refusesZero, p.heard}
	}
	return func(s *Survey) bool { return s.Answer(answer) }
}

// mayReport is Linux's limit at its strictest: one a second, in bursts of six.
func (p *path) mayReport(router int, now time.Time) bool {
	earned := p.earnedAt[router]
	if full := now.Add(-6 * time.Second); earned.Before(full) {
		earned = full
	}
	if now.Sub(earned) < time.Second {
		return false
	}
	p.earnedAt[router] = earned.Add(time.Second)
	return true
}
