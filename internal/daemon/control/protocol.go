// Package control is the daemon's control socket, and its client.
//
// A connection carries one JSON request and one JSON response. The protocol is
// private to this binary, but for handover.go; scripts use `udptund status --json`.
package control

import (
	"context"
	"time"

	"github.com/udptund/udptund/tunnel"
)

// Daemon is what the socket serves. Its methods are called concurrently.
type Daemon interface {
	Status() Status
	Reload() (Changes, error)
	Probe(ctx context.Context, name string, path int) (tunnel.Diagnosis, error)
	HandOver(*Successor) error
}

// Status is the endpoint's status, and the version of the daemon that runs it.
type Status struct {
	Version string `json:"version"`
	// ConfigError is why the config file was refused, while the previous configuration runs in its place.
	ConfigError string `json:"config_error,omitempty"`
	tunnel.Status
}

// Query narrows a Status.
type Query struct {
	// Name selects one tunnel and its port. Empty selects all.
	Name string `json:"name,omitempty"`
	// Path selects one of its paths, for a probe.
	Path int `json:"path,omitempty"`
	// NoHistory leaves out the largest part of the answer.
	NoHistory bool `json:"no_history,omitempty"`
}

// Changes is what a reload did.
type Changes struct {
	// Added, Changed and Removed name tunnels and overlays.
	Added   []string `json:"added,omitempty"`
	Changed []string `json:"changed,omitempty"`
	Removed []string `json:"removed,omitempty"`
	// Unchanged counts tunnels.
	Unchanged         int `json:"unchanged"`
	UnchangedOverlays int `json:"unchanged_overlays,omitempty"`
	// Settings names the changed keys that belong to no tunnel.
	Settings []string `json:"settings,omitempty"`
}

const (
	commandStatus = "status"
	commandReload = "reload"
	commandProbe  = "probe"
)

type request struct {
	Command string `json:"command"`
	Query
}

type response[T any] struct {
	Error  string `json:"error,omitempty"`
	Result T      `json:"result"`
}

const (
	maxRequestBytes = 4 << 10
	maxClients      = 32
	// transferTimeout bounds the reading of a request, and the writing of a response.
	transferTimeout = 5 * time.Second
	statusTimeout   = 30 * time.Second
	probeTimeout    = 2 * time.Minute
	// reloadTimeout allows for thousands of devices to be removed.
	reloadTimeout = 10 * time.Minute
)
