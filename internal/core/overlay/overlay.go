package overlay

import (
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/drop"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/record"
)

var errIPsec = errors.New("an IPsec policy covers the port, and hides its packets")

// Overlay is one port of the kernel's devices, and the remote ends that have been seen on it.
type Overlay struct {
	group    *Group
	cfg      *Config
	name     logName
	log      hclog.Logger
	warnings health.Set
	// drops counts control messages, and earlierDrops those of earlier daemons.
	drops        drop.Counts
	earlierDrops record.Counts

	// port is nil while inactive says why the packets pass untouched.
	port     *programs.Port
	inactive error
	devices  devices
	settings deviceSettings
	// tooWide remembers the answers of tooWideFor.
	tooWide map[int][]string
	// reportLost is when the kernel last failed to take a path's MTU.
	reportLost time.Time
	// hostFaults are those that the last review of the host has found.
	hostFaults []health.Fault

	peers map[programs.Key]*Peer
	// sorted has the peers in order, or is nil if they have changed.
	sorted []*Peer
	// wereDown has the peers that were forgotten while they were down, which their next packet does not mend.
	wereDown map[programs.Key]bool
	// earlier counts what no present Peer or port does.
	earlier programs.Counters
	pace    pace
	routes  routeReview
}

// logName lets a reload rename an overlay in the log lines of all its peers.
type logName struct{ atomic.Pointer[string] }

func (n *logName) String() string { return *n.Load() }

func (n *logName) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

func newOverlay(g *Group) *Overlay {
	o := &Overlay{group: g, peers: map[programs.Key]*Peer{}, wereDown: map[programs.Key]bool{}, tooWide: map[int][]string{}, pace: newPace()}
	o.log = g.Log.With("overlay", &o.name)
	o.warnings.Log = o.log
	o.warnings.Registry = g.Health
	return o
}

// isFor reports whether the Overlay can take a Config and keep its peers.
func (o *Overlay) isFor(cfg Config) bool {
	return o.cfg.Port == cfg.Port && o.cfg.Format == cfg.Format
}

// configure is followed by a review of the host, which puts cfg in force.
func (o *Overlay) configure(cfg Config) {
	o.cfg = &cfg
	o.name.Store(&cfg.Name)
	for _, p := range o.peers {
		if !cfg.admits(p.key.Remote) || len(o.peers) > cfg.MaxPeers {
			o.forget(p)
		}
	}
}

// follow puts the Config in force as far as the host allows.
func (o *Overlay) follow(now time.Time, view system.View) {
	wasActive := o.port != nil
	before := o.settings
	o.settings = o.devices.settings()
	o.inactive = o.activate(view)
	if o.inactive != nil {
		o.deactivate()
	} else if !wasActive {
		o.log.Info("looking after the kernel's devices", "port", o.cfg.Port, "devices", len(o.devices))
	}
	for _, p := range o.peers {
		if o.settings != before {
			p.configurePath(now)
		}
		if p.isNarrow() {
			p.assess(now) // Its warning names the devices.
		}
	}
	o.hostFaults = o.findHostFaults(view)
	o.warn(now)
}

func (o *Overlay) activate(view system.View) (err error) {
	g := o.group
	if g.programs == nil {
		return g.loadErr
	}
	covered, err := view.IPsecCoversPort(o.cfg.Port, o.cfg.Peers)
	if err == nil && covered {
		return errIPsec
	}
	if o.port == nil {
		o.port, err = g.programs.AddPort(o.cfg.Port)
		if err != nil {
			return err
		}
	}
	return o.setPort()
}

func (o *Overlay) setPort() error {
	s := &o.settings
	return o.port.Set(programs.PortSettings{
		Format: o.cfg.Format, RefusesZero: s.listening && !s.acceptZero, Full: o.isFull(), SourcePorts: s.sourcePorts,
	}, o.cfg.Peers)
}

func (o *Overlay) isFull() bool {
	return len(o.peers) >= o.cfg.MaxPeers || int(o.group.peerCount.Load()) >= o.group.MaxPeers
}

func (o *Overlay) deactivate() {
	if o.port == nil {
		return
	}
	o.earlier.Add(o.port.Read())
	o.port.Close()
	o.port = nil
	for _, p := range o.peers {
		o.forget(p)
	}
}

func (o *Overlay) close() {
	o.deactivate()
	o.warnings.Close(time.Now())
}

// The route to so many of the prefixes is checked for a link that the programs cannot serve.
const checkedPrefixes = 16

func (o *Overlay) findHostFaults(view system.View) (faults []health.Fault) {
	if o.inactive != nil {
		return []health.Fault{explain.OverlayInactive(o.inactive)}
	}
	if overIPv4 := o.devices.overIPv4(); len(overIPv4) > 0 {
		faults = append(faults, explain.IPv4Underlay(overIPv4.names()))
	}
	for _, prefix := range o.cfg.Peers[:min(len(o.cfg.Peers), checkedPrefixes)] {
		hop, err := view.Route(underlay.Flow{Local: anyAddress, Remote: prefix.Addr(), Port: o.cfg.Port})
		if link, found := view.LinkAt(hop.Link); err == nil && found && !link.Ethernet && link.Index != loopbackIndex {
			return append(faults, explain.NotEthernet(prefix, link.Name))
		}
	}
	return faults
}

func (o *Overlay) warn(now time.Time) {
	faults := slices.Clone(o.hostFaults)
	if o.port != nil {
		g := o.group
		if err := errors.Join(g.programs.LinkFault(), g.host.addressErr); err != nil {
			faults = health.Merge(faults, explain.PartlyAttached(err))
		}
		if o.isFull() {
			faults = append(faults, explain.PeerLimit(len(o.peers), len(o.peers) >= o.cfg.MaxPeers))
		}
	}
	o.warnings.Hold(now, faults...)
}

// tick reads every peer's counters, which costs far less than waking its path would.
func (o *Overlay) tick(now time.Time) {
	if o.port == nil {
		return
	}
	// Once the keepalives are stretched, a second's delay is nothing to a quiet peer.
	paceDue := !now.Before(o.pace.next)
	if paceDue || o.pace.interval == time.Second {
		o.tickPeers(now)
	}
	if paceDue {
		o.followPace(now)
	}
	o.askWaiting(now)
	o.advanceRouteReview(now)
	_ = o.setPort() // The next tick tries again.
	o.warn(now)
}

func (o *Overlay) tickPeers(now time.Time) {
	var unstarted, standard []*Peer
	for _, p := range o.inOrder() {
		p.tick(now)
		switch {
		case p.isForgotten(now):
			o.rememberIfDown(p)
			o.forget(p)
		case !p.started:
			unstarted = append(unstarted, p)
		case p.isDueAnAsk(now):
			standard = append(standard, p)
		}
	}
	o.pace.waiting = slices.Concat(unstarted, standard)
}

func (o *Overlay) rememberIfDown(p *Peer) {
	if p.presence.Presence != Down {
		return
	}
	if len(o.wereDown) >= o.cfg.MaxPeers {
		clear(o.wereDown)
	}
	o.wereDown[p.key] = true
}

// inOrder returns a list that is never changed.
func (o *Overlay) inOrder() []*Peer {
	if o.sorted == nil {
		o.sorted = slices.SortedFunc(maps.Values(o.peers), comparePeers)
	}
	return o.sorted
}

func (o *Overlay) add(p *Peer) {
	o.peers[p.key] = p
	o.sorted = nil
	o.group.peers.Store(p.key, p)
	o.group.peerCount.Add(1)
	o.group.Changed()
	if o.isFull() {
		_ = o.setPort()
	}
}

func (o *Overlay) forget(p *Peer) {
	p.log.Debug("forgetting the peer")
	o.earlier.Add(p.Snapshot().Counters())
	delete(o.peers, p.key)
	o.sorted = nil
	o.group.peers.Delete(p.key)
	o.group.peerCount.Add(-1)
	o.group.Changed()
	p.close()
}
