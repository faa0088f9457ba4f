package diagnose

import (
	"net/netip"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
)

func TestOnlyAPeerThatEchoesTheCookieStartsASurvey(t *testing.T) {
	var served server
	var runs []*run
	now := time.Unix(1000, 0)
	ask := func(nonce uint64, cookie []byte, wantState byte, wantRuns int) []byte {
		t.Helper()
		body := served.answer(now, &message.Message{Nonce: nonce, Body: cookie}, func() *run {
			runs = append(runs, &run{done: make(chan struct{})})
			return runs[len(runs)-1]
		})
		if body[0] != wantState || len(runs) != wantRuns {
			t.Fatalf("state %d after %d surveys, want %d after %d", body[0], len(runs), wantState, wantRuns)
		}
		return body[1:]
	}

	first := ask(1, nil, surveyCookie, 0)
	ask(2, []byte("12345678"), surveyCookie, 0)
	ask(1, first, surveyPending, 1)
	second := ask(2, first, surveyCookie, 1)
	ask(2, second, surveyCookie, 1) // too soon

	runs[0].result.PathMTU = 1400
	close(runs[0].done)
	if result, err := survey.Parse(ask(1, first, surveyResult, 1)); err != nil || result.PathMTU != 1400 {
		t.Errorf("the result is %+v, %v", result, err)
	}
	now = now.Add(surveyGap)
	ask(2, first, surveyCookie, 1)
	ask(2, second, surveyPending, 2)
}

func TestSurveyAnswerIsNoLargerThanItsRequest(t *testing.T) {
	answer := message.Message{Kind: message.SurveyAnswer, Body: make([]byte, 1+survey.MaxEncodedLen)}
	keys := message.NewKeys([][]byte{[]byte("secret")}, netip.IPv6Loopback(), netip.IPv6Loopback(), 6081)
	if size := len(answer.Append(nil, 0, keys)); size > requestLen {
		t.Errorf("an answer of %d bytes for a request of %d", size, requestLen)
	}
}
