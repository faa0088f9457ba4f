package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// After maxChase moves, each within chaseMemory of the last, the loss seems to follow
	// the flows. They are then moved again only off a leg that passes nothing.
	maxChase    = 3
	chaseMemory = 30 * time.Second

	// Once moves are given up, tests look only for a dead leg for a time, which doubles
	// while the loss goes on. The moves are forgotten maxChaseRest after that time ends.
	firstChaseRest = 20 * time.Second
	maxChaseRest   = 5 * time.Minute

	// A policer passes a probe now and then, so a leg is then dead only if chasePairs, sent one by one, all fail.
	// A random pause of up to chasePause keeps them out of step with it.
	chasePairs = 256
	chasePause = 10 * time.Millisecond
)

// chase tells a failing leg from loss that a flow causes itself, as a heavy one does at
// a policer for each source port. That loss appears wherever the flow is moved to.
type chase struct {
	// moved is when flows were last moved, for the inARow'th time.
	moved     time.Time
	inARow    int
	chaseRest probing.Backoff
}

func (c *chase) movesInARow(now time.Time) int {
	if now.Sub(c.moved) > chaseMemory && now.Sub(c.chaseRest.Ends) > maxChaseRest {
		return 0
	}
	return c.inARow
}

func (c *chase) noteMove(now time.Time) {
	c.inARow = c.movesInARow(now) + 1
	c.moved = now
}

func (c *chase) chasing(now time.Time) bool { return c.movesInARow(now) >= maxChase }

// askSinglePair sends one pair after a random pause. Unlike a burst, that does not make a policer drop the control too.
func (m *Monitor) askSinglePair(now time.Time, t *legTest) {
	t.singles++
	pause := time.Duration(m.prober.Rand.Int64N(int64(chasePause)))
	m.urgent.At(now.Add(pause), func(time.Time) { m.askPairs(t, 1, probing.Burst) })
}

func (m *Monitor) giveUpChase(now time.Time) {
	m.forgetFault(now)
	m.fault.chaseRest.ResetIfCalm(now, maxChaseRest)
	m.fault.chaseRest.Start(now, firstChaseRest, maxChaseRest)
}

// LossFollowsFlows reports whether moves have been given up, because the loss went with the flows.
func (m *Monitor) LossFollowsFlows(now time.Time) bool {
	return now.Sub(m.fault.chaseRest.Ends) < 2*chaseMemory
}
