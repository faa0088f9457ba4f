package diagnose

import (
	"encoding/binary"

	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
)

// A lost probe and a lost answer look the same to the asker. To tell them apart, a survey sends
// some probes as SurveyRequests that the peer counts. A release up to 0.3.0 answers them with its cookie.

// tallyLen is that of a request's body: surveyTally and the tally's number. No cookie is so long.
const tallyLen = 1 + 8

// TallyRequest returns the message for a probe that has a Tally, and the size to pad it to.
func TallyRequest(p survey.Probe) (m *message.Message, size int) {
	body := binary.BigEndian.AppendUint64([]byte{surveyTally}, p.Tally)
	return &message.Message{Kind: message.SurveyRequest, Nonce: p.Nonce, Body: body}, requestLen
}

func isTallyRequest(body []byte) bool { return len(body) == tallyLen && body[0] == surveyTally }

// tally counts the requests of the peer's latest survey.
type tally struct {
	id    uint64
	heard uint16
}

// count takes the body of a request, and returns that of its answer.
func (t *tally) count(body []byte) []byte {
	if id := binary.BigEndian.Uint64(body[1:]); id != t.id {
		*t = tally{id: id}
	}
	t.heard++
	return binary.BigEndian.AppendUint16([]byte{surveyTally}, t.heard)
}

// tallied takes a SurveyAnswer, and reports whether it was to a survey's probe.
func (s *Session) tallied(m *message.Message) bool {
	answer := survey.Answer{Nonce: m.Nonce, AcceptsZero: m.Flags.Has(message.AcceptsZero)}
	if len(m.Body) >= 3 && m.Body[0] == surveyTally {
		answer.Heard = int(binary.BigEndian.Uint16(m.Body[1:]))
	}
	return s.tell(func(v *survey.Survey) bool { return v.Answer(answer) })
}
