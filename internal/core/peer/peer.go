package peer

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/wire/record"
)

// Peer lasts while its name stays in the configuration. Only Snapshot is for other goroutines than the supervisor's.
type Peer struct {
	name       string
	log        hclog.Logger
	group      *Group
	forwarding forwarding
	gate       roaming.Gate
	snapshot   atomic.Pointer[Snapshot]

	cfg    *Config
	rank   int
	closed bool
	device managedDevice
	// pairs has at least one, in order of preference. members has the paths that they have come to.
	pairs     []*pair
	members   []*member
	listening listening

	// condition is the only record of whether the tunnel is up. cause is the evidence for it.
	condition Condition
	cause     string
	// inUse is the binding that condition was drawn from, or nil, and inUseState the state of its path then.
	inUse      *binding
	inUseState *path.State
	history    history
	// offKernel is as of followKernel.
	offKernel bool
	// peerAt is where a roaming peer last answered.
	peerAt netip.AddrPort
	moved  *Move
	// twoPeersSince is set while two daemons answer as the roaming peer.
	twoPeersSince time.Time
	// earlierCounts are those of earlier daemons.
	earlierCounts record.Counts
}

// NewPeer returns a Peer that does nothing until Configure. Any goroutine may call it.
func (g *Group) NewPeer(name string) *Peer {
	p := &Peer{name: name, log: g.Log.With("tunnel", name), group: g, cfg: &Config{}}
	p.forwarding.socket = socket.NewTunnel(g.System.Queues())
	p.forwarding.socket.Warnings.Log = p.log
	p.forwarding.socket.Warnings.Registry = g.Health
	p.forwarding.kernelChanged = p.askToAssess
	return p
}

// Name returns that of the device.
func (p *Peer) Name() string { return p.name }

// Rank returns the tunnel's place in the configuration.
func (p *Peer) Rank() int { return p.rank }

// SetRank is for after each reload.
func (p *Peer) SetRank(rank int) { p.rank = rank }

// Paths returns those that carry the tunnel, in order of preference.
func (p *Peer) Paths() []*pool.Path {
	paths := make([]*pool.Path, len(p.forwarding.bindings))
	for i, b := range p.forwarding.bindings {
		paths[i] = b.path
	}
	return paths
}

// Trials returns the paths that try other sources for the pair that is on a path, or that tries it.
func (p *Peer) Trials(on *pool.Path) (trials []*pool.Path) {
	i := slices.IndexFunc(p.pairs, func(pr *pair) bool { return pr.path() == on })
	if i < 0 {
		return nil
	}
	for _, trial := range p.trialsOf(cmp.Or(p.pairs[i].trialOf, p.pairs[i])) {
		if trial.path() != nil {
			trials = append(trials, trial.path())
		}
	}
	return trials
}

// PathChanged is called by the goroutine of one of the tunnel's paths.
func (p *Peer) PathChanged() {
	p.forwarding.steer()
	p.askToAssess()
}

func (p *Peer) askToAssess() { p.group.ask(&p.group.toAssess, p) }
func (p *Peer) askToApply()  { p.group.ask(&p.group.toApply, p) }

// Has reports whether cfg is the Config in force, and all of it has been applied.
func (p *Peer) Has(cfg *Config) bool {
	waits := slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.isConfigured() && pr.waitsFor() != "" })
	return p.cfg.equal(cfg) && !waits && p.Unapplied() == nil
}

// Configure puts cfg in force from the next Apply. cfg must not change afterwards.
func (p *Peer) Configure(cfg *Config) {
	if !p.cfg.equal(cfg) {
		old := p.cfg
		p.setPairs(p.pairsFor(cfg))
		p.cfg = cfg
		p.reconfigureDevice(old)
	}
	p.askToApply()
}

// Unapplied says what of the device and the ports is not as configured, if anything.
func (p *Peer) Unapplied() error {
	return errors.Join(p.device.fault(), p.bindError(), p.portFault())
}

// bindError says why one of the tunnel's ports cannot be had, if so.
func (p *Peer) bindError() error {
	for _, pr := range p.pairs {
		// A tunnel may wait for its local address.
		if err := pr.placement.bindError; err != nil && pr.trialOf == nil && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return err
		}
	}
	return nil
}

// portFault says why one of the ports that the tunnel uses is not served, if so.
func (p *Peer) portFault() error {
	for _, b := range p.forwarding.bindings {
		for _, port := range b.wiring.Ports {
			if err := port.Fault(); err != nil {
				return err
			}
		}
	}
	return nil
}

// Close takes the tunnel out of service. It returns the device, or nil, for the caller to close, since that is slow.
func (p *Peer) Close() system.Device {
	p.closed = true
	released := p.releaseDevice()
	p.listening.close()
	p.pairs = nil
	p.forwarding.socket.Warnings.Close(time.Now())
	delete(p.group.retrying, p)
	delete(p.group.polled, p)
	return released
}
