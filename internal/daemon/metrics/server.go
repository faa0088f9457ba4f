package metrics

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

// Anyone who can reach the port can scrape it, so what that costs is bounded.
const (
	maxConnections = 32
	maxScrapes     = 3
	maxHeaderBytes = 8 << 10
	readTimeout    = 5 * time.Second // also how long a connection may idle
	writeTimeout   = 30 * time.Second
)

// bindRetry spaces the attempts to listen on an address that cannot be had yet.
const bindRetry = time.Second

// Server serves /metrics.
type Server struct {
	address string
	// listener is nil until the address has been bound.
	listener net.Listener
	http     http.Server
	closed   chan struct{}
	serving  sync.WaitGroup
}

// New returns a Server that answers nothing until Start.
func New(address string) *Server {
	return &Server{
		address: address, closed: make(chan struct{}),
		http: http.Server{ReadTimeout: readTimeout, WriteTimeout: writeTimeout, MaxHeaderBytes: maxHeaderBytes},
	}
}

// Bind takes the address now, if it has not been taken. Otherwise Start does so when it can.
func (s *Server) Bind() error {
	if s.listener != nil {
		return nil
	}
	listener, err := net.Listen("tcp", s.address)
	if err != nil {
		return fmt.Errorf("metrics_listen = %q: %w; choose a free port on an address of this host", s.address, err)
	}
	s.listener = netutil.LimitListener(listener, maxConnections)
	return nil
}

// bindWithRetry tries until the address is bound. It reports false if the Server is closed first.
func (s *Server) bindWithRetry(log hclog.Logger) bool {
	err := s.Bind()
	if err == nil {
		return true
	}
	log.Warn("metrics cannot be served yet; will keep trying", "cause", err)
	for ; err != nil; err = s.Bind() {
		select {
		case <-s.closed:
			return false
		case <-time.After(bindRetry):
		}
	}
	log.Info("metrics are now served", "address", s.address)
	return true
}

// Start serves in the background until Close.
func (s *Server) Start(snapshot func() Snapshot, log hclog.Logger) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(snapshot), collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// What a client can provoke must not fill the log.
	s.http.ErrorLog = log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog:            s.http.ErrorLog,
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: maxScrapes,
	}))
	mux.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	s.http.Handler = mux
	_ = s.Bind() // A daemon that says it is ready serves its metrics, if it can.
	s.serving.Go(func() {
		if !s.bindWithRetry(log) {
			return
		}
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("metrics are no longer served", "error", err)
		}
	})
}

// Close frees the port and drops every connection.
func (s *Server) Close() {
	close(s.closed)
	s.http.Close()
	s.serving.Wait()
	if s.listener != nil {
		s.listener.Close() // in case Serve never had it
	}
}
