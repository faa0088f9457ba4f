// Package control is the daemon's control socket, and its client.
//
// A connection carries one JSON request and one JSON response. The protocol is
// private to this binary, but for handover.go; scripts use `udptund status --json`.
package control

import (
	"context"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

// Daemon is what the socket serves. Its methods are called concurrently.
type Daemon interface {
	Status() Status
	Reload() (Changes, error)
	DryRun() (Changes, error)
	Probe(ctx context.Context, name string, path int) (tunnel.Diagnosis, error)
	ProbePeer(ctx context.Context, name string, peer netip.Addr) (tunnel.Diagnosis, error)
	HandOver(*Successor) error
}

// Status is the endpoint's status, and the version of the daemon that runs it.
type Status struct {
	Version string `json:"version"`
	// ConfigError is why the config file was refused, while the previous configuration runs in its place.
	ConfigError string `json:"config_error,omitempty"`
	tunnel.Status
	// PeerTotals counts the peers of each overlay, by its name, if Query.MaxPeers is set. See PeersOf.
	PeerTotals map[string]trouble.Tally `json:"peer_totals,omitempty"`
}

// Query narrows a Status.
type Query struct {
	// Name selects one overlay, or one tunnel and its port. For a status it may be a pattern, and empty selects all.
	Name string `json:"name,omitempty"`
	// Path selects one of its paths, for a probe.
	Path int `json:"path,omitempty"`
	// Peer selects one peer of the overlay, by its remote address.
	Peer netip.Addr `json:"peer,omitzero"`
	// MaxPeers, if set, keeps the answer short: a large overlay lists no healthy peer, and at most this many others.
	MaxPeers int `json:"max_peers,omitempty"`
	// NoHistory leaves out the largest part of the answer.
	NoHistory bool `json:"no_history,omitempty"`
}

// Changes is what a reload did, or would do.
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
	// Interruptions are those of the changes that cost traffic, or may.
	Interruptions []tunnel.Interruption `json:"interruptions,omitempty"`
}

const (
	commandStatus = "status"
	commandReload = "reload"
	commandProbe  = "probe"
	// commandDryRun is no flag of commandReload, since an older daemon would ignore that, and reload.
	commandDryRun = "reload --dry-run"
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
