package tunnel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/reconcile"
)

// ErrPartial matches the error of a Reload that put its Config in force, except for
// the settings that the error names. The Endpoint keeps trying to apply those.
var ErrPartial = errors.New("the configuration is in force, but part of it could not be applied")

// Reload makes the Endpoint run cfg. Tunnels are matched by name, and what has not changed is not
// disturbed. After an error the Endpoint runs as before, unless the error matches ErrPartial.
func (e *Endpoint) Reload(cfg Config) error { return e.load(cfg, false) }

// staged holds all that a new Config needs and that could fail. Until commit, none of it is in service.
type staged struct {
	cfg           Config
	tunnels       []stagedTunnel
	kernel        system.Kernel
	kernelAbsence error
}

type stagedTunnel struct {
	spec   *Spec
	tunnel *tunnel
	// pairs and givenUp are as pairsFor returns them.
	pairs, givenUp []*pair
	// device is set for a new tunnel.
	device system.Device
}

func (e *Endpoint) load(cfg Config, starting bool) error {
	if err := cfg.Validate(); err != nil {
		return err
	}
	e.reloading.Lock()
	defer e.reloading.Unlock()
	if e.closed {
		return errClosed
	}
	p := &staged{cfg: cfg.clone()}
	var gone leftovers
	defer gone.close()
	err := e.prepare(p)
	if err == nil {
		err = e.commit(p, starting, &gone)
	}
	if err != nil && !errors.Is(err, ErrPartial) {
		for _, entry := range p.tunnels {
			gone.addDevice(entry.device)
		}
		if e.kernel == nil && e.inherited != nil {
			e.kernel = p.kernel // It may have adopted links, which a start that fails must leave as they are.
		} else if p.kernel != e.kernel {
			gone.kernel = p.kernel
		}
	}
	return err
}

// prepare does the slow work without mu, so that running tunnels are supervised meanwhile.
// It reads only what load alone writes.
func (e *Endpoint) prepare(p *staged) (err error) {
	if p.kernel, p.kernelAbsence, err = e.loadKernel(&p.cfg); err != nil {
		return err
	}
	running := map[string]*tunnel{}
	for _, t := range e.tunnels {
		running[t.spec.Name] = t
	}
	for i := range p.cfg.Tunnels {
		spec := &p.cfg.Tunnels[i]
		entry := stagedTunnel{spec: spec, tunnel: running[spec.Name]}
		if entry.tunnel == nil {
			entry.tunnel = e.newTunnel(spec.Name)
			if entry.device, err = e.openDevice(entry.tunnel, spec, !p.cfg.DisableOffloads); err != nil {
				return fmt.Errorf("tunnel %q: %w", spec.Name, err)
			}
		}
		p.tunnels = append(p.tunnels, entry)
	}
	return nil
}

func (e *Endpoint) commit(p *staged, starting bool, gone *leftovers) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	host := e.system.View()
	e.stagePairs(p.tunnels)
	if err := e.claim(host, p.tunnels, starting); err != nil {
		e.closeIdlePorts()
		return err
	}

	// There is no way back from here.
	if e.kernel != p.kernel {
		gone.kernel = e.kernel
	}
	e.kernel, e.kernelAbsence = p.kernel, p.kernelAbsence
	offloadsChanged := starting || e.cfg.DisableOffloads != p.cfg.DisableOffloads
	e.cfg = p.cfg
	tunnels, kept := make([]*tunnel, 0, len(p.tunnels)), map[*tunnel]bool{}
	for _, entry := range p.tunnels {
		e.reconfigure(entry, offloadsChanged)
		tunnels, kept[entry.tunnel] = append(tunnels, entry.tunnel), true
	}
	for _, t := range e.tunnels {
		if !kept[t] {
			t.log.Info("removed")
			gone.addDevice(e.releaseDevice(t))
		}
	}
	e.tunnels = tunnels
	e.reconcile(host, true)
	e.clearVNIWarnings()
	e.updateConditions()
	e.writeRecord()
	e.wake()
	if starting {
		return nil // At boot a bridge, say, may simply be late.
	}
	return e.unapplied()
}

// stagePairs finds each tunnel's pairs. Those with one host name share its lookups.
func (e *Endpoint) stagePairs(staged []stagedTunnel) {
	names := map[string]*underlay.Name{}
	for _, t := range e.tunnels {
		for _, p := range t.pairs {
			names[p.remote] = p.name
		}
	}
	for i := range staged {
		entry := &staged[i]
		entry.pairs, entry.givenUp = entry.tunnel.pairsFor(entry.spec, func(remote string) *underlay.Name {
			if names[remote] == nil {
				names[remote] = e.nameOf(remote)
			}
			return names[remote]
		})
	}
}

// nameOf returns nil unless remote is a host name.
func (e *Endpoint) nameOf(remote string) *underlay.Name {
	if _, err := netip.ParseAddr(remote); err == nil || remote == "" {
		return nil
	}
	return underlay.NewName(remote, e.hostChanged)
}

// claim binds the ports of the new settings, and checks what else could keep them from working.
// What a running tunnel already waits for does not hold up the others.
func (e *Endpoint) claim(host system.View, staged []stagedTunnel, starting bool) error {
	var members []member
	for _, entry := range staged {
		for _, p := range entry.pairs {
			members = append(members, member{entry.tunnel, entry.spec, p})
		}
	}
	// A tunnel that has to wait for an echo source needs its port too.
	plan := e.planAndBind(host, members, func(_ *tunnel, d *reconcile.Tunnel) { d.ProbeAddress = netip.Addr{} })
	for i, m := range members {
		spec, t, err := m.spec, m.tunnel, plan.Tunnels[i].Refused
		waitedAlready := m.pair.placement.Waiting != "" && spec.Port == t.spec.Port && spec.SourcePorts == t.spec.SourcePorts
		switch {
		case !starting && spec.Bridge != "" && spec.Bridge != t.spec.Bridge && !host.IsBridge(spec.Bridge):
			err = fmt.Errorf("there is no bridge %s; create it first", spec.Bridge)
		case t.device.Device != nil && spec.Mode != t.spec.Mode && t.device.Persistent():
			err = errors.New("the mode of a persistent device cannot change; use another name")
		case waitedAlready || errors.Is(err, unix.EADDRNOTAVAIL):
			err = nil
		}
		if err != nil {
			return fmt.Errorf("tunnel %q: %w", spec.Name, err)
		}
	}
	return nil
}

func (e *Endpoint) reconfigure(entry stagedTunnel, offloadsChanged bool) {
	t, old := entry.tunnel, entry.tunnel.spec
	t.spec = *entry.spec
	t.setPairs(entry.pairs, entry.givenUp)
	switch {
	case entry.device != nil:
		e.useDevice(t, entry.device)
	case t.device.Device == nil:
	case old.Mode != t.spec.Mode:
		e.releaseDevice(t).Close() // reconcile opens the other kind
	default:
		if !slices.Equal(old.Addresses, t.spec.Addresses) {
			t.note(faultAddresses, t.device.SetAddresses(t.spec.Addresses))
		}
		if old.Bridge != t.spec.Bridge {
			t.note(faultBridge, t.device.SetBridge(t.spec.Bridge))
		}
		if offloadsChanged {
			t.note(faultOffloads, t.device.SetOffloads(!e.cfg.DisableOffloads))
		}
	}
}

// unapplied names the devices and ports that are not as configured, if there are any.
func (e *Endpoint) unapplied() error {
	var faults []error
	for _, t := range e.tunnels {
		if err := errors.Join(t.device.fault(), t.refused(), e.portFault(t)); err != nil {
			faults = append(faults, fmt.Errorf("tunnel %q: %w", t.spec.Name, err))
		}
	}
	if len(faults) == 0 {
		return nil
	}
	return fmt.Errorf("%w:\n%w", ErrPartial, errors.Join(faults...))
}

// leftovers are out of service, and slow to close.
type leftovers struct {
	devices []system.Device
	kernel  system.Kernel
}

func (l *leftovers) addDevice(d system.Device) {
	if d != nil {
		l.devices = append(l.devices, d)
	}
}

// close deletes devices side by side, since each waits for the kernel's grace periods.
func (l *leftovers) close() {
	if l.kernel != nil {
		l.kernel.Close()
	}
	var group errgroup.Group
	group.SetLimit(64)
	for _, d := range l.devices {
		group.Go(func() error { d.Close(); return nil })
	}
	_ = group.Wait()
}
