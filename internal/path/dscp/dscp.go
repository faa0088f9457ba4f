// Package dscp finds the code points that a path drops. Data carries its inner packet's, and probes do not,
// so such a filter loses data that no way of sending saves. It is then looked for, once.
//
// One probe goes out with each code point. Each that is not answered is compared with unmarked probes.
// The package has no socket, goroutine or clock, and never changes how data is marked.
package dscp

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	// A code point counts as dropped once this many unmarked probes, and none with it, have been answered.
	// Loss that treats all alike then blames one of the 63 with odds under 63 in 2^controls.
	controls = 20
	// A loss that returns within calm is the same one.
	calm = 5 * time.Minute
)

// Finder searches one path for the code points that it drops. It is not safe for concurrent use.
type Finder struct {
	prober *probing.Prober
	// lastLoss is when data was last being lost in a way that calls for a search.
	lastLoss time.Time
	// suspects are still to be compared, while searching is set.
	suspects, dropped packet.DSCPSet
	searching         bool
}

// Attach returns a Finder that asks p for its probes. unexplained says whether marked data is being lost while probes pass.
func Attach(p *probing.Prober, unexplained func(now time.Time) bool) *Finder {
	f := &Finder{prober: p}
	p.Attach(probing.Detector{Advance: func(now time.Time) (never time.Time) {
		if unexplained(now) {
			if now.Sub(f.lastLoss) > calm && !f.searching {
				f.tryAll()
			}
			f.lastLoss = now
		}
		return never
	}})
	return f
}

// Dropped returns what the latest search found.
func (f *Finder) Dropped() packet.DSCPSet {
	if f.searching {
		return 0
	}
	return f.dropped
}

func marked(flow uint32, dscp uint8) probing.Probe {
	return probing.Probe{Flow: flow, OwnClass: true, TrafficClass: dscp << 2}
}

func (f *Finder) tryAll() {
	f.suspects = 0
	f.dropped = 0
	f.searching = true
	round := &probing.Round{Purpose: probing.Burst, Done: func(time.Time, bool) { f.compareNext() }}
	for dscp := uint8(1); dscp < packet.CodePoints; dscp++ {
		f.suspects = f.suspects.With(dscp)
		round.Requests = append(round.Requests, probing.Request{
			Probe:    marked(f.prober.Rand.Flow(), dscp),
			Answered: func(time.Time, probing.Reply) { f.suspects = f.suspects.Without(dscp) },
		})
	}
	f.prober.NewAsker().Ask(round)
}

func (f *Finder) compareNext() {
	f.searching = f.suspects != 0
	if !f.searching {
		return
	}
	dscp := f.suspects.First()
	flow := f.prober.Rand.Flow()
	f.suspects = f.suspects.Without(dscp)
	f.prober.Compare(&probing.Comparison{
		Subject: marked(flow, dscp), Control: probing.Probe{Flow: flow}, Controls: controls, Purpose: probing.Burst, FirstRound: 2,
		Done: func(_ time.Time, o probing.Outcome) {
			if o == probing.Failed {
				f.dropped = f.dropped.With(dscp)
			}
			f.compareNext()
		},
	})
}
