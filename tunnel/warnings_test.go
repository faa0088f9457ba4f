package tunnel

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
)

func TestALastingFaultIsLoggedOnceAndThenExpires(t *testing.T) {
	var log bytes.Buffer
	w := warnings{log: hclog.New(&hclog.LoggerOptions{Output: &log})}
	now, worded := time.Now(), 0
	for range 300_000 {
		if now = now.Add(time.Millisecond); w.due(now, dropLoop) {
			worded++
			w.raise(now, dropLoop, "a loop")
		}
	}
	if lines := strings.Count(log.String(), "\n"); lines != 1 || worded > 601 {
		t.Errorf("five minutes of the fault: %d log lines, worded %d times", lines, worded)
	}
	if got := w.appendTo(nil, now); len(got) != 1 || got[0] != (Warning{Kind: "loop", Detail: "a loop"}) {
		t.Errorf("standing: %v", got)
	}
	if got := w.appendTo(nil, now.Add(warningLife+time.Second)); len(got) != 0 {
		t.Errorf("still standing: %v", got)
	}
}

func TestAMendedFaultLeavesStatusButDoesNotLogAgain(t *testing.T) {
	var log bytes.Buffer
	w, now := warnings{log: hclog.New(&hclog.LoggerOptions{Output: &log})}, time.Now()
	w.raise(now, dropWrongMode, "first")
	w.mend(dropWrongMode)
	if got := w.appendTo(nil, now); len(got) != 0 {
		t.Errorf("still standing: %v", got)
	}
	w.raise(now, dropWrongMode, "again")
	if got := w.appendTo(nil, now); len(got) != 1 || strings.Contains(log.String(), "again") {
		t.Errorf("standing: %v; log: %s", got, &log)
	}
}
