package diagnose

import (
	"crypto/rand"
	"time"

	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
)

const (
	surveyLimit = 90 * time.Second
	// surveyLinger is how long late answers to a finished survey are still recognised.
	surveyLinger = 5 * time.Second
)

// run is a survey and its goroutine. result and err may be read once done is closed.
type run struct {
	// survey is guarded by Session.outbound.
	survey     *survey.Survey
	news, done chan struct{}
	result     survey.Result
	err        error
}

func (r *run) finished() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// startSurvey starts a survey of our direction, or returns the one under way.
func (s *Session) startSurvey() *run {
	s.outbound.Lock()
	defer s.outbound.Unlock()
	if r := s.outbound.latest; r != nil && !r.finished() {
		return r
	}
	cfg := s.transport.SurveyConfig()
	rand.Read(cfg.Seed[:])
	r := &run{survey: survey.New(cfg), news: make(chan struct{}, 1), done: make(chan struct{})}
	s.outbound.latest = r
	go func() {
		r.result, r.err = s.drive(r)
		close(r.done)
		time.AfterFunc(surveyLinger, func() { s.forget(r) })
	}()
	return r
}

func (s *Session) forget(r *run) {
	s.outbound.Lock()
	defer s.outbound.Unlock()
	r.survey = nil
	if s.outbound.latest == r {
		s.outbound.latest = nil
	}
}

func (s *Session) drive(r *run) (survey.Result, error) {
	timer := time.NewTimer(0)
	limit := time.After(surveyLimit)
	for {
		select {
		case <-s.stop:
			return survey.Result{}, errPathChanged
		case <-limit:
			return survey.Result{}, errUnsteady
		case <-timer.C:
		case <-r.news:
		}
		now := time.Now()
		s.outbound.Lock()
		next, due := r.survey.Next(now)
		result, over := r.survey.Result()
		timer.Reset(r.survey.Deadline().Sub(now))
		s.outbound.Unlock()

		switch {
		case over:
			return result, nil
		case due && next.Zero && !s.transport.SurveyConfig().Zero:
			return survey.Result{}, errPathChanged
		case due:
			s.transport.SendProbe(now, next)
		}
	}
}

// tell passes news to the survey, and reports whether it was about one of its probes.
func (s *Session) tell(news func(*survey.Survey) bool) bool {
	s.outbound.Lock()
	defer s.outbound.Unlock()
	r := s.outbound.latest
	if r == nil || !news(r.survey) {
		return false
	}
	select {
	case r.news <- struct{}{}:
	default:
	}
	return true
}

// Answered takes an answer, and reports whether it was to a survey's probe.
func (s *Session) Answered(m *message.Message) bool {
	return s.tell(func(v *survey.Survey) bool {
		return v.Answer(survey.Answer{
			Nonce: m.Nonce, Label: m.Seen.Label, TrafficClass: m.Seen.TrafficClass, Damaged: m.Seen.Damaged,
			Zero: m.Flags.Has(message.ArrivedZero), AcceptsZero: m.Flags.Has(message.AcceptsZero),
		})
	})
}

// ICMPError takes an ICMPv6 error, which may quote a survey's probe.
func (s *Session) ICMPError(r survey.ICMPError) {
	s.tell(func(v *survey.Survey) bool { return v.ICMPError(r) })
}
