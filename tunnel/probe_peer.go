package tunnel

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	mathrand "math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/survey"
)

// An inquiry asks the peer to survey the direction toward us. It repeats one SurveyRequest
// until a SurveyAnswer holds the result. A survey is hundreds of packets, so the peer starts
// one only for a request that echoes its cookie, which a blind forger never sees.

const (
	inquiryInterval = 100 * time.Millisecond
	// inquiryPatience is how long the peer may be silent, beyond a round trip.
	inquiryPatience = 3 * time.Second
	// inquiryGap is the least time between the surveys that a peer can start.
	inquiryGap = 2 * time.Second

	// inquiryLen leaves room for any answer.
	inquiryLen = message.RequestLen + 1 + survey.MaxEncodedLen
)

// The first byte of a SurveyAnswer's body.
const (
	surveyCookie  = iota + 1 // a cookie follows, to send as the request's body
	surveyPending            // ask again
	surveyResult             // a survey.Result follows
	surveyFailed
)

type inquiry struct {
	nonce   uint64
	answers chan []byte
}

func newInquiry() *inquiry {
	var nonce [8]byte
	rand.Read(nonce[:])
	return &inquiry{binary.BigEndian.Uint64(nonce[:]), make(chan []byte, 1)}
}

// inquire returns nil if the peer gives no result.
func (p *path) inquire(ctx context.Context, q *inquiry) *survey.Result {
	ctx, cancel := context.WithTimeout(ctx, surveyLimit+inquiryPatience)
	defer cancel()
	patience := inquiryPatience + time.Duration(p.rtt.Load())
	silence, again := time.NewTimer(patience), time.Tick(inquiryInterval)
	var cookie []byte
	for turn := 0; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-p.stop:
			return nil
		case <-silence.C:
			return nil
		case <-again:
			turn++
			p.sendSurveyMessage(&message.Message{Kind: message.SurveyRequest, Nonce: q.nonce, Body: cookie}, inquiryLen, turn)
		case body := <-q.answers:
			silence.Reset(patience)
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

// sendSurveyMessage goes by turns with a new label and with none, to get across a faulty path.
func (p *path) sendSurveyMessage(m *message.Message, size, turn int) {
	s := p.setup.Load()
	from, to := p.toward(s, uint32(turn%2)*(mathrand.Uint32()&packet.LabelMask))
	m.VNI = s.circuits[0].vni
	if p.sendMessage(s, from, to, m, size) != nil {
		s.circuits[0].drop(dropSendFailed)
	}
}

func (j *judge) surveyMessage(now time.Time, m *message.Message, size int) {
	switch q := j.surveys.inquiry.Load(); {
	case m.Kind == message.SurveyRequest && size >= inquiryLen:
		served := &j.surveys.served
		served.turn++
		body := served.answer(now, m, j.survey)
		j.sendSurveyMessage(&message.Message{Kind: message.SurveyAnswer, Nonce: m.Nonce, Body: body}, 0, served.turn)
	case m.Kind == message.SurveyRequest || len(m.Body) == 0:
		j.applied.circuits[0].drop(dropMalformed)
	case q != nil && m.Nonce == q.nonce:
		select {
		case q.answers <- m.Body:
		default: // The next request fetches it again.
		}
	default:
		j.applied.circuits[0].drop(dropUnexpectedControl)
	}
}

const cookieLen = 8

// servedInquiry is the peer's latest inquiry.
type servedInquiry struct {
	// cookie admits the next inquiry. It is drawn when first needed, and good for one.
	cookie  []byte
	nonce   uint64
	run     *surveyRun
	started time.Time
	turn    int
}

// answer returns the body of the answer to a request, and calls start if that admits a new inquiry.
func (s *servedInquiry) answer(now time.Time, request *message.Message, start func() *surveyRun) []byte {
	if s.run == nil || request.Nonce != s.nonce {
		if s.cookie == nil {
			s.cookie = make([]byte, cookieLen)
			rand.Read(s.cookie)
		}
		if subtle.ConstantTimeCompare(request.Body, s.cookie) == 0 || now.Sub(s.started) < inquiryGap {
			return append([]byte{surveyCookie}, s.cookie...)
		}
		s.cookie, s.nonce, s.run, s.started = nil, request.Nonce, start(), now
	}
	switch {
	case !s.run.finished():
		return []byte{surveyPending}
	case s.run.err != nil:
		return []byte{surveyFailed}
	}
	return s.run.result.Append([]byte{surveyResult})
}
