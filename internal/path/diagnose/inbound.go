package diagnose

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	mathrand "math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
)

// To learn of the direction toward us, we repeat one SurveyRequest until a SurveyAnswer holds
// the peer's result. A survey is hundreds of packets, so the peer starts one only for a
// request that echoes its cookie, which a blind forger never sees.

const (
	requestInterval = 100 * time.Millisecond
	// peerTimeout is how long the peer may be silent, beyond a round trip.
	peerTimeout = 3 * time.Second
	// lossyTimeout takes its place on a lossy path. With 80% loss each way, it passes in silence 5 times in a million.
	lossyTimeout = 30 * time.Second
	// surveyGap is the least time between the surveys that a peer can start.
	surveyGap = 2 * time.Second

	// requestLen leaves room for any answer.
	requestLen = message.RequestLen + 1 + survey.MaxEncodedLen
	cookieLen  = 8
)

// The first byte of a SurveyAnswer's body.
const (
	surveyCookie  = iota + 1 // a cookie follows, to send as the request's body
	surveyPending            // ask again
	surveyResult             // a survey.Result follows
	surveyFailed
	surveyTally // a count follows; see tally.go
)

// request is our request for the peer's survey.
type request struct {
	nonce   uint64
	answers chan []byte
}

func newRequest() *request {
	var nonce [8]byte
	rand.Read(nonce[:])
	return &request{nonce: binary.BigEndian.Uint64(nonce[:]), answers: make(chan []byte, 1)}
}

// fetchInbound returns nil if the peer gives no result.
func (s *Session) fetchInbound(ctx context.Context, q *request, outbound *run, rtt time.Duration) *survey.Result {
	ctx, cancel := context.WithTimeout(ctx, surveyLimit+peerTimeout)
	defer cancel()
	heard := time.Now()
	again := time.Tick(requestInterval)
	var cookie []byte
	for sent := 0; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-s.stop:
			return nil
		case now := <-again:
			if now.Sub(heard) > patience(outbound)+rtt {
				return nil
			}
			sent++
			s.send(&message.Message{Kind: message.SurveyRequest, Nonce: q.nonce, Body: cookie}, requestLen, sent)
		case body := <-q.answers:
			heard = time.Now()
			switch body[0] {
			case surveyCookie:
				cookie = body[1:min(len(body), 1+cookieLen)]
			case surveyPending:
			default:
				if result, err := survey.Parse(body[1:]); body[0] == surveyResult && err == nil {
					return &result
				}
				return nil
			}
		}
	}
}

// patience is how long the peer may be silent. Our own survey shows whether loss would explain that.
func patience(outbound *run) time.Duration {
	switch {
	case !outbound.finished():
		return surveyLimit
	case outbound.result.RoundTripLoss.Lost > 0:
		return lossyTimeout
	}
	return peerTimeout
}

// send gives odd-numbered messages a new label and the others none, to get across a faulty path.
func (s *Session) send(m *message.Message, size, number int) {
	var label uint32
	if number%2 == 1 {
		label = mathrand.Uint32() & packet.LabelMask
	}
	s.transport.SendMessage(m, size, label)
}

// Receive takes a SurveyRequest or SurveyAnswer of size bytes, or says why it is dropped.
// It keeps m's body, and is for one goroutine at a time.
func (s *Session) Receive(now time.Time, m *message.Message, size int) (cause drop.Cause, ok bool) {
	switch q := s.request.Load(); {
	case m.Kind == message.SurveyRequest && size >= requestLen:
		s.server.answers++
		body := s.server.answer(now, m, s.startSurvey)
		s.send(&message.Message{Kind: message.SurveyAnswer, Nonce: m.Nonce, Body: body}, 0, s.server.answers)
	case m.Kind == message.SurveyRequest || len(m.Body) == 0:
		return drop.Malformed, false
	case q != nil && m.Nonce == q.nonce:
		select {
		case q.answers <- m.Body:
		default: // The next request fetches it again.
		}
	case !s.tallied(m):
		return drop.UnexpectedControl, false
	}
	return 0, true
}

// server answers the peer's requests for a survey.
type server struct {
	// cookie admits the next request. It is drawn when first needed, and good for one.
	cookie []byte
	// nonce, run and started belong to the request last admitted.
	nonce   uint64
	run     *run
	started time.Time
	answers int
	tally   tally
}

// answer returns the body of the answer to a request, and calls start if that admits a new one.
func (s *server) answer(now time.Time, request *message.Message, start func() *run) []byte {
	if isTallyRequest(request.Body) {
		return s.tally.count(request.Body)
	}
	if s.run == nil || request.Nonce != s.nonce {
		if s.cookie == nil {
			s.cookie = make([]byte, cookieLen)
			rand.Read(s.cookie)
		}
		if subtle.ConstantTimeCompare(request.Body, s.cookie) == 0 || now.Sub(s.started) < surveyGap {
			return append([]byte{surveyCookie}, s.cookie...)
		}
		s.cookie = nil
		s.nonce = request.Nonce
		s.run = start()
		s.started = now
	}
	switch {
	case !s.run.finished():
		return []byte{surveyPending}
	case s.run.err != nil:
		return []byte{surveyFailed}
	}
	return s.run.result.Append([]byte{surveyResult})
}
