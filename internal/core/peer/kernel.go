package peer

import (
	"errors"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/path/stepdown"
)

var errSteppedDown = errors.New("data sent on the kernel path was lost")

// kernelShare is a tunnel's share of the kernel path.
type kernelShare struct {
	// handle is nil while it has none.
	handle system.KernelTunnel
	// kernel and device are what handle was made from, and err why that failed.
	kernel system.Kernel
	device int
	err    error
	// retired holds the counts of earlier handles.
	retired datapath.Counters
}

// useKernel gives the tunnel a handle on k, or with nil none. It does the slow work without the lock.
// A handle is slow to make and to close, so it lasts as long as the device, whatever becomes of the path.
func (f *forwarding) useKernel(k system.Kernel, entries ...*datapath.Entry) {
	device := 0
	if k != nil {
		device = entries[0].Device
	}
	old := f.kernel
	if old.kernel == k && old.device == device && old.err == nil {
		return
	}
	if old.handle != nil {
		old.handle.Close()
	}
	next := kernelShare{kernel: k, device: device, retired: old.counters()}
	if k != nil {
		next.handle, next.err = k.Add(f.kernelChanged, entries...)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.kernel = next
}

func (k *kernelShare) counters() datapath.Counters {
	total := k.retired
	if k.handle != nil {
		total.Add(k.handle.Counters())
	}
	return total
}

func (k *kernelShare) sends() bool    { return k.handle != nil && k.handle.Obstacle() == nil }
func (k *kernelShare) receives() bool { return k.handle != nil && k.handle.Receiving() }

// followKernel has a tunnel that loses the kernel path send calculated checksums. Only those are segmented in bulk by a socket.
func (p *Peer) followKernel() {
	k := &p.forwarding.kernel
	offKernel := k.handle != nil && k.handle.SteppedAside() && !p.cfg.Path.ForceZero
	if offKernel != p.offKernel {
		p.offKernel = offKernel
		p.askToApply()
	}
}

// kernelObstacle says why the kernel path does not send the tunnel's data, or is nil if it does.
func (p *Peer) kernelObstacle() error {
	switch k := &p.forwarding.kernel; {
	case k.handle != nil && p.condition.Step != "" && p.inUseState.Data.Steps.Has(stepdown.Socket):
		return errSteppedDown
	case k.handle != nil && p.inUse != nil && p.inUse.member.countersErr != nil:
		return p.inUse.member.countersErr
	case k.handle != nil:
		return k.handle.Obstacle()
	case k.err != nil:
		return k.err
	}
	return errors.New(p.cfg.NoKernel)
}
