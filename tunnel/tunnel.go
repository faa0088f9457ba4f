package tunnel

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/underlay"
)

// ethernetMTU is assumed of a path until its first link is known.
const ethernetMTU = 1500

// tunnel is one configured device. It lasts while its name stays in the Config.
type tunnel struct {
	tunnelTotals
	log hclog.Logger
	// circuit is nil while the tunnel has no device or no path.
	circuit atomic.Pointer[circuit]
	kernel  kernelShare
	// deviceGone is set by a worker that finds the device deleted.
	deviceGone atomic.Bool

	// meteredPackets and meteredBytes belong to the traffic meter.
	meteredPackets, meteredBytes uint64

	// The rest is guarded by Endpoint.mu.
	spec Spec
	name *underlay.Name
	spot spot
	// clash says which other tunnel keeps this one off its path.
	clash string

	device *device.Device
	// deviceErr is why there is no device, or why it is not as configured.
	deviceErr     error
	carrier       bool
	mtu           int
	writeFailures uint64

	condition Condition
	cause     string
	since     time.Time
	history   []Change
}

// tunnelTotals is what workers write about a tunnel.
type tunnelTotals struct {
	lanes        []tunnelCounts
	drops        dropCounts
	warnings     warnings
	tooBigBucket limit.Bucket
}

func (e *Endpoint) newTunnel(name string) *tunnel {
	t := &tunnel{log: e.log.With("tunnel", name)}
	t.lanes = make([]tunnelCounts, e.workers.count())
	t.warnings.log = t.log
	return t
}

// fastpathDrops counts the packets that the kernel path lost.
type fastpathDrops struct{ tx, rx uint64 }

func (t *tunnel) counters() (Counters, fastpathDrops) {
	k := t.kernel.counters()
	c := Counters{
		TxPackets: k.TxPackets, TxBytes: k.TxBytes, RxPackets: k.RxPackets, RxBytes: k.RxBytes,
		KernelTxPackets: k.TxPackets, KernelRxPackets: k.RxPackets,
	}
	for i := range t.lanes {
		lane := &t.lanes[i]
		c.TxPackets += lane.txPackets.Load()
		c.TxBytes += lane.txBytes.Load()
		c.RxPackets += lane.rxPackets.Load()
		c.RxBytes += lane.rxBytes.Load()
		c.TxFragmented += lane.fragmented.Load()
		c.RxUnprotected += lane.unprotected.Load()
	}
	return c, fastpathDrops{k.TxDropped, k.RxDropped}
}

func deviceMTU(spec *Spec, pathMTU int) int {
	switch fits := pathMTU - overhead(spec); {
	case spec.MTU != 0:
		return spec.MTU
	case spec.Bridge != "":
		// A bridge silently drops what a port's MTU refuses. The tunnel can say why, or fragment.
		return max(fits, ethernetMTU)
	default:
		return max(fits, packet.MinMTU)
	}
}

// openDevice returns a device that is configured as far as it can be, with the carrier off.
func (e *Endpoint) openDevice(spec *Spec, offloads bool) (*device.Device, error) {
	dev, err := device.Open(device.Options{
		Name: spec.Name, TAP: spec.Mode == ModeTAP, Queues: e.workers.count(), Offloads: offloads,
		MTU: deviceMTU(spec, ethernetMTU), MAC: stableMAC(e.machine, spec),
	})
	if err != nil {
		return nil, err
	}
	if err := dev.SetAddresses(spec.Addresses); err != nil {
		dev.Close()
		return nil, err
	}
	return dev, nil
}

func machineIdentity() string {
	id, _ := os.ReadFile("/etc/machine-id") // absent in many containers, where the tunnel's settings must do
	return string(id)
}

// stableMAC differs between the two ends, which have different remotes, and survives a restart.
func stableMAC(machine string, spec *Spec) net.HardwareAddr {
	const local, group = 0x02, 0x01
	sum := sha256.Sum256(fmt.Appendf(nil, "udptund MAC %q %q %q %v %d %v",
		machine, spec.Name, spec.Remote, spec.Local, spec.VNI, spec.Addresses))
	sum[0] = sum[0]&^group | local
	return sum[:6]
}

func (e *Endpoint) adoptDevice(t *tunnel, dev *device.Device) {
	t.device, t.carrier, t.mtu = dev, false, 0
	t.deviceGone.Store(false)
	t.deviceErr = e.workers.readDevice(t, dev, e.hostChanged)
}

// releaseDevice takes the device out of service, and returns it for the caller to close.
func (e *Endpoint) releaseDevice(t *tunnel) *device.Device {
	dev := t.device
	t.circuit.Store(nil)
	t.steerKernel()
	if dev != nil {
		e.workers.forgetDevice(dev)
		t.writeFailures += dev.WriteFailures()
	}
	t.device = nil
	return dev
}

// tendDevice puts back whatever the tunnel's device has lost: itself, an address or its bridge.
func (e *Endpoint) tendDevice(t *tunnel, host *underlay.Host) {
	if t.device != nil && t.deviceGone.Load() {
		t.log.Warn("the device was deleted; creating it again")
		e.releaseDevice(t).Close()
	}
	if t.device == nil {
		dev, err := e.openDevice(&t.spec, !e.cfg.DisableOffloads)
		if err != nil {
			t.deviceErr = err
			return
		}
		e.adoptDevice(t, dev)
	}
	var err error
	for _, want := range t.spec.Addresses {
		if !slices.Contains(host.Addresses(t.device.Index()), want) {
			err = t.device.SetAddresses(t.spec.Addresses)
			break
		}
	}
	if t.spec.Bridge != "" {
		err = errors.Join(err, t.device.SetBridge(t.spec.Bridge))
	}
	t.noteDeviceError(err)
}

func (t *tunnel) noteDeviceError(err error) {
	if err != nil && (t.deviceErr == nil || err.Error() != t.deviceErr.Error()) {
		t.log.Warn("the device is not as configured", "cause", err)
	}
	t.deviceErr = err
}
