package tunnel

import (
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/flowlabel"
	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/survey"
)

const (
	surveyLimit = 90 * time.Second
	// surveyLinger is how long late answers to a finished survey are still recognised.
	surveyLinger = 5 * time.Second
)

var (
	errPathChanged = errors.New("its path changed meanwhile; try again")
	errUnsteady    = errors.New("its path is too slow or unsteady to measure; see status, and try again")
)

var surveyPeers = [...]survey.Peer{peerCooperates: survey.Observing, peerEchoes: survey.Echoing, peerSilent: survey.Silent}

// surveys is a path's part in Endpoint.Probe, here and at the peer.
type surveys struct {
	leases *flowlabel.Leases

	// mu guards the survey of our direction. There is one at a time, whoever asks.
	mu     sync.Mutex
	latest *surveyRun
	state  *survey.Survey

	// inquiry is set during Endpoint.Probe.
	inquiry atomic.Pointer[inquiry]
	// served belongs to the path's goroutine.
	served servedInquiry
}

// surveyRun is a survey's goroutine. result and err may be read once done is closed.
type surveyRun struct {
	news, done chan struct{}
	result     survey.Result
	err        error
}

func (r *surveyRun) finished() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// survey starts a survey of our direction, or returns the one under way.
func (p *path) survey() *surveyRun {
	p.surveys.mu.Lock()
	defer p.surveys.mu.Unlock()
	if run := p.surveys.latest; run != nil && !run.finished() {
		return run
	}
	s := p.setup.Load()
	cfg := survey.Config{
		Peer: surveyPeers[p.kind], Zero: s.sendZero, LinkMTU: s.linkMTU, RTT: time.Duration(p.rtt.Load()),
		LabelSent: p.surveys.leases.ForControl,
	}
	rand.Read(cfg.Seed[:])
	run, state := &surveyRun{news: make(chan struct{}, 1), done: make(chan struct{})}, survey.New(cfg)
	p.surveys.latest, p.surveys.state = run, state
	go func() {
		run.result, run.err = p.driveSurvey(state, run.news)
		close(run.done)
		select {
		case <-time.After(surveyLinger):
		case <-p.stop:
		}
		p.surveys.forget(state)
	}()
	return run
}

func (v *surveys) forget(state *survey.Survey) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.state == state {
		v.latest, v.state = nil, nil
	}
}

func (p *path) driveSurvey(state *survey.Survey, news <-chan struct{}) (survey.Result, error) {
	timer, limit := time.NewTimer(0), time.After(surveyLimit)
	for {
		select {
		case <-p.stop:
			return survey.Result{}, errPathChanged
		case <-limit:
			return survey.Result{}, errUnsteady
		case <-timer.C:
		case <-news:
		}
		now := time.Now()
		p.surveys.mu.Lock()
		next, due := state.Next(now)
		result, over := state.Result()
		timer.Reset(state.Deadline().Sub(now))
		p.surveys.mu.Unlock()

		switch s := p.setup.Load(); {
		case over:
			return result, nil
		case due && next.Zero && !s.sendZero:
			return survey.Result{}, errPathChanged
		case due:
			// A probe that this host refuses is lost like any other, and the survey says so.
			_ = p.sendProbe(now, s, surveyProbe(next))
		}
	}
}

func surveyProbe(next survey.Probe) probe {
	q := probe{
		nonce: next.Nonce, flow: next.Flow, size: next.Size, zero: next.Zero, covered: next.Covered,
		trafficClass: next.TrafficClass, hopLimit: next.HopLimit,
	}
	if next.Unlabelled {
		q.flow &^= packet.LabelMask
	}
	return q
}

// tell passes news to the survey, and reports whether it was about one of its probes.
func (v *surveys) tell(news func(*survey.Survey) bool) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.state == nil || !news(v.state) {
		return false
	}
	signal(v.latest.news)
	return true
}

func (j *judge) surveyAnswered(m *message.Message) bool {
	return j.surveys.tell(func(s *survey.Survey) bool {
		return s.Answer(survey.Answer{
			Nonce: m.Nonce, Label: m.Seen.Label, TrafficClass: m.Seen.TrafficClass, Damaged: m.Seen.Damaged,
			Zero: m.Flags.Has(message.ArrivedZero), AcceptsZero: m.Flags.Has(message.AcceptsZero),
		})
	})
}

func (j *judge) surveyReported(r report) {
	j.surveys.tell(func(s *survey.Survey) bool {
		return s.Report(survey.Report{Nonce: r.nonce, Kind: survey.ReportKind(r.icmpType), Router: r.router, MTU: r.mtu})
	})
}
