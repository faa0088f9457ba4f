package kernel

import "testing"

func TestOnlyLastingLossGivesTheEngineUp(t *testing.T) {
	for name, c := range map[string]struct {
		// Each audit finds so many more packets entered, and so many missing in all.
		entered uint64
		missing []uint64
		lost    uint64
		givenUp bool
	}{
		"packets in flight":  {1000, []uint64{0, 300, 0, 500, 0, 200, 0}, 0, false},
		"a standing queue":   {1000, []uint64{300, 300, 300, 300, 300}, 300, false},
		"one overload":       {1000, []uint64{0, 400, 800, 800, 800, 800}, 800, false},
		"congestion":         {1000, []uint64{10, 20, 30, 40, 50, 60}, 50, false},
		"a tenth":            {1000, []uint64{100, 200, 300, 400}, 300, true},
		"TCP that backs off": {1, []uint64{1, 2, 3, 4}, 3, true},
	} {
		e, l, now, givenUp := &engine{near: 1}, lossTracker{}, engineCounts{}, false
		for _, missing := range c.missing {
			now.entered += c.entered
			now.left = now.entered - missing
			givenUp = e.recordAudit(l.audit(now)) || givenUp
		}
		if l.lost != c.lost || givenUp != c.givenUp {
			t.Errorf("%s: %d lost, given up %v", name, l.lost, givenUp)
		}
	}
}
