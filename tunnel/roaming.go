package tunnel

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/reconcile"
)

const (
	// A learned path that is down is forgotten after forgetSoon if another is up, and otherwise after forgetLate.
	forgetSoon, forgetLate = 3 * time.Second, time.Minute
	// A tunnel with no `local` listens on this many of the host's addresses at most, since each takes sockets.
	maxListening = 32
)

// listening is a port at which a roaming peer may reach a tunnel.
type listening struct {
	key reconcile.PortKey
	// local is the item of `local` that it comes from, and link the one that that names, or 0.
	local string
	link  int
}

// listen opens the ports of the roaming tunnels, and reports whether any tunnel's have changed.
func (e *Endpoint) listen(host system.View) (changed bool) {
	type result struct {
		ports []listening
		err   error
	}
	found := map[underlay.Query]result{}
	for _, t := range e.tunnels {
		var ports []listening
		var faults []error
		for _, local := range t.spec.locals() {
			if !t.spec.Roaming {
				break
			}
			q := localQuery(&t.spec, local)
			r, known := found[q]
			if !known {
				r.ports, r.err = e.openReachable(host, q, local)
				found[q] = r
			}
			ports, faults = append(ports, r.ports...), append(faults, r.err)
		}
		changed = changed || !slices.Equal(ports, t.listening)
		if t.listening, t.listenFault = ports, nil; len(ports) == 0 {
			t.listenFault = cmp.Or(faults...)
		}
	}
	return changed
}

func (e *Endpoint) openReachable(host system.View, q underlay.Query, local string) (ports []listening, err error) {
	devices := map[int]bool{}
	for _, t := range e.tunnels {
		if t.device.Device != nil {
			devices[t.device.Index()] = true
		}
	}
	q.Tunnels = &devices
	routes, err := host.Reachable(q)
	for _, r := range routes[:min(len(routes), maxListening)] {
		key := reconcile.PortKey{Local: netip.AddrPortFrom(r.Local, q.Port), VRF: r.VRF}
		if refused := e.openPort(host, key, true); refused != nil {
			err, e.retry = errors.Join(err, refused), true
		} else {
			ports = append(ports, listening{key, local, r.Bound})
		}
	}
	return ports, err
}

// admitRoaming enters a roaming tunnel in the tables of its ports.
func (e *Endpoint) admitRoaming(t *tunnel, tables map[*port]*socket.Table) {
	cfg := roaming.Config{TAP: t.spec.Mode == ModeTAP, Secrets: t.spec.secrets()}
	entryOf := func(p *port) *socket.Roaming {
		table := tables[p]
		if table.Roaming[t.spec.VNI] == nil {
			table.Roaming[t.spec.VNI] = &socket.Roaming{Paths: map[netip.Addr]*socket.Path{}, Drops: &t.forwarding.socket.Drops, Screen: e.screen(t, p)}
		}
		return table.Roaming[t.spec.VNI]
	}
	for _, at := range t.listening {
		entryOf(e.ports[at.key]) // with no peers so far
		e.ports[at.key].receiveZero = listed(e.cfg.ReceiveZeroPorts, t.spec.Port)
	}
	for _, p := range t.pairs {
		if p.path != nil {
			entryOf(p.path.port).Paths[p.path.Remote.Addr()], cfg.Known = p.path.socket, append(cfg.Known, p.origin(p.path.key))
		}
	}
	t.gate.Configure(cfg)
}

// screen returns the socket.Roaming.Screen of a tunnel on a port.
func (e *Endpoint) screen(t *tunnel, p *port) func(time.Time, *udpport.Datagram, bool) bool {
	mark, class := t.spec.Fwmark, t.spec.qos().Class(0)
	return func(now time.Time, d *udpport.Datagram, hasPath bool) bool {
		outcome, counts := t.gate.Receive(now, p.key.Local, d.Source, d.Payload, hasPath), t.forwarding.socket
		switch {
		case outcome.Proven:
			e.wake()
		case outcome.Dropped:
			if counts.Drops.Count(outcome.Cause); outcome.Cause == drop.AuthFailed {
				counts.Warnings.AuthFailed(now, true)
			}
		case outcome.Challenge != nil:
			to := udpport.Destination{Addr: d.Source.Addr(), Scope: d.Scope, Port: d.Source.Port(), Mark: mark, TrafficClass: class}
			if _, err := p.sockets.SendControl(to, outcome.Challenge); err != nil {
				counts.Drops.Count(drop.SendFailed)
			}
		}
		return outcome.Taken()
	}
}

// learn forgets the learned pairs that are dead, and makes one of each origin that the peer has proven.
func (t *tunnel) learn(now time.Time) {
	patience := forgetLate
	if t.condition.State == stateUp {
		patience = forgetSoon
	}
	t.pairs = slices.DeleteFunc(t.pairs, func(p *pair) bool { return p.isLearned() && !p.up && now.Sub(p.changed) > patience })
	for _, o := range t.gate.TakeProven() {
		at := slices.IndexFunc(t.listening, func(l listening) bool { return l.key.Local == o.Local })
		if at < 0 || slices.ContainsFunc(t.pairs, func(p *pair) bool { return p.learned == o }) {
			continue
		}
		next := newPair(pairKey{local: t.listening[at].local, vrf: t.spec.VRF, learned: o})
		// Data is admitted from any port, so one address can have only one path. The new one starts up, so that the carrier stays on.
		if i := slices.IndexFunc(t.pairs, func(p *pair) bool { return p.learned.Local == o.Local && p.learned.Remote.Addr() == o.Remote.Addr() }); i >= 0 {
			if old := t.pairs[i].path; old != nil {
				next.rebound = old.Rebound()
			}
			t.pairs = slices.Delete(t.pairs, i, i+1)
		}
		t.makeRoomToLearn()
		// It goes first, so that it takes the place of a configured pair with the same addresses.
		t.pairs = slices.Insert(t.pairs, 0, next)
		t.log.Info("the peer has proven an address", "remote", o.Remote.String(), "local", o.Local.Addr().String())
	}
}

// makeRoomToLearn forgets the oldest learned pair if there are enough, and spares those that are up if it can.
func (t *tunnel) makeRoomToLearn() {
	count, oldest := 0, -1
	for i, p := range t.pairs {
		if p.isLearned() {
			if count++; oldest < 0 || !p.up || t.pairs[oldest].up {
				oldest = i
			}
		}
	}
	if count >= roaming.MaxPaths {
		t.pairs = slices.Delete(t.pairs, oldest, oldest+1)
	}
}

// notePeer records a move if the tunnel now sends to another address or port than when it was last up.
func (t *tunnel) notePeer(now time.Time) {
	at := t.active.path.Remote
	if t.peerAt.IsValid() && at != t.peerAt {
		t.moved = &Move{Time: now, From: t.peerAt.String(), To: at.String()}
	}
	t.peerAt = at
}
