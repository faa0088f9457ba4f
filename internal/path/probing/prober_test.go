package probing_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// wire joins a Prober to a peer that answers at once whatever passes.
type wire struct {
	*probing.Prober
	now    time.Time
	passes func(probing.Probe) bool
	sent   []probing.Probe
}

func newWire(seed uint64, passes func(probing.Probe) bool) *wire {
	now := time.Unix(1e9, 0)
	return &wire{Prober: probing.NewBudgeted(rand.NewPCG(seed, 1), probing.NewLimiter(), now), now: now, passes: passes}
}

func (w *wire) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); w.now = probing.Earliest(w.Next(), end) {
		for p, ok := w.Poll(w.now); ok; p, ok = w.Poll(w.now) {
			if w.sent = append(w.sent, p); w.passes(p) {
				w.Answered(w.now, probing.Answer{Nonce: p.Nonce})
			}
		}
	}
}

func TestAnswerReachesOnlyItsAskerAndOnlyOnce(t *testing.T) {
	w := newWire(1, func(probing.Probe) bool { return false })
	var kept, cancelled, heardByAll int
	w.Attach(probing.Detector{Advance: func(time.Time) time.Time { return time.Time{} }, Answered: probing.Count(&heardByAll)})
	first, second := w.NewAsker(), w.NewAsker()
	first.Ask(&probing.Round{Requests: []probing.Request{{Answered: probing.Count(&kept)}}})
	second.Ask(&probing.Round{Requests: []probing.Request{{Answered: probing.Count(&cancelled)}}})
	w.run(2 * time.Second)
	second.Cancel()

	for _, p := range w.sent {
		answer := probing.Answer{Nonce: p.Nonce}
		if w.Answered(w.now, probing.Answer{Nonce: p.Nonce + 1}) || !w.Answered(w.now, answer) || w.Answered(w.now, answer) {
			t.Errorf("want only the first true answer to %+v taken", p)
		}
	}
	if kept != 1 || cancelled != 0 || heardByAll != 2 {
		t.Errorf("the askers heard %d and %d answers, and the detector %d", kept, cancelled, heardByAll)
	}
}

func TestComparisonFailsOnlyWhatThePathPicksOn(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for want, passes := range map[probing.Outcome]func(probing.Probe) bool{
		probing.Passed: func(probing.Probe) bool { return random.IntN(10) > 0 },
		probing.Failed: func(p probing.Probe) bool { return !p.Zero },
		probing.Silent: func(probing.Probe) bool { return false },
	} {
		for seed := range uint64(20) {
			w := newWire(seed, passes)
			var got []probing.Outcome
			w.Compare(&probing.Comparison{
				Subject: probing.Probe{Zero: true}, Controls: 20, Purpose: probing.Suspicion, FirstRound: 2,
				Done: func(_ time.Time, o probing.Outcome) { got = append(got, o) },
			})
			if w.run(10 * time.Second); len(got) != 1 || got[0] != want {
				t.Fatalf("seed %d: the outcomes are %v, want %v", seed, got, want)
			}
		}
	}
}

func TestGreedyDetectorGetsOnlyItsAllowance(t *testing.T) {
	for _, purpose := range []probing.Purpose{probing.Routine, probing.Sweep, probing.Suspicion} {
		w := newWire(3, func(probing.Probe) bool { return true })
		w.NewAsker().Ask(&probing.Round{Purpose: purpose, Requests: make([]probing.Request, 2000)})
		w.run(20 * time.Second)
		before := len(w.sent)
		w.run(time.Minute)
		if perSecond := (len(w.sent) - before) * 127 / 60; perSecond == 0 || perSecond > 312 {
			t.Errorf("purpose %d sends %d bytes a second on an idle path", purpose, perSecond)
		}
	}
}

func TestBackoffDoublesUntilItIsForgiven(t *testing.T) {
	var b probing.Backoff
	now := time.Unix(1e9, 0)
	for i, want := range []float64{1, 2, 4, 5, 5, 1} {
		if i == 5 {
			now = now.Add(time.Hour)
		}
		b.ResetIfCalm(now, time.Minute)
		if b.Start(now, time.Second, 5*time.Second); b.Wait.Seconds() != want || !b.Waiting(now) || b.Waiting(b.Ends) {
			t.Errorf("wait %d: %+v", i, b)
		}
		now = b.Ends
	}
}
