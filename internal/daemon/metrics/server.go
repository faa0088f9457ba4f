package metrics

import (
	"errors"
	"fmt"
	"net"
	"net/http"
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

// Server serves /metrics.
type Server struct {
	listener net.Listener
	http     http.Server
}

// Listen binds the address. Nothing is answered until Start.
func Listen(address string) (*Server, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics_listen = %q: %w; choose a free port on an address of this host", address, err)
	}
	return &Server{
		listener: netutil.LimitListener(listener, maxConnections),
		http:     http.Server{ReadTimeout: readTimeout, WriteTimeout: writeTimeout, MaxHeaderBytes: maxHeaderBytes},
	}, nil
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
	go func() {
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("metrics are no longer served", "error", err)
		}
	}()
}

// Close frees the port and drops every connection.
func (s *Server) Close() {
	s.http.Close()
	s.listener.Close() // in case Serve never had it
}
