package pathprobe

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// A size fails once this many control probes, and no probe of that size, have come back.
const failingControls = 12

// check asks whether one flow carries one size. Most pass at once, so the first probe goes alone. If it is
// lost, each probe travels with a smaller control, which tells a size limit from loss. Controls
// are as large as is known to pass, because a full queue also favours small packets.
type check struct {
	flow              uint32
	size, controlSize int
	purpose           probing.Purpose
	// inDoubt skips the probe that goes alone.
	inDoubt bool
	done    func(now time.Time, o probing.Outcome)

	*probing.Asker
}

func (d *Discoverer) startCheck(c *check) *probing.Round {
	d.checks = append(d.checks, c)
	finish := func(now time.Time, o probing.Outcome) {
		c.Cancel()
		d.checks = slices.DeleteFunc(d.checks, func(other *check) bool { return other == c })
		c.done(now, o)
	}
	subject := probing.Probe{Flow: c.flow, Size: c.size}
	compare := func(time.Time, bool) {
		c.Asker = d.prober.Compare(&probing.Comparison{
			Subject: subject, Control: probing.Probe{Flow: c.flow, Size: c.controlSize},
			Controls: failingControls, Purpose: max(c.purpose, probing.Suspicion), FirstRound: 1, Done: finish,
			Urgent: d.prober.Ungated && d.watch.losesLarge,
		}).Asker
	}
	if c.inDoubt {
		compare(time.Time{}, false)
		return nil
	}
	c.Asker = d.prober.NewAsker()
	alone := probing.Request{Probe: subject, Answered: func(now time.Time, _ probing.Reply) { finish(now, probing.Passed) }}
	if p := d.prober; p.PeerCounts && p.SendZero && c.size == p.MTU {
		// The same probe looks for damage to zero checksums, which counts cannot see.
		alone.Zero = true
		alone.FullSize = true
		alone.Sample = true
	}
	return c.Ask(&probing.Round{Purpose: c.purpose, Requests: []probing.Request{alone}, Done: compare})
}
