package loss_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
)

// link feeds a Counter ten readings a second.
type link struct {
	loss.Counter
	now    time.Time
	counts loss.Reading
}

func newLink() *link { return &link{now: time.Unix(1e9, 0), counts: loss.Reading{Epoch: 1}} }

// send has inFlight packets missing from this one reading.
func (l *link) send(sent, arrived uint64, inFlight int) {
	l.now, l.counts.Sent, l.counts.Arrived = l.now.Add(100*time.Millisecond), l.counts.Sent+sent, l.counts.Arrived+arrived
	r := l.counts
	r.Arrived -= uint64(inFlight)
	l.Add(l.now, r)
}

func (l *link) share(now time.Time) float64 {
	share, _ := l.Share(now)
	return share
}

func TestOneLostPacketOfAFewIsNoFigure(t *testing.T) {
	l := newLink()
	for _, sent := range []uint64{0, 0, 0, 1, 0, 0} {
		l.send(sent, 0, 0)
	}
	if share, known := l.Share(l.now); known || l.Lasting(l.now) != 0 {
		t.Errorf("the loss is %v", share)
	}
	if share, known := l.Share(l.now.Add(11 * time.Second)); !known || share != 0 {
		t.Errorf("later the loss is %v, known %v", share, known)
	}
}

func TestShareIsTheTruthWhateverIsInFlight(t *testing.T) {
	for _, percent := range []uint64{0, 5, 30, 100} {
		l, random := newLink(), rand.New(rand.NewPCG(percent, 1))
		l.send(1000, 1000, 0)
		for range 200 {
			l.send(100, 100-percent, random.IntN(21)-10)
		}
		if got := l.share(l.now); math.Abs(got-float64(percent)/100) > 0.002 {
			t.Errorf("%d%% of loss reads as %v", percent, got)
		}
		if lasting := l.Lasting(l.now) > 0; percent != 5 && lasting != (percent > 0) {
			t.Errorf("%d%% of loss: lasting is %v", percent, lasting)
		}
	}
}

func TestRestartOfTheFarEndIsNoLoss(t *testing.T) {
	l := newLink()
	for range 20 {
		l.send(100, 100, 0)
	}
	l.counts.Epoch, l.counts.Arrived, l.counts.Sent = 2, 0, l.counts.Sent+5000
	for range 20 {
		if l.send(100, 100, 0); l.share(l.now) != 0 {
			t.Fatalf("the loss is %v", l.share(l.now))
		}
	}
}

func TestOvertakenReadingIsIgnored(t *testing.T) {
	l := newLink()
	for range 5 {
		l.send(100, 100, 0)
	}
	if i, settled := l.Add(l.now, loss.Reading{Epoch: 1, Sent: 100, Arrived: 100}); settled {
		t.Errorf("it settled %+v", i)
	}
}

func TestUnsplitTrainsAreJudgedByTheirBytes(t *testing.T) {
	l := newLink()
	for range 50 {
		// The sender's segments are smaller than the receiver guesses.
		l.counts.Unsplit, l.counts.SentBytes, l.counts.ArrivedBytes = l.counts.Unsplit+3, l.counts.SentBytes+125_200, l.counts.ArrivedBytes+124_500
		l.send(100, 86, 0)
	}
	if got := l.share(l.now); got > 0.01 {
		t.Errorf("the loss is %v", got)
	}
}

func TestReadingsStopOnceAllIsKnownAndLossIsForgotten(t *testing.T) {
	l := newLink()
	for range 40 {
		l.send(1, 0, 0)
	}
	if l.Settled(l.counts.Sent) {
		t.Error("the last packet is settled by one reading")
	}
	if l.send(0, 0, 0); !l.Settled(l.counts.Sent) || l.Lasting(l.now) != 1 {
		t.Errorf("settled %v, with a lasting loss of %v", l.Settled(l.counts.Sent), l.Lasting(l.now))
	}
	if later := l.now.Add(11 * time.Second); l.share(later) != 0 || l.Lasting(later) != 0 {
		t.Error("the loss stands after ten idle seconds")
	}
}

func TestPacketsInFlightWhenCountingStartsAreNoLoss(t *testing.T) {
	l := newLink()
	for i, inFlight := range []int{1, 0, 1, 0, 0, 1, 1} {
		if l.send(20, 20, inFlight); l.share(l.now) != 0 {
			t.Errorf("reading %d gives a loss of %v", i, l.share(l.now))
		}
	}
}
