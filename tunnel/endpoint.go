// Package tunnel runs IP and Ethernet tunnels over UDP over IPv6, with zero UDP checksums
// wherever a path is proven to carry them (RFC 6936).
//
// An Endpoint joins three things. A port is a local address and UDP port, and owns the sockets.
// A path is a port and a peer, and owns the keepalives, the checksum verdict and the path MTU.
// A tunnel is a path and a VNI, and owns one TUN or TAP device.
//
// It needs Linux and CAP_NET_ADMIN, and works in the process's network namespace.
package tunnel

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

var errClosed = errors.New("the endpoint is closed")

// Endpoint runs the tunnels of one Config. Its methods are safe for concurrent use.
type Endpoint struct {
	log     hclog.Logger
	machine string
	hashKey flowlabel.Key
	slots   path.Slots
	limiter *probing.Limiter
	system  system.System
	// store has every descriptor that a successor needs.
	store       *store.Store
	hashKeyFile *store.File

	// wakeup calls the supervisor; hostStale asks it to reconcile.
	wakeup    chan struct{}
	hostStale atomic.Bool
	cancel    context.CancelFunc
	running   sync.WaitGroup

	// reloading is held for the whole of Reload and Close, and mu only while they change state.
	reloading sync.Mutex
	mu        sync.Mutex
	closed    bool
	cfg       Config
	tunnels   []*tunnel
	paths     map[reconcile.PathKey]*peerPath
	ports     map[reconcile.PortKey]*port
	// autoPorts has the automatic source ports of each local address, which is keyed with port 0.
	autoPorts map[reconcile.PortKey][]uint16
	kernel    system.Kernel
	// kernelAbsence says why kernel is nil.
	kernelAbsence error
	// retry is set while a tunnel waits for something whose arrival is not announced.
	retry bool
	// pairsChanged asks the next reconcile to rewire.
	pairsChanged bool
	refusals     refusals
	record       recordKeeper
	// inherited is set from the start until takeOver, even if nothing is.
	inherited *inheritance

	report report
}

// Start creates the devices and runs the tunnels until Close. A tunnel that lacks an address,
// a route or a name waits for it. A nil log discards everything.
func Start(cfg Config, log hclog.Logger) (*Endpoint, error) {
	return StartFrom(new(store.Store), cfg, log)
}

// StartFrom is Start for the udptund daemon, which adopts what its predecessor left in s. Other programs cannot call it.
func StartFrom(s *store.Store, cfg Config, log hclog.Logger) (*Endpoint, error) {
	return startOn(system.Open, s, cfg, log)
}

func startOn(open func(system.Options) (system.System, error), s *store.Store, cfg Config, log hclog.Logger) (*Endpoint, error) {
	if log == nil {
		log = hclog.NewNullLogger()
	}
	e := &Endpoint{
		store: s, log: log, hashKey: flowlabel.NewKey(), slots: path.NewSlots(), limiter: probing.NewLimiter(),
		wakeup: make(chan struct{}, 1),
		paths:  map[reconcile.PathKey]*peerPath{}, ports: map[reconcile.PortKey]*port{}, autoPorts: map[reconcile.PortKey][]uint16{},
	}
	e.inherited = e.readRecord()
	err := e.keepHashKey()
	if err == nil {
		e.system, err = open(system.Options{Log: log, Store: s, HashKey: e.hashKey})
	}
	if err != nil {
		return nil, err
	}
	e.machine = e.system.MachineID()
	e.system.Subscribe(e.hostChanged)
	ctx, cancel := context.WithCancel(context.Background())
	e.cancel = cancel
	if err = e.start(cfg); err != nil {
		if s.Predecessor != nil || e.inherited.file != nil {
			s.Leave() // What was adopted stays as it is, for the predecessor or the next attempt.
		} else {
			defer s.Flush()
			s.Discard(s.Inherited("")...)
		}
		return nil, errors.Join(err, e.Close())
	}
	e.running.Go(func() { e.supervise(ctx) })
	return e, nil
}

func (e *Endpoint) start(cfg Config) error {
	if err := e.prepareKernel(&cfg); err != nil {
		return err
	}
	host := e.system.View()
	e.adoptPorts(host)
	e.adoptDevices()
	// systemd takes a moment to close its copies of what was discarded, which may hold a name or a port.
	const patience, pause = 3 * time.Second, 100 * time.Millisecond
	err := e.load(cfg, true)
	for start := time.Now(); err != nil && e.store.Discarded() && time.Since(start) < patience; err = e.load(cfg, true) {
		time.Sleep(pause)
	}
	if err == nil {
		e.dropUnclaimed()
	}
	return err
}

// Close stops the tunnels, and deletes the devices that the Endpoint created.
func (e *Endpoint) Close() error {
	e.reloading.Lock()
	defer e.reloading.Unlock()
	e.cancel()
	e.running.Wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil
	}
	e.closed = true
	if e.store.Leaving() && e.inherited == nil {
		e.leave()
	}
	// Closing the kernel path whole is quicker than a tunnel at a time.
	if e.kernel != nil {
		e.kernel.Close()
	}
	var gone leftovers
	for _, t := range e.tunnels {
		gone.addDevice(e.releaseDevice(t))
	}
	e.tunnels, e.inherited = nil, nil
	e.rewire(reconcile.Plan{}, nil)
	e.closeIdlePorts()
	e.updateReport()
	gone.close()
	e.system.Close()
	e.record.file.Close()
	e.hashKeyFile.Close()
	return nil
}

func (e *Endpoint) hostChanged() {
	if !e.hostStale.Swap(true) {
		e.wake()
	}
}

// wake calls the supervisor.
func (e *Endpoint) wake() {
	select {
	case e.wakeup <- struct{}{}:
	default:
	}
}
