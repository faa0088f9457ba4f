package tunnel

import (
	"errors"
	"fmt"

	"github.com/udptund/udptund/internal/core/system"
)

// Why a tunnel is not on the kernel path.
var (
	errPortNotListed = errors.New(`the kernel path serves only the ports listed under [zero_checksum], unless datapath = "kernel"`)
	errSocketChosen  = errors.New(`datapath = "socket"`)
)

// kernelPath is the loaded kernel path, or why there is none.
type kernelPath struct {
	system.Kernel
	absence error
}

func (c *Config) usesKernel() bool {
	return c.Datapath == DatapathKernel || len(c.SendZeroPorts)+len(c.ReceiveZeroPorts) > 0
}

// forPort returns the kernel path if it is to carry the tunnels on a port.
func (k kernelPath) forPort(cfg *Config, port uint16) kernelPath {
	if k.Kernel == nil || cfg.Datapath == DatapathKernel || listed(cfg.SendZeroPorts, port) || listed(cfg.ReceiveZeroPorts, port) {
		return k
	}
	return kernelPath{absence: errPortNotListed}
}

// prepareKernel does, at Start, the last of what takes more privilege than running does.
func (e *Endpoint) prepareKernel(cfg *Config) error {
	if !cfg.DropCapabilities {
		return nil
	}
	// A reload may list a port. If this fails, loadKernel tries again, and says why, once there is a use for it.
	// CAP_SYS_ADMIN would do for CAP_BPF now, but not for the programs that each tunnel loads later.
	if cfg.Datapath != DatapathSocket && keepsBPF() {
		e.kernel.Kernel, _ = e.system.LoadKernel()
	}
	if len(cfg.Overlays) > 0 && keepsBPF() {
		e.overlays.Load()
	}
	return dropStartCapabilities()
}

// loadKernel returns the kernel path that cfg calls for, which may be the running one.
func (e *Endpoint) loadKernel(cfg *Config) (kernelPath, error) {
	switch {
	case cfg.Datapath == DatapathSocket:
		return kernelPath{absence: errSocketChosen}, nil
	case e.kernel.Kernel != nil:
		return e.kernel, nil
	case !cfg.usesKernel():
		return kernelPath{absence: errPortNotListed}, nil
	}
	e.discarding.Wait() // A predecessor's engine must be gone before ours is built.
	loaded, err := e.system.LoadKernel()
	switch {
	case err == nil:
		return kernelPath{Kernel: loaded}, nil
	case cfg.Datapath == DatapathKernel:
		return kernelPath{}, fmt.Errorf(`datapath = "kernel" cannot be had: %w; mend that, or set datapath = "auto"`, err)
	case err.Error() != fmt.Sprint(e.kernel.absence):
		e.log.Warn("no kernel path; running on sockets", "cause", err)
	}
	return kernelPath{absence: err}, nil
}
