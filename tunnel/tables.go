package tunnel

import (
	"errors"
	"fmt"

	"github.com/udptund/udptund/internal/core/peer"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/wire/record"
)

// These change which tunnels the supervisor has. They are for the goroutine that owns the tables.

// adopt puts a predecessor's ports and devices in place.
func (v *supervisor) adopt(r *record.Record) {
	v.pool.Adopt(v.system.View(), r)
	v.tunnels = v.peers.Adopt(r.Tunnels)
}

// resumeCounts has the counters go on from a predecessor's.
func (v *supervisor) resumeCounts(r *record.Record) {
	saved := map[string]record.Tunnel{}
	for _, t := range r.Tunnels {
		saved[t.Name] = t
	}
	for _, p := range v.tunnels {
		p.ResumeCounts(saved[p.Name()])
	}
	v.pool.ResumeCounts(r)
}

// commitFirst puts the first Config in force, but reads nothing yet.
func (v *supervisor) commitFirst(s *staged) error {
	if err := v.check(s, true); err != nil {
		return err
	}
	v.pool.SetStarting(len(s.deferred) > 0)
	v.replaceTunnels(s)
	return nil
}

// commit puts a later Config in force.
func (v *supervisor) commit(s *staged) error {
	if err := v.check(s, false); err != nil {
		return err
	}
	v.replaceTunnels(s)
	v.peers.Serve()
	v.publish()
	return v.unapplied()
}

// check is the last step that can refuse a Config.
func (v *supervisor) check(s *staged, starting bool) error {
	host := v.system.View()
	for i := range s.tunnels {
		t := &s.tunnels[i]
		t.unchanged = !starting && t.peer.Has(t.cfg)
		if t.unchanged {
			continue
		}
		if err := t.peer.Check(host, t.cfg, starting); err != nil {
			v.pool.Abandon()
			return fmt.Errorf("tunnel %q: %w", t.peer.Name(), err)
		}
	}
	return nil
}

// replaceTunnels visits only those that are new, changed or gone.
func (v *supervisor) replaceTunnels(s *staged) {
	s.committed = true
	v.pool.SetOffloads(!s.cfg.DisableOffloads)
	v.pool.SetTunnelCount(len(s.tunnels))
	tunnels := make([]*peer.Peer, len(s.tunnels))
	kept := make(map[*peer.Peer]bool, len(s.tunnels))
	for i, t := range s.tunnels {
		tunnels[i] = t.peer
		kept[t.peer] = true
		t.peer.SetRank(i)
		if !t.unchanged {
			t.peer.Configure(t.cfg)
		}
		if t.device != nil {
			t.peer.UseDevice(t.device)
		}
	}
	for _, t := range s.deferred {
		t.peer.DeferDevice()
	}
	for _, p := range v.tunnels {
		if !kept[p] {
			v.log.Info("removed", "tunnel", p.Name())
			s.removedDevices = append(s.removedDevices, p.Close())
		}
	}
	v.tunnels = tunnels
	v.peers.Apply()
}

// addDevices starts the tunnels that commitFirst left waiting.
func (v *supervisor) addDevices(deferred []stagedTunnel) {
	for _, t := range deferred {
		t.peer.UseDevice(t.device)
	}
	v.peers.Apply()
	v.peers.Serve()
	v.peers.Assess()
	v.pool.SetStarting(false)
}

// publish lets status and the record see the present tunnels.
func (v *supervisor) publish() {
	v.peers.Assess()
	v.published.Store(new(v.tunnels))
}

// unapplied names the devices and ports that are not as configured, if there are any.
func (v *supervisor) unapplied() error {
	var faults []error
	for _, p := range v.tunnels {
		if err := p.Unapplied(); err != nil {
			faults = append(faults, fmt.Errorf("tunnel %q: %w", p.Name(), err))
		}
	}
	if len(faults) == 0 {
		return nil
	}
	return fmt.Errorf("%w:\n%w", ErrPartial, errors.Join(faults...))
}

// close closes every tunnel, path and port. It returns the devices for the caller to close.
func (v *supervisor) close() (devices []system.Device) {
	v.health.Stop()
	for _, p := range v.tunnels {
		devices = append(devices, p.Close())
	}
	v.tunnels = nil
	v.pool.Close()
	v.publish()
	return devices
}
