package warning

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/datapath/drop"
)

func TestALastingFaultIsLoggedOnceAndThenExpires(t *testing.T) {
	var log bytes.Buffer
	w := Set{Log: hclog.New(&hclog.LoggerOptions{Output: &log})}
	now, worded := time.Now(), 0
	for range 300_000 {
		if now = now.Add(time.Millisecond); w.due(now, drop.Loop) {
			worded++
			w.raise(now, drop.Loop, "a loop")
		}
	}
	if lines := strings.Count(log.String(), "\n"); lines != 1 || worded > 601 {
		t.Errorf("five minutes of the fault: %d log lines, worded %d times", lines, worded)
	}
	if got := w.AppendTo(nil, now); len(got) != 1 || got[0] != (Warning{Kind: "loop", Detail: "a loop"}) {
		t.Errorf("standing: %v", got)
	}
	if got := w.AppendTo(nil, now.Add(Life+time.Second)); len(got) != 0 {
		t.Errorf("still standing: %v", got)
	}
}

func TestAMendedFaultLeavesStatusButDoesNotLogAgain(t *testing.T) {
	var log bytes.Buffer
	w, now := Set{Log: hclog.New(&hclog.LoggerOptions{Output: &log})}, time.Now()
	w.raise(now, drop.WrongMode, "first")
	w.Clear(drop.WrongMode)
	if got := w.AppendTo(nil, now); len(got) != 0 {
		t.Errorf("still standing: %v", got)
	}
	w.raise(now, drop.WrongMode, "again")
	if got := w.AppendTo(nil, now); len(got) != 1 || strings.Contains(log.String(), "again") {
		t.Errorf("standing: %v; log: %s", got, &log)
	}
}

func TestAWarningSpansKeepalivesAndEndsSoonAfterTheLast(t *testing.T) {
	for interval, wantEnded := range map[time.Duration]time.Duration{
		100 * time.Millisecond: 11 * time.Second, time.Second: 11 * time.Second, 5 * time.Minute: 16 * time.Minute,
	} {
		var log bytes.Buffer
		w, now := Set{Log: hclog.New(&hclog.LoggerOptions{Output: &log})}, time.Now()
		w.SetInterval(interval)
		for range 10 {
			w.AuthFailed(now, true)
			now = now.Add(interval * 5 / 2) // one keepalive is lost, and the next is late
			if len(w.AppendTo(nil, now)) != 1 {
				t.Fatalf("keepalives every %v: the warning lapsed", interval)
			}
		}
		w.AuthFailed(now, true)
		if got := w.AppendTo(nil, now.Add(wantEnded)); len(got) != 0 || strings.Count(log.String(), "\n") != 1 {
			t.Errorf("keepalives every %v: standing: %v; log: %s", interval, got, &log)
		}
	}
}

func TestAFaultThatComesAndGoesIsLoggedOnce(t *testing.T) {
	var log bytes.Buffer
	w, now := Set{Log: hclog.New(&hclog.LoggerOptions{Output: &log})}, time.Now()
	w.SetInterval(time.Minute) // keepalives have no part in showing a loop
	for range 10 {
		w.Loop(now)
		if now = now.Add(30 * time.Second); len(w.AppendTo(nil, now)) != 0 {
			t.Fatal("the warning outlasts its cause")
		}
	}
	if lines := strings.Count(log.String(), "\n"); lines != 1 {
		t.Errorf("%d log lines", lines)
	}
}
