package tunnel

import (
	"errors"
	"fmt"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/record"
)

// port is a local address and UDP port: a tunnel port, or one of source_ports.
type port struct {
	*socket.Port
	sockets system.Port
	key     reconcile.PortKey
	// zone names the scope.
	zone string
	// auto marks one of Endpoint.autoPorts.
	auto bool
	// adopted says that a predecessor served it.
	adopted bool

	// The rest is guarded by Endpoint.mu.
	sendZero, receiveZero bool
	// link is the one that it must send by, or 0.
	link int
	// served says that the sockets have those settings and are read, and fault why they are not.
	served, reading bool
	fault           error
	// earlierDrops are those of earlier daemons.
	earlierDrops record.Counts
}

// openPort binds a port unless it is open. It admits nothing until it is given peers.
func (e *Endpoint) openPort(host system.View, key reconcile.PortKey, isTunnelPort bool) (err error) {
	if e.ports[key] == nil {
		_, err = e.bindPort(host, key, isTunnelPort)
	}
	return err
}

// bindPort lets the kernel pick the number if key has none.
func (e *Endpoint) bindPort(host system.View, key reconcile.PortKey, isTunnelPort bool) (*port, error) {
	sockets, err := e.system.OpenPort(key, isTunnelPort)
	if err != nil {
		return nil, err
	}
	key.Local = sockets.Local()
	return e.addPort(host, key, sockets), nil
}

func (e *Endpoint) addPort(host system.View, key reconcile.PortKey, sockets system.Port) *port {
	p := &port{Port: sockets.Socket(), sockets: sockets, key: key}
	if key.Scope != 0 {
		link, _ := host.LinkAt(key.Scope)
		p.zone = link.Name
	}
	p.Warnings.Log = e.log.With("local", key.Local.String())
	e.ports[key] = p
	return p
}

// servePorts applies the settings of the ports in use, and starts to read them. A failure is tried again.
func (e *Endpoint) servePorts() {
	for _, p := range e.ports {
		if p.served || p.idle() {
			continue
		}
		p.sockets.SetOffloads(!e.cfg.DisableOffloads)
		err := errors.Join(p.sockets.SetZero(p.sendZero, p.receiveZero), p.sockets.SetLink(p.link))
		if err == nil && !p.reading {
			// Until now Linux queued checksummed probes and dropped their zero twins.
			// If we answered those, the peer would blame the path.
			// Requests that have waited for a new daemon would get counts that read as loss.
			p.sockets.Discard(!p.adopted)
			err = p.sockets.Read()
			p.reading = err == nil
		}
		if err != nil {
			err, e.retry = fmt.Errorf("UDP port %d cannot be set up: %w", p.key.Local.Port(), err), true
			if p.fault == nil {
				e.log.Error("cannot set up a port; will try again", "local", p.key.Local.String(), "error", err)
			}
		}
		p.served, p.fault = err == nil, err
	}
}

func (p *port) idle() bool { return len(p.Table().Paths)+len(p.Table().Roaming) == 0 }

// closeIdlePorts closes the ports that no path uses. Inherited ones wait until it is known which those are.
func (e *Endpoint) closeIdlePorts() {
	for key, p := range e.ports {
		if p.idle() && (!p.adopted || e.inherited == nil) {
			p.sockets.Close()
			delete(e.ports, key)
			if p.auto {
				delete(e.autoPorts, key.At(0))
			}
		}
	}
}

// portFault says why one of the ports that a tunnel uses is not served, if so.
func (e *Endpoint) portFault(t *tunnel) error {
	for _, b := range t.forwarding.bindings {
		for number := range b.Sockets {
			if err := e.ports[b.path.key.At(number)].fault; err != nil {
				return err
			}
		}
	}
	return nil
}
