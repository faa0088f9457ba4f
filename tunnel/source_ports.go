package tunnel

import (
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/reconcile"
)

const (
	// autoPortCount includes the tunnel port.
	autoPortCount = 16
	// Each port takes six descriptors, so only this many local addresses get automatic ones.
	maxAutoAddresses = 32
)

// numbers lists the ports of a range.
func (r PortRange) numbers() (ports []uint16) {
	for i := range r.size() {
		ports = append(ports, r.First+uint16(i))
	}
	return ports
}

func (s *Spec) hasAutoPorts() bool {
	return s.Peer == PeerUdptund && !s.FixedSourcePort && s.SourcePorts.size() == 0
}

// openAutoPorts gives a local address the source ports that its paths share, unless it has them.
// The kernel picks the numbers. A path does as well without a port that cannot be had.
func (e *Endpoint) openAutoPorts(host system.View, key reconcile.PortKey) {
	address := key.At(0)
	if e.autoPorts[address] != nil || len(e.autoPorts) == maxAutoAddresses {
		return
	}
	for range autoPortCount - 1 {
		p, err := e.bindPort(host, address, false)
		if err != nil {
			e.log.Debug("cannot open a source port", "local", key.Local.Addr().String(), "cause", err)
			return
		}
		p.auto, e.autoPorts[address] = true, append(e.autoPorts[address], p.key.Local.Port())
	}
}

// sourcePorts returns the ports that a path from local may send from.
func (e *Endpoint) sourcePorts(local reconcile.PortKey, spec *Spec) probing.Ports {
	if spec.SourcePorts.size() > 0 {
		return probing.Ports{Numbers: spec.SourcePorts.numbers()}
	}
	ports := probing.Ports{Numbers: []uint16{spec.Port}, Prove: spec.hasAutoPorts()}
	if ports.Prove {
		ports.Numbers = append(ports.Numbers, e.autoPorts[local.At(0)]...)
	}
	return ports
}
