package peer

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/underlay"
)

var errNotMade = errors.New("its device has yet to be made")

// managedDevice is a tunnel's device, and what has been done to it.
type managedDevice struct {
	// Device is nil while there is none.
	system.Device
	// deferred says that a start will bring the device later.
	deferred bool
	// deleted is set by a worker that finds the device gone.
	deleted atomic.Bool
	// faults holds each setting's failure apart, so that only its own success clears it.
	faults  [deviceSettings]error
	reading bool
	// mtu and isolated are what we have set. The carrier is in queueDrops, whose meaning it decides.
	mtu        int
	isolated   bool
	queueDrops queueDrops
	// down and bridged are what the host last showed. bridged is also set if it only should be in a bridge.
	down, bridged bool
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
	deviceSettings
)

func (d *managedDevice) fault() error { return errors.Join(d.faults[:]...) }

// absence says why there is no device.
func (d *managedDevice) absence() error { return cmp.Or(d.faults[faultOpen], errNotMade) }

func (d *managedDevice) needsRetry() bool {
	return cmp.Or(d.faults[faultOpen], d.faults[faultRead], d.faults[faultRoutes]) != nil
}

func (p *Peer) deviceOptions() device.Options {
	return device.Options{
		WriteFailures: &p.forwarding.socket.WriteFailures,
		OnOffloadFailure: func(kind string, cause error) {
			p.log.Warn("a device offload failed; it is off, and will be tried again", "offload", kind, "cause", cause)
		},
	}
}

// OpenDevice returns a device for the Peer that is configured as far as it can be, with the carrier off.
// It is slow, and changes nothing of the Peer, so any goroutine may call it.
func (p *Peer) OpenDevice(cfg *Config) (system.Device, error) {
	o := p.deviceOptions()
	o.Name = p.name
	o.TAP = cfg.TAP
	o.MAC = cfg.MAC
	o.Offloads = cfg.Offloads
	o.MTU = cfg.DeviceMTU(ethernetMTU)
	opened, err := p.group.System.OpenDevice(o)
	if err != nil {
		return nil, err
	}
	if err := opened.SetAddresses(cfg.Addresses); err != nil {
		opened.Close()
		return nil, err
	}
	return opened, nil
}

// DeferDevice has a new Peer wait for UseDevice, where it would otherwise open a device itself.
func (p *Peer) DeferDevice() { p.device.deferred = true }

// UseDevice takes what OpenDevice has returned for the Config in force.
func (p *Peer) UseDevice(opened system.Device) {
	var dropsSoFar uint64
	if opened.Persistent() {
		dropsSoFar = p.group.System.QueueDrops()[p.name]
	}
	p.setDevice(opened, p.cfg.DeviceMTU(ethernetMTU))
	p.device.queueDrops.follow(dropsSoFar, false)
	p.askToApply()
}

func (p *Peer) setDevice(opened system.Device, mtu int) {
	d := &p.device
	d.Device = opened
	d.deferred = false
	d.deleted.Store(false)
	d.faults = [deviceSettings]error{}
	d.mtu = mtu
	d.isolated = false
	p.group.devices.add(opened.Index())
}

// releaseDevice takes the device out of service, and returns it, or nil, for the caller to close.
func (p *Peer) releaseDevice() system.Device {
	p.keepMembers(nil)
	for _, pr := range p.pairs {
		pr.member = nil
	}
	p.forwarding.useKernel(nil)
	d := &p.device
	released := d.Device
	if released != nil {
		released.StopReading()
		p.group.devices.remove(released.Index())
	}
	d.Device = nil
	d.faults = [deviceSettings]error{}
	d.reading = false
	d.down = false
	d.queueDrops.stop()
	return released
}

// ensureDevice creates the tunnel's device if it is missing.
func (p *Peer) ensureDevice() {
	d := &p.device
	if d.Device != nil && d.deleted.Load() {
		p.log.Warn("the device was deleted; creating it again")
		p.releaseDevice().Close()
	}
	if d.Device != nil || d.deferred {
		return
	}
	opened, err := p.OpenDevice(p.cfg)
	d.faults[faultOpen] = err
	if err == nil {
		p.UseDevice(opened)
	}
}

// readDevice starts to read the device, unless it is read. A failure is tried again.
func (p *Peer) readDevice() {
	d := &p.device
	if d.Device == nil || d.reading {
		return
	}
	d.faults[faultRead] = d.Read(p.forwarding.socket, func() {
		d.deleted.Store(true)
		p.askToApply()
	})
	d.reading = d.faults[faultRead] == nil
}

// reconfigureDevice changes what differs between an earlier Config and the one in force.
func (p *Peer) reconfigureDevice(old *Config) {
	d := &p.device
	cfg := p.cfg
	if d.Device == nil {
		return
	}
	if old.TAP != cfg.TAP {
		p.releaseDevice().Close() // Apply opens the other kind.
		return
	}
	if !slices.Equal(old.Addresses, cfg.Addresses) {
		d.faults[faultAddresses] = d.SetAddresses(cfg.Addresses)
	}
	if old.Bridge != cfg.Bridge {
		d.faults[faultBridge] = d.SetBridge(cfg.Bridge)
	}
	if adopted := p.Snapshot() == nil; adopted || old.Offloads != cfg.Offloads {
		d.faults[faultOffloads] = d.SetOffloads(cfg.Offloads)
	}
}

// maintainDevice puts back what the device has lost, and tries again what has failed.
func (p *Peer) maintainDevice(host *pass) {
	d := &p.device
	cfg := p.cfg
	if d.Device == nil {
		return
	}
	link, found := host.LinkAt(d.Index())
	d.down = found && !link.Up
	d.bridged = cfg.Bridge != "" || cfg.TAP && link.InBridge()
	lacks := func(address netip.Prefix) bool { return !slices.Contains(host.Addresses(d.Index()), address) }
	if slices.ContainsFunc(cfg.Addresses, lacks) || d.faults[faultAddresses] != nil {
		d.faults[faultAddresses] = d.SetAddresses(cfg.Addresses)
	}
	if isOutOfBridge(host, link, cfg.Bridge) || d.faults[faultBridge] != nil {
		d.faults[faultBridge] = d.SetBridge(cfg.Bridge)
	}
	d.faults[faultIsolation] = p.maintainIsolation(link)
	if d.faults[faultOffloads] != nil {
		d.faults[faultOffloads] = d.SetOffloads(cfg.Offloads)
	}
	d.faults[faultRoutes] = p.maintainRoutes(host, link.Table)
}

func isOutOfBridge(host system.View, link underlay.Link, name string) bool {
	if name == "" {
		return false
	}
	bridge, found := host.Link(name)
	return !found || link.Master != bridge.Index
}

// maintainRoutes adds the routes that are missing, and removes those that are no longer wanted.
func (p *Peer) maintainRoutes(host *pass, table int) (err error) {
	var installed map[underlay.LinkRoute]bool
	if len(p.cfg.Routes) > 0 {
		installed, err = host.installedRoutes()
		if err != nil {
			return err
		}
	}
	added, err := p.device.SetRoutes(p.cfg.Routes, table, installed)
	if added {
		p.group.System.RoutesChanged()
	}
	return err
}

// maintainIsolation changes nothing that is right already, since each change is announced, and so brings another call.
func (p *Peer) maintainIsolation(link underlay.Link) error {
	d := &p.device
	want := p.cfg.BridgeIsolated
	inOurBridge := p.cfg.Bridge != "" && d.faults[faultBridge] == nil
	oursToSet := want || d.isolated // The operator may isolate a port too.
	if inOurBridge && oursToSet && link.Isolated != want {
		if err := d.SetIsolated(want); err != nil {
			return err
		}
	}
	d.isolated = want
	return nil
}

// show sets the device's MTU and carrier.
func (d *managedDevice) show(name string, want Condition, readDrops func() QueueDropReading) {
	if d.Device == nil {
		return
	}
	d.faults[faultMTU] = nil
	if d.mtu != want.MTU {
		d.faults[faultMTU] = d.SetMTU(want.MTU)
	}
	if d.faults[faultMTU] == nil {
		d.mtu = want.MTU
	}

	up := want.State == Up
	d.faults[faultCarrier] = nil
	if d.queueDrops.carrier != up {
		d.queueDrops = d.queueDrops.after(name, readDrops())
		d.faults[faultCarrier] = d.SetCarrier(up)
	}
	if d.faults[faultCarrier] == nil {
		d.queueDrops.carrier = up
	}
}
