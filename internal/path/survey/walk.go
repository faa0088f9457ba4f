package survey

import (
	"net/netip"
	"slices"
)

const (
	maxHops = 32

	// Toward a silent peer, a router gets up to so many rounds of one checksummed probe among zero ones.
	// If loss takes both kinds alike, enoughReports on the former come before any on the latter 15 times in a million.
	confirmRounds = 24
	confirmProbes = 16
	enoughReports = 4
)

// walk ends the survey with a traceroute. It learns whether routers' reports arrive, and follows
// the first of the lost zero-checksum probes, if there are any.
func (s *Survey) walk(lost []Probe) {
	flow := s.working[0]
	if len(lost) > 0 {
		flow = Probe{Flow: lost[0].Flow, Unlabelled: lost[0].Unlabelled}
	}
	follow := func() {
		s.trace(flow, maxHops, func(routers []netip.Addr, reached bool) {
			s.recordICMP(routers, reached)
			if len(lost) > 0 {
				s.followZero(lost[0], routers, func() {})
			}
		})
	}
	if len(s.dead) > 0 {
		s.findLoss(s.dead[0], follow)
		return
	}
	follow()
}

// findLoss names the last router on a flow that carries nothing.
func (s *Survey) findLoss(flow Probe, then func()) {
	s.trace(flow, maxHops, func(routers []netip.Addr, reached bool) {
		if !reached && len(routers) > 0 {
			s.result.LostAfter = routers[len(routers)-1]
			s.result.ICMPArrives = Yes
		}
		then()
	})
}

// walkToSilentPeer is the walk toward a silent peer. Zero checksums are known to die only
// if a router sees checksummed probes and not them.
func (s *Survey) walkToSilentPeer(flow Probe) {
	s.trace(flow, maxHops, func(routers []netip.Addr, reached bool) {
		s.recordICMP(routers, reached)
		if !s.cfg.Zero || len(routers) == 0 {
			return
		}
		flow.Zero = true
		s.followZero(flow, routers, func() {
			blind := 0 // the hop of the first router, after the last to see zero, that reports
			for i, hop := range slices.Backward(s.result.Hops) {
				if hop.SawZero {
					break
				}
				if hop.Router.IsValid() {
					blind = i + 1
				}
			}
			if blind == 0 {
				s.forgetHops()
				return
			}
			flow.HopLimit = uint8(blind)
			s.confirmZeroDies(flow, confirmRounds, enoughReports)
		})
	})
}

// confirmZeroDies keeps the hops only if a router reports checksummed probes again and again, and never a zero one.
// Loss cannot be measured by reports, which routers ration, so the two kinds are mixed in random order.
func (s *Survey) confirmZeroDies(zero Probe, rounds, wanted int) {
	probes := slices.Repeat([]Probe{zero}, confirmProbes)
	probes[s.random.IntN(confirmProbes)].Zero = false
	// A router just before that one may have seen zero too, and had its reports lost.
	earlier := zero
	for earlier.HopLimit > 1 && !s.result.Hops[earlier.HopLimit-2].SawZero {
		earlier.HopLimit--
		probes = append(probes, earlier, earlier, earlier, earlier)
	}
	s.roundOf(1, probes, func(trials []*trial) {
		sawZero := slices.ContainsFunc(trials, func(t *trial) bool { return t.Zero && t.resolved() })
		if slices.ContainsFunc(trials, (*trial).resolved) {
			wanted--
		}
		switch {
		case sawZero, wanted >= rounds:
			s.forgetHops()
		case wanted > 0:
			s.confirmZeroDies(zero, rounds-1, wanted)
		}
	})
}

func (s *Survey) forgetHops() {
	s.result.Hops = nil
	s.result.LastRouter = netip.Addr{}
}

func (s *Survey) recordICMP(routers []netip.Addr, reached bool) {
	switch {
	case !s.linkFits:
		s.result.ICMPArrives = finding(s.sawTooBig)
	case slices.ContainsFunc(routers, netip.Addr.IsValid):
		s.result.ICMPArrives = Yes
	case reached && len(routers) > 0:
		s.result.ICMPArrives = No
	}
}

// followZero repeats a trace with zero checksums. A router reports an expired hop limit
// before it filters what it forwards, so the last to report is the first suspect.
func (s *Survey) followZero(probe Probe, routers []netip.Addr, then func()) {
	s.trace(probe, len(routers), func(sawZero []netip.Addr, _ bool) {
		for i, router := range routers {
			hop := Hop{Router: router}
			if i < len(sawZero) && sawZero[i].IsValid() {
				hop = Hop{Router: sawZero[i], SawZero: true}
				s.result.LastRouter = hop.Router
			}
			s.result.Hops = append(s.result.Hops, hop)
		}
		then()
	})
}

// trace sends the probe with every hop limit up to hops. It finds the routers before the peer,
// unset where one is silent; if the peer is not reached, it stops at the last that reported.
func (s *Survey) trace(probe Probe, hops int, then func(routers []netip.Addr, reached bool)) {
	probes := make([]Probe, hops)
	for i := range probes {
		probes[i] = probe
		probes[i].HopLimit = uint8(i + 1)
	}
	s.round(probes, func(trials []*trial) {
		var routers []netip.Addr
		reporting := 0
		for _, t := range trials {
			if t.arrived {
				then(routers, true)
				return
			}
			routers = append(routers, t.icmp.Router)
			if t.icmp.Router.IsValid() {
				reporting = len(routers)
			}
		}
		then(routers[:reporting], false)
	})
}
