package failover

import (
	"cmp"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// A path that has failed must be healthy for firstHold before it is used again. That
// doubles, up to longestHold, each time that it has to be left again within stableAfter.
const (
	firstHold   = 10 * time.Second
	longestHold = 10 * time.Minute
	stableAfter = 5 * time.Minute
)

// Fault is what is wrong with a path, the gravest last.
type Fault uint8

// The faults.
const (
	None    Fault = iota
	Unclean       // it loses probes, which is a reason not to go there, but none to leave
	Lossy         // it loses data, and not for being full
	Stalled       // its answers have stopped
	Closing       // one end is giving it up
	Blocked       // this host's link has no carrier, or its address or route has gone
	Down
)

func (f Fault) String() string {
	return [...]string{None: "none", Unclean: "unclean", Lossy: "lossy", Stalled: "stalled", Closing: "closing", Blocked: "blocked", Down: "down"}[f]
}

// Candidate is one of a tunnel's paths. It holds the path's record from one choice to the next.
type Candidate struct {
	Fault Fault
	// Overdue is as in Watch. It is no reason to leave the path, but the paths of one uplink
	// fail together, and the one in use is the first to be found stalled.
	Overdue bool
	// Claimed is when a roaming peer was last seen to begin sending on it.
	Claimed time.Time

	// Worked says that the tunnel has sent on it while it was up.
	Worked bool

	healthySince time.Time
	// failed says that it has been healthy and then had a fault, in use or not.
	failed bool
	hold   probing.Backoff
}

// Left notes that the tunnel has had to leave the path.
func (c *Candidate) Left(now time.Time) {
	c.hold.ResetIfCalm(now, stableAfter)
	c.hold.Start(now, firstHold, longestHold)
}

func (c *Candidate) steady(now time.Time) bool {
	hold := c.hold.Wait
	if c.failed {
		hold = max(hold, firstHold)
	}
	return c.Fault == None && !c.Overdue && now.Sub(c.healthySince) >= hold
}

func (c *Candidate) followHealth(now time.Time) {
	switch wasHealthy := !c.healthySince.IsZero(); {
	case c.Fault == None && !wasHealthy:
		c.healthySince = now
	case c.Fault != None && wasHealthy:
		c.healthySince = time.Time{}
		c.failed = true
	}
}

// compare puts the better of two paths first.
func compare(a, b *Candidate) int {
	switch {
	case a.Fault != b.Fault || a.Overdue == b.Overdue:
		return cmp.Compare(a.Fault, b.Fault)
	case a.Overdue:
		return 1
	}
	return -1
}

// Choose returns the index of the path to send on, from a list in order of preference that is not empty.
// current is the one in use, or -1. Call it whenever a Fault changes, and about once a second.
//
// Leaving a faulty path is cheap, so it happens at once. A return to a preferred path waits until that has been healthy for its hold-down.
func Choose(now time.Time, list []*Candidate, current int) int {
	peerIsGone := !slices.ContainsFunc(list, func(c *Candidate) bool { return c.Fault != Down })
	for _, c := range list {
		// An outage of all paths says nothing of any one, so they start as they do in a new tunnel.
		c.followHealth(now)
		if peerIsGone {
			c.Worked = false
			c.failed = false
			c.hold.ResetIfCalm(now, stableAfter)
		}
	}
	steady := slices.IndexFunc(list, func(c *Candidate) bool { return c.steady(now) })
	if current >= 0 && list[current].Fault <= Unclean {
		if steady >= 0 && steady < current {
			return steady
		}
		return current
	}
	best := steady
	if best < 0 {
		best = slices.Index(list, slices.MinFunc(list, compare))
	}
	switch {
	case current < 0:
	case list[best].Fault >= list[current].Fault, list[current].Fault == Lossy && list[best].Fault != None:
		return current
	case list[current].Fault == Down && list[best].Overdue: // That one is about to go down too.
		return current
	case list[current].Worked:
		list[current].Left(now)
	}
	return best
}

// Follow is Choose for a tunnel whose peer roams, and which so has no order of preference of its own.
// The peer's latest choice comes first, and then the path in use.
func Follow(now time.Time, list []*Candidate, current int) int {
	ordered := slices.Clone(list)
	if current >= 0 {
		ordered[0], ordered[current] = ordered[current], ordered[0]
	}
	slices.SortStableFunc(ordered, func(a, b *Candidate) int { return b.Claimed.Compare(a.Claimed) })
	if current >= 0 {
		current = slices.Index(ordered, list[current])
	}
	return slices.Index(list, ordered[Choose(now, ordered, current)])
}
