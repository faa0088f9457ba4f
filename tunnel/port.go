package tunnel

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/udpport"
)

type portKey struct {
	local netip.AddrPort
	// scope is the link of a link-local address.
	scope int
}

func (k portKey) at(number uint16) portKey {
	return portKey{netip.AddrPortFrom(k.local.Addr(), number), k.scope}
}

// port is a local address and UDP port: a tunnel port, or one of source_ports.
type port struct {
	portKey
	// zone names the scope.
	zone    string
	sockets *udpport.Port
	peers   atomic.Pointer[peerTable]

	drops        dropCounts
	reports      reportCounts
	warnings     warnings
	strangersVNI atomic.Uint32

	// Guarded by Endpoint.mu.
	sendZero, receiveZero bool
}

// peerTable is whom a port talks to. It is replaced, never changed.
type peerTable struct {
	// paths is keyed by the peer's address and tunnel port.
	paths map[netip.AddrPort]*path
	// format and vnis are those of the tunnels on this port. A source port has none.
	format encap.Format
	vnis   map[uint32]bool
}

func newPeerTable() *peerTable {
	return &peerTable{paths: map[netip.AddrPort]*path{}, vnis: map[uint32]bool{}}
}

// openPort binds a port unless it is open. It admits nothing until it is given peers.
func (e *Endpoint) openPort(key portKey, lanes int) error {
	if e.ports[key] != nil {
		return nil
	}
	sockets, err := udpport.Open(udpport.Options{Local: key.local, Scope: uint32(key.scope), Lanes: lanes, Leases: &e.leases})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return fmt.Errorf("another program, or a kernel tunnel, has UDP port %d on %s", key.local.Port(), key.local.Addr())
	case err != nil:
		return err
	}
	p := &port{portKey: key, sockets: sockets}
	if key.scope != 0 {
		if link, err := netlink.LinkByIndex(key.scope); err == nil {
			p.zone = link.Attrs().Name
		}
	}
	p.warnings.log = e.log.With("local", key.local.String())
	p.peers.Store(newPeerTable())
	e.ports[key] = p
	return nil
}

// servePort applies a port's settings, and starts to read it if it is new.
func (e *Endpoint) servePort(p *port, peers *peerTable, sendZero bool) {
	p.sendZero = sendZero
	p.receiveZero = len(peers.vnis) > 0 && listed(e.cfg.ReceiveZeroPorts, p.local.Port())
	p.sockets.SetOffloads(!e.cfg.DisableOffloads)
	err := p.sockets.SetZero(p.sendZero, p.receiveZero)
	if unread := len(p.peers.Swap(peers).paths) == 0; unread {
		err = errors.Join(err, e.workers.readPort(p))
	}
	if err != nil {
		e.log.Error("cannot set up a port", "local", p.local.String(), "error", err)
	}
}

// closeIdlePorts closes the ports that no path uses.
func (e *Endpoint) closeIdlePorts() {
	for key, p := range e.ports {
		if len(p.peers.Load().paths) == 0 {
			e.workers.forgetPort(p)
			p.sockets.Close()
			delete(e.ports, key)
		}
	}
}
