package survey

import (
	"flag"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

var lossSeeds = flag.Int("loss-seeds", 1, "seeds for each path of TestLossPassesForNoFault")

func withoutLoss(r Result) Result {
	r.Loss = Loss{}
	r.RoundTripLoss = Loss{}
	return r
}

// near allows five standard deviations, and a probe or two more.
func near(got Loss, want float64) bool {
	sent := float64(got.Sent)
	return got.Known() && math.Abs(float64(got.Lost)-want*sent) <= 5*math.Sqrt(sent*want*(1-want))+2
}

func TestLossPassesForNoFault(t *testing.T) {
	seed := 0
	for _, scenario := range scenarios {
		want := healthyResult()
		scenario.want(&want)
		for _, loss := range []float64{0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9} {
			for range *lossSeeds {
				seed++
				p := healthy()
				scenario.fault(p)
				p.loss = loss
				p.backLoss = loss
				got := p.run(t, seed)
				if wrong := judge(p, got, want); wrong != "" {
					t.Errorf("%s, loss %v, seed %d: %s:\n got %+v\nwant %+v", scenario.name, loss, seed, wrong, got, want)
				}
			}
		}
	}
}

// judge says what is wrong with a result, if anything. want is the result without loss.
func judge(p *path, got, want Result) string {
	switch {
	case p.took > lossyLimit+time.Second:
		return "took " + p.took.String()
	case p.loss >= 0.05 && strings.Contains(Summarise(p.Peer, got, nil), "healthy"):
		return "called healthy"
	case p.Peer == Silent && len(got.Hops) > 0 && (len(want.Hops) == 0 || got.LastRouter != want.LastRouter):
		return "blamed a router"
	case !want.carries() && (got.carries() || got.RoundTripLoss.Known()):
		return "measured what never answered"
	case !want.carries():
		return ""
	case got.TooLossy && p.loss < 0.4:
		return "gave up"
	case got.TooLossy && !reflect.DeepEqual(withoutLoss(got), Result{TooLossy: true}):
		return "claimed what it cannot tell"
	case !got.TooLossy && !reflect.DeepEqual(withoutLoss(got), want):
		// Behind a filter of labels, one flow has to show through the loss.
		if !got.carries() && want.UnlabelledPassed == Yes && p.loss >= 0.2 {
			return ""
		}
		return "wrong findings"
	case !near(got.RoundTripLoss, 1-(1-p.loss)*(1-p.backLoss)):
		return "wrong round-trip loss"
	case p.Peer == Udptund && !near(got.Loss, p.loss):
		return "wrong loss"
	}
	return ""
}

func TestLossIsGivenForItsDirection(t *testing.T) {
	for name, c := range map[string]struct {
		fault  func(*path)
		oneWay bool
		says   string
	}{
		"outbound":         {func(p *path) { p.loss = 0.05 }, true, "Outbound, about"},
		"inbound":          {func(p *path) { p.backLoss = 0.05 }, true, "Of round trips, about"},
		"old release":      {func(p *path) { p.loss, p.keepsNoTally = 0.05, true }, false, "in which direction is unknown"},
		"standard peer":    {func(p *path) { p.loss, p.Peer = 0.05, Echoing }, false, "in which direction is unknown"},
		"dead return legs": {func(p *path) { p.deadWayBack = func(n uint64) bool { return n>>32%2 == 0 } }, true, "healthy outbound"},
		"far, with a dead leg": {func(p *path) {
			p.RTT = 600 * time.Millisecond
			p.hidesRTT = true
			p.forward = dropAt(1, func(p *Probe) bool { return p.Flow%4 == 0 })
		}, true, "some leg"},
	} {
		for seed := range 5 * *lossSeeds {
			p := healthy()
			c.fault(p)
			got := p.run(t, seed)
			if got.Loss.Known() != c.oneWay || c.oneWay && !near(got.Loss, p.loss) || !near(got.RoundTripLoss, p.loss+p.backLoss) {
				t.Errorf("%s, seed %d: loss %v, and %v of round trips", name, seed, got.Loss, got.RoundTripLoss)
			}
			if summary := Summarise(p.Peer, got, nil); !strings.Contains(summary, c.says) {
				t.Errorf("%s, seed %d: %q lacks %q", name, seed, summary, c.says)
			}
		}
	}
}

func TestDeadLegIsToldFromEvenLoss(t *testing.T) {
	for _, loss := range []float64{0, 0.1, 0.2, 0.3, 0.4} {
		for seed := range 2 * *lossSeeds {
			p := healthy()
			p.loss = loss
			p.backLoss = loss
			p.forward = dropAt(2, func(p *Probe) bool { return p.Flow%4 == 0 })
			got := p.run(t, seed)
			alive := slices.DeleteFunc(p.sent[:labels], func(p Probe) bool { return p.Flow%4 == 0 })
			if got.ChecksummedPassed != len(alive) || !near(got.Loss, loss) {
				t.Errorf("loss %v, seed %d: %d labels work, got %+v", loss, seed, len(alive), got)
			}
		}
	}
}

func TestCleanPathCostsNoProbesForLoss(t *testing.T) {
	p := healthy()
	got := p.run(t, 1)
	if got.Loss.Lost != 0 || got.Loss.Sent < cleanProbes || len(p.sent) > 300 || p.took > 1100*time.Millisecond {
		t.Errorf("loss %v, by %d probes in %v", got.Loss, len(p.sent), p.took)
	}
}

func TestOldReleaseIsBelievedOnlyWhereLossIsLight(t *testing.T) {
	theirs := healthyResult()
	theirs.ChecksummedPassed = 20
	encoded := theirs.Append(nil)
	old, err := Parse(encoded[:len(encoded)-lossLen])
	if err != nil {
		t.Fatal(err)
	}
	if got := Weigh(old, Result{RoundTripLoss: Loss{Lost: 5, Sent: 100}}); !reflect.DeepEqual(got, theirs) {
		t.Errorf("with light loss: %+v", got)
	}
	if got := Weigh(old, Result{RoundTripLoss: Loss{Lost: 60, Sent: 100}}); !reflect.DeepEqual(got, Result{TooLossy: true}) {
		t.Errorf("with heavy loss: %+v", got)
	}
}

func TestLossFitsInTheRoomThatPeersLeave(t *testing.T) {
	if size := len(Result{Hops: make([]Hop, maxHops-1)}.Append(nil)); size > MaxEncodedLen {
		t.Errorf("%d bytes, over %d", size, MaxEncodedLen)
	}
}
