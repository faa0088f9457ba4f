package failover

import (
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

func candidates(faults []Fault) (list []*Candidate) {
	for _, f := range faults {
		list = append(list, &Candidate{Fault: f})
	}
	return list
}

func TestChooseLeavesOnlyForSomethingBetter(t *testing.T) {
	for _, c := range []struct {
		faults        []Fault
		current, want int
	}{
		{[]Fault{Down, Down}, -1, 0},
		{[]Fault{Down, Unclean, None}, 0, 2},
		{[]Fault{Stalled, Lossy}, 0, 1},
		{[]Fault{Stalled, Stalled}, 1, 1},
		{[]Fault{Lossy, Unclean}, 0, 0},
		{[]Fault{Lossy, None}, 0, 1},
		{[]Fault{Unclean, None}, 0, 0},
		{[]Fault{Unclean, None}, 1, 1},
		{[]Fault{None, None}, 1, 0},
	} {
		if got := Choose(start, candidates(c.faults), c.current); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestHoldDownYieldsWhenThePathInUseFails(t *testing.T) {
	list := candidates([]Fault{None, None})
	list[0].Left(start)
	if Choose(start, list, 1) != 1 {
		t.Error("it went back at once")
	}
	if list[1].Fault = Stalled; Choose(start, list, 1) != 0 {
		t.Error("it stayed on a dead path")
	}
}

func TestFollowTakesThePeersLatestChoiceOnlyAmongEquals(t *testing.T) {
	list := candidates([]Fault{None, None})
	list[0].Claimed, list[1].Claimed = start, start.Add(time.Second)
	if Follow(start, list, 0) != 1 {
		t.Error("it did not follow")
	}
	if list[1].Fault = Lossy; Follow(start, list, 1) != 0 {
		t.Error("it stayed on a path that loses its data")
	}
	if list[1].Fault = None; Follow(start, list, 0) != 0 || Follow(start.Add(firstHold), list, 0) != 1 {
		t.Error("it did not go back after the hold-down")
	}
}
