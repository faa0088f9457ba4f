package tunnel

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/overlay"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/store"
)

// This file is an Endpoint's life: adopt, apply, take over, serve, leave.
//
// Adopting is a reload from what a predecessor left. Its devices and ports are put in place as if this
// Endpoint had opened them, and the Config then decides which stay. Nothing is read, and no eBPF program
// is replaced, until takeOver. So a start that fails before then has changed nothing.

// A start with nothing to inherit makes this many devices first, and their tunnels run while it makes the rest.
const firstDevices = 32

func start(open func(system.Options) (system.System, error), s *store.Store, cfg Config, log hclog.Logger) (*Endpoint, error) {
	if log == nil {
		log = hclog.NewNullLogger()
	}
	ctx, stop := context.WithCancel(context.Background())
	e := &Endpoint{store: s, log: log, stop: stop}
	err := e.adopt(open, &cfg)
	if err == nil {
		err = e.applyFirst(cfg)
	}
	if err != nil {
		return nil, errors.Join(err, e.abandon())
	}
	e.takeOver()
	e.serve(ctx)
	return e, nil
}

// adopt opens the System, and puts in place what a predecessor has left.
func (e *Endpoint) adopt(open func(system.Options) (system.System, error), cfg *Config) error {
	e.inherited = readInheritance(e.store, e.log)
	hashKey, err := e.keepHashKey()
	if err != nil {
		return err
	}
	e.system, err = open(system.Options{Log: e.log, Store: e.store, HashKey: hashKey})
	if err != nil {
		return err
	}
	e.recorder = newRecorder(e.store, e.log)
	e.supervisor = newSupervisor(e.system, e.store, e.log, e.recorder.noteChange)
	e.overlays = overlay.NewGroup(overlay.Options{
		System: e.system, Log: e.log, Health: &e.supervisor.health, Changed: e.recorder.noteChange, MaxPeers: maxOverlayPeers,
	})
	e.system.Subscribe(func() {
		e.supervisor.noteHostChange()
		e.overlays.HostChanged()
	})
	if err := e.prepareKernel(cfg); err != nil {
		return err
	}
	e.supervisor.adopt(&e.inherited.Record)
	return nil
}

// applyFirst puts every tunnel's forwarding entry in force, but for those that it leaves in e.deferred.
func (e *Endpoint) applyFirst(cfg Config) error {
	// systemd takes a moment to close its copies of what was discarded, which may hold a name or a port.
	const timeout = 3 * time.Second
	const pause = 100 * time.Millisecond
	for began := time.Now(); ; time.Sleep(pause) {
		err := e.apply(cfg, e.supervisor.commitFirst)
		if err == nil || !e.store.Discarded() || time.Since(began) >= timeout {
			return err
		}
	}
}

// abandon ends a start that has failed.
func (e *Endpoint) abandon() error {
	if e.store.Predecessor != nil || e.inherited.file != nil {
		e.store.Leave() // What was adopted stays as it is, for the predecessor or the next attempt.
	} else {
		defer e.store.Flush()
		e.store.Discard(e.store.Inherited("")...)
	}
	if e.system == nil {
		e.hashKeyFile.Close()
		return nil
	}
	return e.Close()
}

// takeOver is the point from which packets are ours.
func (e *Endpoint) takeOver() {
	in := e.inherited
	e.inherited = nil
	if stop := e.store.Predecessor; stop != nil {
		if err := stop(); err != nil {
			e.log.Warn("the previous daemon did not confirm that it has stopped", "cause", err)
		}
	}
	if e.kernel.Kernel != nil {
		if err := e.kernel.TakeOver(); err != nil {
			e.log.Error("the kernel path could not be taken over; restart the daemon with a stop", "error", err)
		}
	}
	e.overlays.TakeOver()
	e.supervisor.pool.TakeOver()
	e.supervisor.peers.Serve()
	if e.store.Predecessor != nil && in.file != nil {
		_ = in.read() // It has counted on since the first reading. That has been warned of, if it failed.
	}
	e.supervisor.resumeCounts(&in.Record)
	e.overlays.ResumeCounts(in.Overlays)
	closeDevices(in.removedDevices)
}

// serve hands the tables to the supervisor's goroutine.
func (e *Endpoint) serve(ctx context.Context) {
	e.supervisor.publish()
	e.recorder.write(e.record)
	e.dropUnclaimed()
	e.supervisor.start(ctx, &e.running)
	e.running.Go(func() { e.recorder.run(ctx, e.record) })
}

// makeDeferredDevices is the rest of a start with many tunnels. It ends early, with no error, if ctx does.
func (e *Endpoint) makeDeferredDevices(ctx context.Context) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	deferred := e.deferred
	e.deferred = nil
	if e.closed || len(deferred) == 0 {
		return nil
	}
	// They all start together, because running tunnels compete with new devices for the kernel's host-wide lock.
	for i := range deferred {
		err := deferred[i].openDevice()
		if err != nil || ctx.Err() != nil {
			closeDevices(devicesOf(deferred))
			return err
		}
	}
	e.supervisor.do(func() { e.supervisor.addDevices(deferred) })
	return nil
}

// Close stops the tunnels, and deletes the devices that the Endpoint created.
func (e *Endpoint) Close() error {
	e.changing.Lock()
	defer e.changing.Unlock()
	if e.closed {
		return nil
	}
	e.closed = true
	e.stop()
	e.running.Wait()
	e.discarding.Wait()
	if e.store.Leaving() && e.inherited == nil {
		e.leave()
	}
	// Closing the kernel path whole is quicker than a tunnel at a time.
	if e.kernel.Kernel != nil {
		e.kernel.Close()
	}
	closeDevices(e.supervisor.close())
	e.overlays.Close()
	e.system.Close()
	e.recorder.close()
	e.hashKeyFile.Close()
	return nil
}

// leave stops probing and reading, so that what arrives waits for the successor, and writes the last record.
func (e *Endpoint) leave() {
	e.supervisor.pool.StopProbing()
	e.overlays.StopProbing()
	e.system.StopReading()
	e.recorder.write(e.record)
	if e.store.Released != nil {
		e.store.Released()
	}
}
