package peer

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path/roaming"
)

// A tunnel with no `local` listens on this many of the host's addresses at most, since each takes sockets.
const maxListening = 32

// listening is where a roaming peer may reach the tunnel. It is empty for other tunnels.
type listening struct {
	ports []listeningPort
	// incomplete says that some port could not be had, and fault why there is none at all.
	incomplete bool
	fault      error
	// listeners has one for each of ports, and for the port of each configured path.
	listeners map[system.PortKey]*listener
}

type listeningPort struct {
	key system.PortKey
	// local is the item of `local` that it comes from, and link the one that that names, or 0.
	local string
	link  int
}

// listener is a pool.Listener, and what it was last told.
type listener struct {
	*pool.Listener
	cfg   *Config
	paths map[netip.Addr][]socket.KeyedPath
}

// reachable is the ports that one item of `local` comes to.
type reachable struct {
	ports      []listeningPort
	err        error
	incomplete bool
}

// listen opens the ports at which a roaming peer may reach the tunnel.
func (p *Peer) listen(host *pass) {
	l := &p.listening
	*l = listening{listeners: l.listeners}
	if !p.cfg.Path.Roaming || p.device.deferred {
		return
	}
	for _, local := range p.cfg.Locals {
		r := p.group.openReachable(host, p.cfg.localQuery(local), local)
		l.ports = append(l.ports, r.ports...)
		l.incomplete = l.incomplete || r.incomplete
		l.fault = cmp.Or(l.fault, r.err)
	}
	if len(l.ports) > 0 {
		l.fault = nil
	}
}

func (g *Group) openReachable(host *pass, q underlay.Query, local string) reachable {
	q.Tunnels = g.devices.forQuery()
	found, known := host.reachable[q]
	if known {
		return found
	}
	var routes []underlay.Route
	routes, found.err = host.Reachable(q)
	for _, r := range routes[:min(len(routes), maxListening)] {
		key := system.PortKey{Local: netip.AddrPortFrom(r.Local, q.Port), VRF: r.VRF}
		if err := g.Pool.OpenPorts(host, key, pool.PortRange{}); err != nil {
			found.err = errors.Join(found.err, err)
			found.incomplete = true
			continue
		}
		found.ports = append(found.ports, listeningPort{key: key, local: local, link: r.Bound})
	}
	host.reachable[q] = found
	return found
}

// keepListeners refers to the ports that a roaming peer may use, and lets go of the others.
func (p *Peer) keepListeners() {
	l := &p.listening
	if !p.cfg.Path.Roaming {
		l.close()
		return
	}
	links := map[system.PortKey]int{}
	for _, m := range p.members {
		links[m.Key.PortKey] = 0
	}
	for _, port := range l.ports {
		links[port.key] = cmp.Or(links[port.key], port.link)
	}
	old := l.listeners
	l.listeners = make(map[system.PortKey]*listener, len(links))
	for key, link := range links {
		kept := old[key]
		if kept == nil {
			kept = &listener{Listener: p.group.Pool.Listen(key)}
		}
		kept.SetLink(link)
		l.listeners[key] = kept
		delete(old, key)
	}
	for _, gone := range old {
		gone.Close()
	}
}

func (l *listening) close() {
	for _, gone := range l.listeners {
		gone.Close()
	}
	l.listeners = nil
}

// admitRoaming enters a roaming tunnel in the tables of its ports.
func (p *Peer) admitRoaming() {
	if !p.cfg.Path.Roaming {
		return
	}
	cfg := roaming.Config{TAP: p.cfg.TAP, Secrets: p.cfg.Path.Secrets.List()}
	for _, b := range p.forwarding.bindings {
		key := b.path.Key
		origin := roaming.Origin{Local: key.Local, Remote: key.Remote, Seen: key.Seen}
		cfg.Known = append(cfg.Known, roaming.Known{Origin: origin, NextSequence: b.path.NextSequence})
	}
	p.gate.Configure(cfg)

	for _, l := range p.listening.listeners {
		paths := map[netip.Addr][]socket.KeyedPath{}
		for _, b := range p.forwarding.bindings {
			if remote := b.path.Remote.Addr(); b.path.Port == l.Port {
				paths[remote] = append(paths[remote], socket.KeyedPath{Path: b.path.Socket, Keys: b.wiring.Keys, Tags: b.configured.ReceiveTags})
			}
		}
		if l.cfg == p.cfg && maps.EqualFunc(l.paths, paths, slices.Equal) {
			continue
		}
		l.cfg = p.cfg
		l.paths = paths
		l.Admit(p.cfg.VNI, p.cfg.Path.ReceiveZero, &socket.Roaming{Paths: paths, Drops: &p.forwarding.socket.Drops, Screen: p.screen(l.Port)})
	}
}

// screen returns the socket.Roaming.Screen of the tunnel on a port.
func (p *Peer) screen(port *pool.Port) func(time.Time, *udpport.Datagram, bool) bool {
	mark := p.cfg.Path.Mark
	class := p.cfg.qos().Class(0)
	shared := p.forwarding.socket
	return func(now time.Time, d *udpport.Datagram, hasPath bool) bool {
		outcome := p.gate.Receive(now, port.Key.Local, d.Source, d.Payload, hasPath)
		switch {
		case outcome.Proven:
			p.askToApply()
		case outcome.Dropped:
			shared.Drops.Count(outcome.Cause)
			if outcome.Cause == drop.AuthFailed {
				shared.Warnings.AuthFailed(now, true)
			}
		case outcome.Challenge != nil:
			to := udpport.Destination{Addr: d.Source.Addr(), Scope: d.Scope, Port: d.Source.Port(), Mark: mark, TrafficClass: class}
			if err := port.Send(to, outcome.Challenge); err != nil {
				shared.Drops.Count(drop.SendFailed)
			}
		}
		return outcome.Taken()
	}
}
