package diagnose

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
)

// Why a diagnosis fails.
var (
	ErrBusy        = errors.New("its path is being probed already; try again in a few seconds")
	errPathChanged = errors.New("its path changed meanwhile; try again")
	errUnsteady    = errors.New("its path is too slow or unsteady to measure; see status, and try again")
)

// Transport is what a Session needs of its path. It must be safe for concurrent use.
type Transport interface {
	// SurveyConfig describes the path as it is now, apart from the seed.
	SurveyConfig() survey.Config
	// SendProbe may lose the probe: one that this host refuses is lost like any other.
	SendProbe(now time.Time, p survey.Probe)
	// SendMessage sends m with a flow label, padded to size bytes of UDP payload.
	SendMessage(m *message.Message, size int, label uint32)
}

// Session is one path's part in diagnoses, its own and the peer's.
type Session struct {
	transport Transport
	stop      <-chan struct{}

	// outbound is the survey of our direction. There is one at a time, whichever end asks.
	outbound struct {
		sync.Mutex
		latest *run
	}
	// request is set during Run.
	request atomic.Pointer[request]
	// server belongs to the caller of Receive.
	server server
}

// New returns a Session that gives up its work when stop is closed.
func New(transport Transport, stop <-chan struct{}) *Session {
	return &Session{transport: transport, stop: stop}
}

// Result is the diagnosis of a path.
type Result struct {
	Outbound survey.Result
	// Inbound is nil if the peer cannot or does not report.
	Inbound *survey.Result
	Summary string
}

// Run diagnoses the path. Only one call can do so at a time.
func (s *Session) Run(ctx context.Context) (Result, error) {
	request := newRequest()
	if !s.request.CompareAndSwap(nil, request) {
		return Result{}, ErrBusy
	}
	defer s.request.Store(nil)

	outbound := s.startSurvey()
	cfg := s.transport.SurveyConfig()
	var inbound *survey.Result
	if cfg.Peer == survey.Udptund {
		inbound = s.fetchInbound(ctx, request, outbound, cfg.RTT)
	}
	var err error
	select {
	case <-outbound.done:
		err = outbound.err
	case <-ctx.Done():
	}
	err = cmp.Or(ctx.Err(), err)
	if err != nil {
		return Result{}, err
	}
	if inbound != nil {
		*inbound = survey.Weigh(*inbound, outbound.result)
	}
	summary := survey.Summarise(cfg.Peer, outbound.result, inbound)
	return Result{Outbound: outbound.result, Inbound: inbound, Summary: summary}, nil
}
