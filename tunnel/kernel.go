package tunnel

import (
	"errors"
	"fmt"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/path/stepdown"
)

// Why a tunnel is not on the kernel path.
var (
	errPortNotListed = errors.New(`the kernel path serves only the ports listed under [zero_checksum], unless datapath = "kernel"`)
	errSocketChosen  = errors.New(`datapath = "socket"`)
	errSteppedDown   = errors.New("data sent on the kernel path was lost")
)

func (c *Config) usesKernel() bool {
	return c.Datapath == DatapathKernel || len(c.SendZeroPorts)+len(c.ReceiveZeroPorts) > 0
}

// prepareKernel does, at Start, all that takes more privilege than running does.
func (e *Endpoint) prepareKernel(cfg *Config) error {
	if !cfg.DropCapabilities {
		return nil
	}
	// A reload may list a port. If this fails, loadKernel tries again, and says why, once there is a use for it.
	// CAP_SYS_ADMIN would do for CAP_BPF now, but not for the programs that each tunnel loads later.
	if cfg.Datapath != DatapathSocket && keepsBPF() {
		e.kernel, _ = e.system.LoadKernel()
	}
	return dropStartCapabilities()
}

// loadKernel returns the kernel path that cfg calls for, which may be the running one, or why there is none.
func (e *Endpoint) loadKernel(cfg *Config) (datapath system.Kernel, absence, err error) {
	switch {
	case cfg.Datapath == DatapathSocket:
		return nil, errSocketChosen, nil
	case e.kernel != nil:
		return e.kernel, nil, nil
	case !cfg.usesKernel():
		return nil, errPortNotListed, nil
	}
	datapath, err = e.system.LoadKernel()
	switch {
	case err == nil:
		return datapath, nil, nil
	case cfg.Datapath == DatapathKernel:
		return nil, nil, fmt.Errorf(`datapath = "kernel" cannot be had: %w; mend that, or set datapath = "auto"`, err)
	case err.Error() != fmt.Sprint(e.kernelAbsence):
		e.log.Warn("no kernel path; running on sockets", "cause", err)
	}
	return nil, err, nil
}

// kernelHandle is a tunnel's share of the kernel path.
type kernelHandle struct {
	handle system.KernelTunnel
	// datapath and device are what handle was made from, and err why that failed.
	datapath system.Kernel
	device   int
	err      error
	// retired holds the counts of earlier handles.
	retired datapath.Counters
}

// useKernel gives the tunnel a handle on d, or with nil none. It does the slow work without the lock.
// A handle is slow to make and to close, so it lasts as long as the device, whatever becomes of the path.
func (f *forwarding) useKernel(d system.Kernel, entries ...*datapath.Entry) {
	device := 0
	if d != nil {
		device = entries[0].Device
	}
	if k := &f.kernel; k.datapath == d && k.device == device && k.err == nil {
		return
	}
	if f.kernel.handle != nil {
		f.kernel.handle.Close()
	}
	next := kernelHandle{datapath: d, device: device, retired: f.kernel.counters()}
	if d != nil {
		next.handle, next.err = d.Add(f.changed, entries...)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.kernel = next
}

func (k *kernelHandle) counters() datapath.Counters {
	total := k.retired
	if k.handle != nil {
		total.Add(k.handle.Counters())
	}
	return total
}

// kernelObstacle says why the kernel path does not send the tunnel's data, or is nil if it does.
func (e *Endpoint) kernelObstacle(t *tunnel) error {
	switch k := &t.forwarding.kernel; {
	case k.handle != nil && t.condition.Step != "" && t.assessed.Data.Steps.Has(stepdown.Socket):
		return errSteppedDown
	case k.handle != nil:
		return k.handle.Obstacle()
	case k.err != nil:
		return k.err
	case e.kernel == nil:
		return e.kernelAbsence
	}
	return errPortNotListed
}

// kernelServes reports whether the kernel path is to carry the tunnels on a port.
func (e *Endpoint) kernelServes(port uint16) bool {
	return e.kernel != nil &&
		(e.cfg.Datapath == DatapathKernel || listed(e.cfg.SendZeroPorts, port) || listed(e.cfg.ReceiveZeroPorts, port))
}

// steerGRO turns UDP GRO off on the ports whose checksummed data the kernel path takes.
// GRO runs first, and only a socket can part the datagrams that it has joined.
func (e *Endpoint) steerGRO() {
	inKernel := map[*port]bool{}
	for _, t := range e.tunnels {
		for _, b := range t.forwarding.bindings {
			if h := t.forwarding.kernel.handle; h != nil && h.Receiving() {
				inKernel[b.path.port] = true
			}
		}
	}
	for _, p := range e.ports {
		p.sockets.SuspendGRO(inKernel[p])
	}
}
