package overlay

import (
	"cmp"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/record"
)

const (
	// A peer is forgotten after forgetAfter without data. One that is down has most likely left, and goes sooner.
	forgetAfter     = 5 * time.Minute
	forgetDownAfter = time.Minute
	// After idleAfter without sending, we no longer ask a peer to keep counts for us. Two ends would otherwise never forget each other.
	idleAfter = 30 * time.Second
)

// Peer is one remote end of an Overlay.
type Peer struct {
	overlay *Overlay
	key     programs.Key
	// vrf is the index of the local address's VRF, or 0.
	vrf      int
	found    time.Time
	log      hclog.Logger
	warnings health.Set
	end      *programs.End
	path     *path.Path
	remedy   atomic.Pointer[Remedy]
	snapshot atomic.Pointer[PeerSnapshot]

	// configured is what the path was last given.
	configured pathSettings
	// started says that the path's goroutine has.
	started, closed bool
	presence        presence
	traffic         traffic
	route           route
	// reassess, if set, is when to assess the Peer though nothing has changed.
	reassess time.Time

	asks   int
	askGap probing.Backoff
	// watched is as in pace.go. losingSince is unset unless data is being lost.
	watched     bool
	losingSince time.Time
}

func comparePeers(a, b *Peer) int {
	return cmp.Or(a.key.Remote.Compare(b.key.Remote), a.key.Local.Compare(b.key.Local))
}

// newPeer starts to count a remote end's packets. Follow it with openPath.
func (o *Overlay) newPeer(now time.Time, key programs.Key, vrf int) (*Peer, error) {
	end, err := o.group.programs.AddEnd(key)
	if err != nil {
		return nil, err
	}
	p := &Peer{overlay: o, key: key, vrf: vrf, found: now, end: end, log: o.log.With("remote", key.Remote, "local", key.Local)}
	p.warnings.Log = p.log
	p.warnings.Registry = o.group.Health
	p.traffic = traffic{sendsZero: o.settings.sendZero, rateFrom: now}
	p.remedy.Store(&Remedy{})
	p.snapshot.Store(&PeerSnapshot{peer: p, Since: now})
	p.lookUpRoute(o.group.System.View())
	return p, nil
}

// openPath makes the Peer one of its Overlay's. inherited may be nil.
func (p *Peer) openPath(now time.Time, inherited *record.Path) {
	g := p.overlay.group
	p.configured = p.pathSettings(now)
	p.warnings.SetInterval(p.configured.interval)
	p.path = path.New(path.Options{
		Local: netip.AddrPortFrom(p.key.Local, p.key.Port), Remote: netip.AddrPortFrom(p.key.Remote, p.key.Port),
		Peer: path.PeerUdptund, Inherited: inherited,
		Slots: g.slots, Limiter: g.limiter, Warnings: &p.warnings, Log: p.log,
		DaemonTunnels: func() int { return int(g.peerCount.Load()) },
		// Data passes no socket of ours, and has no CRC.
		Overrun:   func() uint64 { return 0 },
		CRCCounts: func() path.CRCCounts { return path.CRCCounts{} },
		// Probes have headers of our own making, so no label needs a lease.
		LabelSent: func(label uint32) uint32 { return label },
		Changed:   p.pathChanged,
	}, p.pathConfig())
	p.setRemedy(p.remedy.Load().following(p.path.State()))
	p.overlay.add(p)
	p.assess(now)
	p.ask(now)
}

// pathSettings are the parts of a path's Config that change. They are compared with ==.
type pathSettings struct {
	path.Overlay
	deviceSettings
	interval time.Duration
	linkMTU  int
}

func (p *Peer) pathSettings(now time.Time) pathSettings {
	o := p.overlay
	s := pathSettings{deviceSettings: o.settings, interval: o.pace.interval, linkMTU: p.route.linkMTU}
	s.sendZero = p.traffic.sendsZero
	s.Standard = p.presence.Presence == Standard
	s.Idle = now.Sub(p.traffic.lastSent) > idleAfter
	s.Quiet = s.interval > time.Second && !p.watched
	return s
}

func (p *Peer) pathConfig() path.Config {
	o := p.overlay
	s := p.configured
	return path.Config{
		Transport: transport{o.group.programs.Raw, p.key.Local, p.vrf}, SourcePorts: probing.Ports{Numbers: s.sourcePorts[:]},
		Overlay: &s.Overlay, TunnelPort: p.key.Port, Format: o.cfg.Format, Interval: s.interval, LinkMTU: s.linkMTU,
		SendZero: s.sendZero, ReceiveZero: s.acceptZero,
		Tunnels: []path.Tunnel{{TAP: true, DeviceDown: !s.listening, Drops: &o.drops, Warnings: &p.warnings, Traffic: pathTraffic{p.end}}},
	}
}

// configurePath costs little if nothing has changed.
func (p *Peer) configurePath(now time.Time) {
	settings := p.pathSettings(now)
	if settings == p.configured {
		return
	}
	p.configured = settings
	p.warnings.SetInterval(settings.interval)
	p.path.Configure(p.pathConfig())
	if p.started {
		p.path.Wake()
	}
}

// transport sends a path's probes.
type transport struct {
	raw   *udpport.Raw
	local netip.Addr
	vrf   int
}

func (t transport) Send(sourcePort uint16, to udpport.Destination, payload []byte) error {
	return t.raw.Send(udpport.Source{AddrPort: netip.AddrPortFrom(t.local, sourcePort), VRF: t.vrf}, to, payload)
}

func (p *Peer) tick(now time.Time) {
	before := p.traffic.read(now, p.end.Read())
	p.warnOfCounters(now, before)
	zeroChanged := p.traffic.sendsZero != p.configured.sendZero
	if probing.Due(p.reassess, now) || zeroChanged || p.followPresence(now) {
		p.assess(now)
	}
}

// followPresence reports whether that has changed.
func (p *Peer) followPresence(now time.Time) bool {
	was := p.presence.Presence
	p.presence.follow(now, signs{
		answers: p.path.State().Up, lastRequest: p.path.LastHeard(), lastData: p.traffic.lastReceived, interval: p.configured.interval,
	})
	if p.presence.Presence == was {
		return false
	}
	p.asks = 0
	p.askGap = probing.Backoff{}
	return true
}

func (p *Peer) isForgotten(now time.Time) bool {
	idle := now.Sub(probing.Latest(p.found, probing.Latest(p.traffic.lastSent, p.traffic.lastReceived)))
	return idle > forgetAfter || idle > forgetDownAfter && p.presence.Presence == Down
}

func (p *Peer) close() {
	p.closed = true
	p.path.Close()
	p.end.Close()
	p.warnings.Close(time.Now())
}
