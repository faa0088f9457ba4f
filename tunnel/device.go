package tunnel

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

// managedDevice is a tunnel's device, and what has been done to it.
type managedDevice struct {
	// Device is nil while there is none.
	system.Device
	// deleted is set by a worker that finds the device gone.
	deleted atomic.Bool
	// faults holds each setting's failure apart, so that only its own success clears it.
	faults  [deviceFaults]error
	reading bool
	carrier bool
	mtu     int
	// isolated says that we have made the device an isolated bridge port.
	isolated   bool
	queueDrops queueDrops
}

// What can fail about a device.
const (
	faultOpen = iota
	faultRead
	faultAddresses
	faultRoutes
	faultBridge
	faultIsolation
	faultOffloads
	faultMTU
	faultCarrier
	deviceFaults
)

func (d *managedDevice) fault() error { return errors.Join(d.faults[:]...) }

// note records how a change to the device went, and reports whether it worked.
func (t *tunnel) note(fault int, err error) bool {
	if was := t.device.faults[fault]; err != nil && (was == nil || err.Error() != was.Error()) {
		t.log.Warn("the device is not as configured", "cause", err)
	}
	t.device.faults[fault] = err
	return err == nil
}

// ethernetMTU is assumed of a path until its first link is known.
const ethernetMTU = 1500

func deviceMTU(spec *Spec, pathMTU int) int {
	tap := spec.Mode == ModeTAP
	switch fits := pathMTU - encap.Overhead(tap, len(spec.Keys) > 0, spec.CRCAll || tap && spec.Peer == PeerUdptund); {
	case spec.MTU != 0:
		return spec.MTU
	case spec.Bridge != "":
		return max(fits, ethernetMTU) // what the bridge's other ports are likely to pass
	default:
		return max(fits, packet.MinMTU)
	}
}

// wantedMTU is the smaller of what our path and the peer's allow, because OSPF, for one, needs the two ends to agree.
func (t *tunnel) wantedMTU(p *pair, state *path.State) int {
	if t.placement.Bridged {
		// A bridge silently drops what a port's MTU refuses. The tunnel can say why, or fragment.
		return deviceMTU(&t.spec, p.linkMTU())
	}
	mtu, peer := deviceMTU(&t.spec, state.MTU), t.spec
	if peer.CRCAll = state.PeerMTU.CRCAll; state.PeerMTU.Path != 0 {
		mtu = min(mtu, deviceMTU(&peer, state.PeerMTU.Path))
	}
	return mtu
}

func (e *Endpoint) deviceOptions(t *tunnel) device.Options {
	return device.Options{
		WriteFailures: &t.forwarding.socket.WriteFailures,
		OnOffloadFailure: func(kind string, cause error) {
			t.log.Warn("a device offload failed; it is off, and will be tried again", "offload", kind, "cause", cause)
		},
	}
}

// openDevice returns a device that is configured as far as it can be, with the carrier off.
func (e *Endpoint) openDevice(t *tunnel, spec *Spec, offloads bool) (system.Device, error) {
	o := e.deviceOptions(t)
	o.Name, o.TAP, o.Offloads, o.MTU, o.MAC = spec.Name, spec.Mode == ModeTAP, offloads, deviceMTU(spec, ethernetMTU), stableMAC(e.machine, spec)
	dev, err := e.system.OpenDevice(o)
	if err != nil {
		return nil, err
	}
	if err := dev.SetAddresses(spec.Addresses); err != nil {
		dev.Close()
		return nil, err
	}
	return dev, nil
}

// stableMAC differs between the two ends, which have different remotes, and survives a restart.
func stableMAC(machine string, spec *Spec) net.HardwareAddr {
	const local, group = 0x02, 0x01
	sum := sha256.Sum256(fmt.Appendf(nil, "udptund MAC %q %q %q %v %d %v",
		machine, spec.Name, spec.remotes()[0], spec.Local, spec.VNI, spec.Addresses))
	sum[0] = sum[0]&^group | local
	return sum[:6]
}

func (e *Endpoint) useDevice(t *tunnel, dev system.Device) {
	d := &t.device
	d.Device, d.faults, d.carrier, d.mtu = dev, [deviceFaults]error{}, false, deviceMTU(&t.spec, ethernetMTU)
	d.deleted.Store(false)
	d.isolated = false
	var inherited uint64
	if dev.Persistent() {
		inherited = e.readQueueDrops().byName[t.spec.Name]
	}
	d.queueDrops.follow(t.spec.Name, inherited, false)
}

// serveDevices starts to read the devices that are not read yet. A failure is tried again.
func (e *Endpoint) serveDevices() {
	for _, t := range e.tunnels {
		if d := &t.device; d.Device != nil && !d.reading {
			d.reading = t.note(faultRead, d.Read(t.forwarding.socket, func() {
				d.deleted.Store(true)
				e.hostChanged()
			}))
			e.retry = e.retry || !d.reading
		}
	}
}

// releaseDevice takes the device out of service, and returns it for the caller to close.
func (e *Endpoint) releaseDevice(t *tunnel) system.Device {
	dev := t.device.Device
	t.forwarding.bind(nil, false, nil)
	t.forwarding.useKernel(nil)
	if dev != nil {
		dev.StopReading()
	}
	t.device.queueDrops.follow("", 0, false)
	t.device.Device, t.device.faults, t.device.reading = nil, [deviceFaults]error{}, false
	return dev
}

// ensureDevice creates the tunnel's device if it is missing, and reports whether the device has changed.
func (e *Endpoint) ensureDevice(t *tunnel) (changed bool) {
	if changed = t.device.Device != nil && t.device.deleted.Load(); changed {
		t.log.Warn("the device was deleted; creating it again")
		e.releaseDevice(t).Close()
	}
	if t.device.Device != nil {
		return false
	}
	dev, err := e.openDevice(t, &t.spec, !e.cfg.DisableOffloads)
	if t.device.faults[faultOpen] = err; err == nil {
		e.useDevice(t, dev)
	}
	return changed || err == nil
}

// maintainDevice puts back what the device has lost, and tries again what has failed.
func (e *Endpoint) maintainDevice(t *tunnel, at reconcile.Placement) {
	d := &t.device
	if d.Device == nil {
		return
	}
	if at.LacksAddress || d.faults[faultAddresses] != nil {
		t.note(faultAddresses, d.SetAddresses(t.spec.Addresses))
	}
	if at.OutOfBridge || d.faults[faultBridge] != nil {
		t.note(faultBridge, d.SetBridge(t.spec.Bridge))
	}
	t.maintainIsolation(at.Link)
	if d.faults[faultOffloads] != nil {
		t.note(faultOffloads, d.SetOffloads(!e.cfg.DisableOffloads))
	}
}

// maintainRoutes adds the routes that are missing, and removes those that are no longer wanted.
func (e *Endpoint) maintainRoutes() {
	readInstalled := sync.OnceValues(e.system.InstalledRoutes)
	for _, t := range e.tunnels {
		var installed map[underlay.LinkRoute]bool
		var err error
		if len(t.spec.Routes) > 0 {
			installed, err = readInstalled()
		}
		if err == nil && t.device.Device != nil {
			var added bool
			if added, err = t.device.SetRoutes(t.spec.Routes, t.placement.Link.Table, installed); added {
				e.system.RoutesChanged()
			}
		}
		e.retry = !t.note(faultRoutes, err) || e.retry
	}
}

// maintainIsolation changes nothing that is right already, since each change is announced, and so brings another call.
func (t *tunnel) maintainIsolation(link underlay.Link) {
	d, want := &t.device, t.spec.BridgeIsolated
	if t.spec.Bridge == "" || d.faults[faultBridge] != nil || link.Isolated == want || !want && !d.isolated {
		d.faults[faultIsolation], d.isolated = nil, want
	} else if t.note(faultIsolation, d.SetIsolated(want)) {
		d.isolated = want
	}
}

// applyCondition sets the device's MTU and carrier.
func (t *tunnel) applyCondition(want Condition, readDrops func() queueDropReading) {
	d := &t.device
	if d.Device == nil {
		return
	}
	if d.mtu == want.MTU {
		d.faults[faultMTU] = nil
	} else if t.note(faultMTU, d.SetMTU(want.MTU)) {
		d.mtu = want.MTU
	}
	if up := want.State == stateUp; d.carrier == up {
		d.faults[faultCarrier] = nil
	} else if d.queueDrops.update(readDrops()); t.note(faultCarrier, d.SetCarrier(up)) {
		d.carrier = up
		d.queueDrops.setCarrier(up)
	}
}
