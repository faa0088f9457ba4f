package fake

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/underlay"
)

// Device is a tunnel's device, as the host's programs see it.
type Device struct {
	host  *Host
	name  string
	index int

	state      DeviceState
	down       bool
	addresses  []netip.Prefix
	queueDrops uint64
	// socket and deleted are those of the daemon that reads it, and kernel its share of the kernel path.
	socket  *socket.Tunnel
	deleted func()
	kernel  *kernelTunnel
}

// DeviceState is what a Device shows, and what has happened to it.
type DeviceState struct {
	MTU     int
	Carrier bool
	// CarrierLosses counts the times that the carrier went off.
	CarrierLosses int
	// Received counts the data packets that have come out of it.
	Received int
	// KernelWrites counts the times that the kernel path was given its entries.
	KernelWrites int
}

// Device returns the named device, or nil.
func (h *Host) Device(name string) *Device {
	defer h.lock()()
	return h.devices[name]
}

// State returns the device's present state.
func (d *Device) State() DeviceState {
	defer d.host.lock()()
	return d.state
}

// SetDown sets the device down, or up again, as an operator would.
func (d *Device) SetDown(down bool) { d.host.change(func() { d.down = down }) }

// Overflow drops packets at the device's queue.
func (d *Device) Overflow(packets uint64) {
	defer d.host.lock()()
	d.queueDrops += packets
}

// Socket returns the device's tunnel on the socket path, once it is read.
func (d *Device) Socket() *socket.Tunnel {
	defer d.host.lock()()
	return d.socket
}

// Delete deletes the device behind its daemon's back.
func (d *Device) Delete() {
	var deleted func()
	d.host.change(func() {
		deleted = d.deleted
		d.remove()
	})
	deleted()
}

func (d *Device) remove() {
	if d.host.devices[d.name] == d {
		delete(d.host.devices, d.name)
		delete(d.host.byIndex, d.index)
	}
}

func (d *Device) describe() underlay.Link {
	return underlay.Link{Index: d.index, Name: d.name, Kind: "tun", MTU: d.state.MTU, Up: !d.down, Carrier: d.state.Carrier}
}

func (s hostSystem) OpenDevice(o device.Options) (system.Device, error) {
	if err := s.attempt(OpenDevice); err != nil {
		return nil, err
	}
	if s.Device(o.Name) != nil {
		return nil, fmt.Errorf("device %s: another program is using it", o.Name)
	}
	d := &Device{host: s.Host, name: o.Name, state: DeviceState{MTU: o.MTU}}
	defer s.lock()()
	s.lastIndex++
	d.index = s.lastIndex
	s.devices[d.name] = d
	s.byIndex[d.index] = d
	return openDevice{d}, nil
}

// openDevice is a Device as its daemon sees it.
type openDevice struct{ *Device }

func (d openDevice) Read(t *socket.Tunnel, deleted func()) error {
	if err := d.host.attempt(ReadDevice); err != nil {
		return err
	}
	defer d.host.lock()()
	d.socket = t
	d.deleted = deleted
	return nil
}

func (d openDevice) SetAddresses(addresses []netip.Prefix) error {
	if err := d.host.attempt(SetAddresses); err != nil {
		return err
	}
	defer d.host.lock()()
	d.addresses = addresses
	return nil
}

func (d openDevice) Addresses() []netip.Prefix {
	defer d.host.lock()()
	return d.addresses
}

func (d openDevice) SetMTU(mtu int) error {
	defer d.host.lock()()
	d.state.MTU = mtu
	return nil
}

func (d openDevice) SetCarrier(on bool) error {
	defer d.host.lock()()
	if d.state.Carrier && !on {
		d.state.CarrierLosses++
	}
	d.state.Carrier = on
	return nil
}

func (d openDevice) Close() {
	defer d.host.lock()()
	d.remove()
}

func (openDevice) SetRoutes([]netip.Prefix, int, map[underlay.LinkRoute]bool) (bool, error) {
	return false, nil
}

func (d openDevice) Index() int           { return d.index }
func (d openDevice) Descriptor() string   { return d.name }
func (openDevice) Socket() *device.Device { return nil }
func (openDevice) StopReading()           {}
func (openDevice) MAC() net.HardwareAddr  { return nil }
func (openDevice) Persistent() bool       { return false }
func (openDevice) SetBridge(string) error { return nil }
func (openDevice) SetIsolated(bool) error { return nil }
func (openDevice) SetOffloads(bool) error { return nil }
