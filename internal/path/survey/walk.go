package survey

import (
	"net/netip"
	"slices"
)

const maxHops = 32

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
			if s.result.Hops[len(routers)-1].SawZero {
				s.result.Hops = nil
				s.result.LastRouter = netip.Addr{}
			}
		})
	})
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
