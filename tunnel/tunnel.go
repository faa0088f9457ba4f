package tunnel

import (
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/underlay"
)

// tunnel is one configured device. It lasts while its name stays in the Config.
type tunnel struct {
	tunnelTotals
	log hclog.Logger
	// circuit is nil while the tunnel has no device or no path.
	circuit atomic.Pointer[circuit]
	kernel  kernelShare
	// deviceGone is set by a worker that finds the device deleted.
	deviceGone atomic.Bool

	// The meter's last readings. Two paths may read a tunnel while it moves between them.
	meteredPackets, meteredBytes, meteredKernelRx atomic.Uint64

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
	bridged       bool
	writeFailures uint64
	queueDrops    queueDrops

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
	// looping is set while the route to the peer leads round through our own devices.
	looping atomic.Bool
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
