package tunnel

import (
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/udptund/udptund/internal/core/peer"
	"github.com/udptund/udptund/internal/core/system"
)

// ErrPartial matches the error of a Reload that put its Config in force, except for
// the settings that the error names. The Endpoint keeps trying to apply those.
var ErrPartial = errors.New("the configuration is in force, but part of it could not be applied")

// Reload makes the Endpoint run cfg. Tunnels are matched by name, and what has not changed is not
// disturbed. After an error the Endpoint runs as before, unless the error matches ErrPartial.
func (e *Endpoint) Reload(cfg Config) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	switch {
	case e.closed:
		return errClosed
	case len(e.deferred) > 0:
		return errors.New("the endpoint is still starting")
	}
	defer e.recorder.write(e.record)
	return e.apply(cfg, e.supervisor.commit)
}

// staged holds all that a new Config needs and that could fail. Until it is committed, none of it is in service.
type staged struct {
	cfg    Config
	kernel kernelPath
	// tunnels is in the order of cfg. deferred has those new ones that get their devices later.
	tunnels, deferred []stagedTunnel

	committed      bool
	removedDevices []system.Device
}

type stagedTunnel struct {
	peer *peer.Peer
	cfg  *peer.Config
	// device is set for a new tunnel.
	device    system.Device
	unchanged bool
}

// apply does the slow work itself, so that running tunnels are supervised meanwhile, and has the supervisor commit the result.
func (e *Endpoint) apply(cfg Config, commit func(*staged) error) error {
	if err := cfg.Validate(); err != nil {
		return err
	}
	if len(cfg.Overlays) > 0 && e.inherited == nil {
		e.discarding.Wait() // A predecessor's segmenter must be gone before ours is built.
	}
	s := &staged{cfg: cfg.clone()}
	err := e.stage(s)
	if err == nil {
		e.supervisor.do(func() { err = commit(s) })
	}
	if !s.committed {
		e.unstage(s)
		return err
	}
	if old := e.kernel.Kernel; old != nil && old != s.kernel.Kernel {
		old.Close()
	}
	e.kernel = s.kernel
	e.deferred = s.deferred
	if e.inherited != nil {
		e.overlays.Configure(overlayConfigs(s.cfg.Overlays), e.inherited.Overlays)
		e.inherited.removedDevices = s.removedDevices
	} else {
		e.overlays.Configure(overlayConfigs(s.cfg.Overlays), nil)
		closeDevices(s.removedDevices)
	}
	return err
}

// stage loads the kernel path, and opens the devices of new tunnels.
func (e *Endpoint) stage(s *staged) (err error) {
	s.kernel, err = e.loadKernel(&s.cfg)
	if err != nil {
		return err
	}
	running := map[string]*peer.Peer{}
	e.supervisor.do(func() {
		for _, p := range e.supervisor.tunnels {
			running[p.Name()] = p
		}
	})
	// A predecessor's tunnels are taken over all at once, so that a failure changes nothing.
	inStages := e.inherited != nil && !e.store.HasInherited()
	machine := e.system.MachineID()
	for i := range s.cfg.Tunnels {
		spec := &s.cfg.Tunnels[i]
		t := stagedTunnel{peer: running[spec.Name], cfg: peerConfig(&s.cfg, spec, s.kernel, machine)}
		if t.peer == nil {
			t.peer = e.supervisor.peers.NewPeer(spec.Name)
			if inStages && i >= firstDevices {
				s.deferred = append(s.deferred, t)
			} else if err := t.openDevice(); err != nil {
				return err
			}
		}
		s.tunnels = append(s.tunnels, t)
	}
	return nil
}

// unstage closes what stage has opened.
func (e *Endpoint) unstage(s *staged) {
	switch loaded := s.kernel.Kernel; {
	case loaded == nil || loaded == e.kernel.Kernel:
	case e.inherited != nil:
		e.kernel = s.kernel // It may have adopted links, which a start that fails must leave as they are.
	default:
		loaded.Close()
	}
	closeDevices(devicesOf(s.tunnels))
}

func (t *stagedTunnel) openDevice() (err error) {
	t.device, err = t.peer.OpenDevice(t.cfg)
	if err != nil {
		return fmt.Errorf("tunnel %q: %w", t.peer.Name(), err)
	}
	return nil
}

func devicesOf(tunnels []stagedTunnel) (devices []system.Device) {
	for _, t := range tunnels {
		devices = append(devices, t.device)
	}
	return devices
}

// closeDevices deletes devices side by side, since each waits for the kernel's grace periods. Any may be nil.
func closeDevices(devices []system.Device) {
	var group errgroup.Group
	group.SetLimit(64)
	for _, d := range devices {
		if d != nil {
			group.Go(func() error {
				d.Close()
				return nil
			})
		}
	}
	_ = group.Wait()
}
