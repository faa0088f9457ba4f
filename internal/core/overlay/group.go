package overlay

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/record"
)

const (
	tickInterval = 250 * time.Millisecond
	// A start or a reload waits this long for the programs to be attached. Any more links follow in the background.
	attachPatience = time.Second
	// probingPeers may validate at once, or look into a fault if they are quiet.
	probingPeers = 16
)

// Config is that of one overlay.
type Config struct {
	Name, Description string
	Port              uint16
	Format            encap.Format
	Peers             []netip.Prefix
	MaxPeers          int
}

func (c *Config) admits(remote netip.Addr) bool {
	return slices.ContainsFunc(c.Peers, func(p netip.Prefix) bool { return p.Contains(remote) })
}

// Options are what a Group needs from the daemon.
type Options struct {
	System system.System
	Log    hclog.Logger
	Health *health.Registry
	// Changed is called, on any goroutine, when something has changed that a successor should know. It must not block.
	Changed func()
	// MaxPeers limits the peers of all overlays together.
	MaxPeers int
}

// Group is the overlays of one daemon. One goroutine at a time may call the methods of its life,
// which are Load, Configure, TakeOver, StopProbing and Close. Any goroutine may call the others.
type Group struct {
	Options
	slots   path.Slots
	limiter *probing.Limiter
	// peers maps each programs.Key to its *Peer, for the readers of the programs' sockets.
	peers     sync.Map
	peerCount atomic.Int32
	published atomic.Pointer[[]*Snapshot]
	strangers strangers

	hostChanged atomic.Bool
	wakeup      chan struct{}
	// changed has the peers whose paths have a new State.
	changedMu sync.Mutex
	changed   map[*Peer]bool

	stop    context.CancelFunc
	running sync.WaitGroup

	// mu guards the rest, and all that an Overlay or a Peer does not publish.
	mu       sync.Mutex
	overlays []*Overlay
	// programs is nil if there is no overlay, or if loadErr says why not.
	programs *programs.Datapath
	loadErr  error
	host     hostState
	// serving is set from TakeOver on.
	serving bool
}

// NewGroup returns a Group with no overlays.
func NewGroup(o Options) *Group {
	g := &Group{
		Options: o, slots: make(path.Slots, probingPeers), limiter: probing.NewLimiter(), strangers: newStrangers(),
		wakeup: make(chan struct{}, 1), changed: map[*Peer]bool{},
	}
	g.published.Store(new([]*Snapshot))
	return g
}

// HostChanged says that a View may be out of date. It never blocks.
func (g *Group) HostChanged() {
	if len(g.Snapshots()) > 0 && !g.hostChanged.Swap(true) {
		g.wake()
	}
}

func (g *Group) wake() {
	select {
	case g.wakeup <- struct{}{}:
	default:
	}
}

// Load loads the programs unless they are loaded. If it cannot, the overlays say why.
func (g *Group) Load() {
	if g.programs != nil {
		return
	}
	loaded, err := g.System.LoadOverlays()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.programs = loaded
	g.loadErr = err
}

// Loaded reports whether the programs are.
func (g *Group) Loaded() bool { return g.programs != nil }

// Configure puts configs in force, and keeps what is known of each port's peers. inherited is what a predecessor knew.
// Before TakeOver, it changes nothing about any packet.
func (g *Group) Configure(configs []Config, inherited []record.Overlay) {
	if len(configs) > 0 {
		g.Load()
	} else {
		g.stopWork()
	}
	g.mu.Lock()
	g.replaceOverlays(configs)
	g.reviewHost(time.Now())
	for _, o := range g.overlays {
		o.adopt(inherited)
	}
	g.publish()
	g.mu.Unlock()

	switch {
	case len(configs) == 0:
		g.unload()
	case g.serving:
		g.startWork()
	}
}

func (g *Group) replaceOverlays(configs []Config) {
	old := g.overlays
	g.overlays = nil
	for _, o := range old {
		if !slices.ContainsFunc(configs, o.isFor) {
			g.Log.Info("removed", "overlay", o.cfg.Name)
			o.close()
		}
	}
	for _, cfg := range configs {
		var o *Overlay
		if i := slices.IndexFunc(old, func(o *Overlay) bool { return o.isFor(cfg) }); i >= 0 {
			o = old[i]
		} else {
			o = newOverlay(g)
		}
		o.configure(cfg)
		g.overlays = append(g.overlays, o)
	}
}

// TakeOver is the point from which packets are ours.
func (g *Group) TakeOver() {
	g.mu.Lock()
	g.serving = true
	g.mu.Unlock()
	if len(g.overlays) > 0 {
		g.startWork()
	}
}

func (g *Group) startWork() {
	g.mu.Lock()
	if g.programs != nil {
		if err := g.programs.TakeOver(receiver{g}); err != nil {
			g.Log.Error("the overlays could not be taken over; restart the daemon with a stop", "error", err)
		}
		g.attachToLinks(attachPatience)
	}
	g.mu.Unlock()
	if g.stop == nil {
		var ctx context.Context
		ctx, g.stop = context.WithCancel(context.Background())
		g.hostChanged.Store(true) // Changes went unheard while there was no overlay.
		g.running.Go(func() { g.run(ctx) })
	}
}

func (g *Group) run(ctx context.Context) {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		ticked := false
		select {
		case <-ctx.Done():
			return
		case <-g.wakeup:
		case <-ticker.C:
			ticked = true
		}
		g.visit(time.Now(), ticked)
	}
}

func (g *Group) visit(now time.Time, ticked bool) {
	g.changedMu.Lock()
	changed := g.changed
	g.changed = map[*Peer]bool{}
	g.changedMu.Unlock()

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.hostReviewDue(now) {
		g.reviewHost(now)
	}
	for p := range changed {
		p.assess(now)
	}
	if ticked {
		for _, o := range g.overlays {
			o.tick(now)
		}
		g.publish()
	}
}

// noteChange is called on a path's goroutine.
func (g *Group) noteChange(p *Peer) {
	g.changedMu.Lock()
	g.changed[p] = true
	g.changedMu.Unlock()
	g.wake()
	g.Changed()
}

// stopWork ends the Group's goroutine, and those that read.
func (g *Group) stopWork() {
	if g.stop != nil {
		g.stop()
		g.running.Wait()
		g.stop = nil
	}
	if g.programs != nil {
		g.programs.StopReading()
	}
}

// StopProbing ends every goroutine, and leaves the programs as they are for a successor.
func (g *Group) StopProbing() {
	g.stopWork()
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, o := range g.overlays {
		for _, p := range o.peers {
			p.path.Close()
		}
	}
	g.publish()
}

// Close leaves the kernel's devices to themselves, unless a successor has the programs.
func (g *Group) Close() {
	g.StopProbing()
	g.unload()
}

func (g *Group) unload() {
	if g.programs != nil {
		g.programs.Close()
		g.programs = nil
	}
}
