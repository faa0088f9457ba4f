package tunnel

import (
	"context"
	"errors"
	"time"

	"github.com/udptund/udptund/internal/message"
)

type surveys struct{}

// Probe diagnoses the path of the named tunnel.
func (e *Endpoint) Probe(context.Context, string) (Diagnosis, error) {
	return Diagnosis{}, errors.ErrUnsupported
}

func (j *judge) surveyMessage(time.Time, *message.Message, int)  {}
func (j *judge) surveyAnswered(time.Time, *message.Message) bool { return false }
func (j *judge) surveyReported(time.Time, report)                {}
