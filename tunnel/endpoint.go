// Package tunnel runs IP and Ethernet tunnels over UDP over IPv6, with zero UDP checksums
// wherever a path is proven to carry them (RFC 6936).
//
// An Endpoint joins three things. A port is a local address and UDP port, and owns the sockets.
// A path is a port and a peer, and owns the keepalives, the checksum verdict and the path MTU.
// A tunnel is a VNI on one or more paths, and owns one TUN or TAP device.
//
// It needs Linux and CAP_NET_ADMIN, and works in the process's network namespace.
package tunnel

import (
	"context"
	"errors"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/overlay"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/store"
)

var errClosed = errors.New("the endpoint is closed")

// Endpoint runs the tunnels of one Config. Its methods are safe for concurrent use.
type Endpoint struct {
	log    hclog.Logger
	system system.System
	// store has every descriptor that a successor needs.
	store       *store.Store
	hashKeyFile *store.File
	supervisor  *supervisor
	overlays    *overlay.Group
	recorder    *recorder
	stop        context.CancelFunc
	running     sync.WaitGroup
	// discarding lets go of what was inherited and is not wanted.
	discarding sync.WaitGroup

	// changing is held for the whole of a start, a Reload or Close, and guards the rest. Nothing else waits for it.
	changing sync.Mutex
	closed   bool
	kernel   kernelPath
	// inherited is set from the start until takeOver, even if nothing is.
	inherited *inheritance
	// deferred has the tunnels whose devices the start has yet to make.
	deferred []stagedTunnel
}

// Start creates the devices and runs the tunnels until Close. A tunnel that lacks an address,
// a route or a name waits for it. A nil log discards everything.
func Start(cfg Config, log hclog.Logger) (*Endpoint, error) {
	return StartFrom(new(store.Store), cfg, log)
}

// StartFrom is Start for the udptund daemon, which adopts what its predecessor left in s. Other programs cannot call it.
func StartFrom(s *store.Store, cfg Config, log hclog.Logger) (*Endpoint, error) {
	e, finish, err := StartInStages(s, cfg, log)
	if err != nil {
		return nil, err
	}
	if err := finish(context.Background()); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

// StartInStages is StartFrom, but returns once the first few tunnels run. The others are
// waiting until finish has made their devices. If that fails, Close the Endpoint.
func StartInStages(s *store.Store, cfg Config, log hclog.Logger) (e *Endpoint, finish func(context.Context) error, err error) {
	e, err = start(system.Open, s, cfg, log)
	if err != nil {
		return nil, nil, err
	}
	return e, e.makeDeferredDevices, nil
}
