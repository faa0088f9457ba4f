package health

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
)

// subject is a Set, its log and its clock.
type subject struct {
	Set
	*testing.T
	output bytes.Buffer
	now    time.Time
}

func newSubject(t *testing.T) *subject {
	s := &subject{T: t, now: time.Now()}
	s.Log = hclog.New(&hclog.LoggerOptions{Output: &s.output})
	s.Registry = new(Registry)
	return s
}

func (s *subject) wait(d time.Duration) {
	s.now = s.now.Add(d)
	s.Registry.Expire(s.now)
}

func (s *subject) require(present, began, ended int) {
	s.Helper()
	log := s.output.String()
	if len(s.Faults(s.now)) != present || strings.Count(log, "warning=") != began || strings.Count(log, "ended=") != ended {
		s.Fatalf("want %d faults, %d starts and %d ends; there are %v, and the log has:\n%s", present, began, ended, s.Faults(s.now), log)
	}
}

func TestALastingFaultIsWordedRarelyAndLoggedOnce(t *testing.T) {
	s := newSubject(t)
	worded := 0
	for range 300_000 {
		s.now = s.now.Add(time.Millisecond)
		if s.due(s.now, Loop) {
			worded++
			s.observe(s.now, Loop, "a loop")
		}
	}
	if worded > 601 {
		t.Errorf("five minutes of the fault were worded %d times", worded)
	}
	s.require(1, 1, 0)

	s.wait(Life)
	s.require(0, 1, 1)

	s.wait(Quiet)
	if len(s.Registry.sets) > 0 {
		t.Error("the registry still visits a healthy subject")
	}
}

func TestAFaultSpansKeepalivesAndEndsSoonAfterTheLast(t *testing.T) {
	for interval, life := range map[time.Duration]time.Duration{
		100 * time.Millisecond: 10 * time.Second, time.Second: 10 * time.Second, 5 * time.Minute: 15 * time.Minute,
	} {
		s := newSubject(t)
		s.SetInterval(interval)
		for range 10 {
			s.AuthFailed(s.now, true)
			s.wait(interval * 5 / 2) // one keepalive is lost, and the next is late
			s.require(1, 1, 0)
		}
		s.wait(life)
		s.require(0, 1, 1)
	}
}

func TestAFlappingFaultIsLoggedTwiceAndEndsAfterAQuietMinute(t *testing.T) {
	s := newSubject(t)
	s.SetInterval(time.Minute) // keepalives have no part in showing a loop
	for range 10 {
		s.Loop(s.now)
		s.wait(30 * time.Second)
	}
	s.require(0, 2, 1)

	s.wait(Quiet)
	s.require(0, 2, 2)
}

func TestAHeldFaultLastsUntilItIsLeftOut(t *testing.T) {
	s := newSubject(t)
	first, second := Fault{Kind: PathUnusable, About: "first"}, Fault{Kind: PathUnusable, About: "second"}
	s.Hold(s.now, first, second)
	s.wait(time.Hour)
	s.Clear(s.now, PathUnusable)
	s.require(2, 2, 0)

	s.Hold(s.now, second)
	s.require(1, 2, 1)

	s.Close(s.now)
	s.Loop(s.now)
	s.require(0, 2, 2)
}

func TestEachNewCauseIsLoggedOnce(t *testing.T) {
	s := newSubject(t)
	for i, cause := range []string{"unknown", "unknown", "congestion", "unknown", "congestion"} {
		s.Hold(s.now, Fault{Kind: DataLost, Cause: cause, Detail: strings.Repeat("9", i) + cause})
	}
	s.require(1, 1, 0)
	if log := s.output.String(); strings.Count(log, "congestion: updated=data_lost") != 1 || strings.Count(log, "\n") != 2 {
		t.Errorf("the log has:\n%s", log)
	}
}
