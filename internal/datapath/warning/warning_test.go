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
