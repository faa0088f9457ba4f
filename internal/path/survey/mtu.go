package survey

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/packet"
)

// A round that loses probes takes half a second however many it holds, so try many sizes in each.
const sizesPerRound = 15

// searchMTU finds the MTU of the first flow, and checks it on the rest, since legs may
// differ. It then searches lower among those that failed.
func (s *Survey) searchMTU(flows []Probe, ceiling int) {
	s.narrow(flows[0], packet.MinMTU-1, ceiling+1, []int{ceiling}, func(mtu int) {
		if mtu < packet.MinMTU {
			s.result.PathMTU = 0
			s.tryZero()
			return
		}
		s.result.PathMTU = mtu
		s.round(vary(flows[1:], func(p *Probe) { p.Size = mtu }), func(trials []*trial) {
			if _, narrower := split(trials); len(narrower) > 0 {
				s.searchMTU(narrower, mtu)
				return
			}
			s.tryZero()
		})
	})
}

// narrow tries sizes, which lie between one that fits and one that fails, until those two meet.
func (s *Survey) narrow(flow Probe, fits, fails int, sizes []int, found func(int)) {
	probes := make([]Probe, len(sizes))
	for i, size := range sizes {
		probes[i] = flow
		probes[i].Size = size
	}
	s.round(probes, func(trials []*trial) {
		hint := 0
		for _, t := range trials {
			if t.arrived {
				fits = max(fits, t.Size)
			}
		}
		for _, t := range trials {
			if t.Size > fits && t.Size < fails {
				fails = t.Size
				hint = t.icmp.MTU
				// What counts is whether the narrowest link reports.
				s.linkFits = false
				s.sawTooBig = hint != 0
			}
		}
		if fails-fits <= 1 {
			found(fits)
			return
		}
		s.narrow(flow, fits, fails, candidates(fits, fails, hint), found)
	})
}

// candidates returns sizes between fits and fails: a router's hint and the next, or else an even spread.
func candidates(fits, fails, hint int) []int {
	sizes := []int{hint, hint + 1}
	if hint <= fits {
		sizes = nil
		for i := range sizesPerRound {
			sizes = append(sizes, fits+1+i*(fails-fits-1)/sizesPerRound)
		}
	}
	return slices.DeleteFunc(slices.Compact(sizes), func(size int) bool { return size >= fails })
}

// followTooBig is all that can be done toward a silent peer: believe the routers.
func (s *Survey) followTooBig(flow Probe, size int) {
	probe := flow
	probe.Size = size
	s.round([]Probe{probe}, func(trials []*trial) {
		if mtu := trials[0].icmp.MTU; mtu != 0 {
			s.result.PathMTU = mtu
			s.linkFits = false
			s.sawTooBig = true
			s.followTooBig(flow, mtu)
			return
		}
		s.walkToSilentPeer(flow)
	})
}
