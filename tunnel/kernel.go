package tunnel

import (
	"fmt"
	"sync"

	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/fastpath"
)

// kernelShare is a tunnel's part in the kernel path.
type kernelShare struct {
	mu     sync.Mutex
	handle *fastpath.Handle
	// datapath and identity are what handle was made from.
	datapath *fastpath.Datapath
	identity fastpath.Tunnel
	err      error
	// retired holds the counts of earlier handles.
	retired fastpath.Counters
}

// loadKernel returns the kernel path that cfg calls for, which may be the running one, or why there is none.
func (e *Endpoint) loadKernel(cfg *Config) (datapath *fastpath.Datapath, absence string, err error) {
	switch {
	case cfg.Datapath == DatapathSocket:
		return nil, `datapath = "socket"`, nil
	case e.kernel != nil:
		return e.kernel, "", nil
	case cfg.Datapath != DatapathKernel && len(cfg.SendZeroPorts)+len(cfg.ReceiveZeroPorts) == 0:
		return nil, onlyZeroInKernel, nil
	}
	datapath, err = fastpath.Load(e.hashKey)
	switch {
	case err == nil:
		datapath.OnNoCoalescer(func(cause error) {
			e.log.Info("the kernel path will not merge received TCP, so bulk transfers are slower", "cause", cause)
		})
		return datapath, "", nil
	case cfg.Datapath == DatapathKernel:
		return nil, "", fmt.Errorf(`datapath = "kernel" cannot be had: %w; mend that, or set datapath = "auto"`, err)
	case err.Error() != e.kernelAbsence:
		e.log.Warn("no kernel path; running on sockets", "cause", err)
	}
	return nil, err.Error(), nil
}

// steerKernel makes the kernel path follow the tunnel's circuit and its path's state.
// Both are read under the lock, so that of two callers the later one wins.
func (t *tunnel) steerKernel() {
	k := &t.kernel
	k.mu.Lock()
	defer k.mu.Unlock()
	c := t.circuit.Load()
	if c == nil || c.datapath != k.datapath || c.kernelIdentity() != k.identity {
		k.retire()
	}
	if c == nil || c.datapath == nil {
		return
	}
	settings := c.kernelSettings(c.path.state.Load())
	if k.handle == nil {
		if !settings.Send && !settings.Receive {
			return
		}
		k.datapath, k.identity = c.datapath, c.kernelIdentity()
		if k.handle, k.err = c.datapath.Add(k.identity); k.err != nil {
			return
		}
	}
	// Stale settings could go on sending zero checksums, so a failure ends the handle.
	if err := k.handle.Set(settings); err != nil {
		k.retire()
		k.err = err
	}
}

func (k *kernelShare) retire() {
	if k.handle != nil {
		k.retired = k.total()
		k.handle.Close()
	}
	k.handle, k.err = nil, nil
}

func (k *kernelShare) total() fastpath.Counters {
	total := k.retired
	if k.handle != nil {
		total.Add(k.handle.Counters())
	}
	return total
}

func (k *kernelShare) counters() fastpath.Counters {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.total()
}

// sending reports whether data that may take the kernel path does so, and if not, why.
func (k *kernelShare) sending() (bool, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.handle == nil {
		return false, k.err
	}
	err := k.handle.Obstacle()
	return err == nil, err
}

func (c *circuit) kernelIdentity() fastpath.Tunnel {
	return fastpath.Tunnel{
		Device: c.device.Index(), TAP: c.tap, VXLAN: c.setup.format == encap.VXLAN, VNI: c.vni,
		Local: c.path.local.Addr(), Remote: c.path.remote.Addr(), Scope: c.path.scope, Port: c.path.remote.Port(),
	}
}

func (c *circuit) kernelSettings(state *pathState) fastpath.Settings {
	s := c.setup
	return fastpath.Settings{
		Send: state.zero && s.sendZero && !c.crcAll,
		// The programs run before the host's firewall. Keepalives do not, so a blocked peer is shut out here too.
		Receive: state.up && s.receiveZero,
		PathMTU: state.mtu, Label: s.label.Mode, FixedLabel: s.label.Label, Mark: s.mark,
		FirstSourcePort: s.sources[0].Local().Port(), SourcePorts: uint16(len(s.sources)),
		Keyed: s.keys != nil, SendTag: c.sendTag, ReceiveTags: c.receiveTags,
		EchoID: s.echoConfig.Identifier,
	}
}
