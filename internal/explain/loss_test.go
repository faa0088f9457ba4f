package explain_test

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path"
)

func TestUnansweredCountsWarnWhileTheyLastAndAreLoggedOnce(t *testing.T) {
	var (
		output bytes.Buffer
		logged explain.LossLog
	)
	log, now := hclog.New(&hclog.LoggerOptions{Output: &output}), time.Now()
	for second := range 300 {
		state := &path.State{Up: true, Counted: true, CountsUnanswered: second%20 < 10}
		logged.Update(now.Add(time.Duration(second)*time.Second), log, "tun0", state, func() path.Stats { return path.Stats{} })

		list := explain.PathWarnings("tun0", state, &path.Stats{})
		if warns := len(list) == 1 && list[0].Kind == "counts_unanswered"; warns != state.CountsUnanswered {
			t.Fatalf("second %d: %v", second, list)
		}
	}
	if strings.Count(output.String(), "warning=counts_unanswered") != 1 {
		t.Errorf("the log: %s", &output)
	}
}
