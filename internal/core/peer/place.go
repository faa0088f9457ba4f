package peer

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path/echo"
	"github.com/udptund/udptund/internal/wire/message"
)

var errNoPeerYet = errors.New("the peer roams, and has not been heard from")

// placement is where a pair stands on the host.
type placement struct {
	// route has no addresses while the pair cannot have a path.
	route underlay.Route
	// waiting says what is missing. A pair that lacks only its route keeps its path, so that
	// replacing a route does not interrupt it. So does one that lacks its local address, until it is down.
	waiting string
	// bindError is set if what is missing is a port.
	bindError error
	// blocked says that packets cannot leave now, for want of the address, the route or the carrier.
	blocked bool
	// via is the link that the route to the peer takes now, or 0. looping is as in deviceTable.
	via     int
	looping bool
	// echo is set for a tunnel with a ProbeAddress, apart from its identifier.
	echo echo.Config
}

// placePairs finds the addresses, the route and the ports of each pair.
func (p *Peer) placePairs(host *pass, now time.Time) {
	for _, pr := range p.pairs {
		if pr.trialOf == nil {
			p.placePair(host, pr)
		}
	}
	p.makeTrials(host, now)
	for _, pr := range p.pairs {
		if pr.trialOf != nil {
			p.placePair(host, pr)
		}
	}
	if p.device.Device == nil {
		return
	}
	if nestingChanged := p.group.devices.setVia(p.device.Index(), p.pairs[0].placement.via); nestingChanged {
		p.group.HostChanged()
	}
}

func (p *Peer) placePair(host system.View, pr *pair) {
	if !p.keepsSource(host, pr) {
		pr.source = source{}
	}
	at := p.place(host, pr)
	if at.route.Local != pr.placement.route.Local {
		pr.answeredHere = false
	}
	if r := at.route; r != pr.placement.route && r.Local.IsValid() {
		link, _ := host.LinkAt(r.Link)
		p.log.Debug("looked up the way to the peer", "local", r.Local.String(), "remote", r.Remote.String(),
			"link", link.Name, "link_mtu", r.LinkMTU, "carrier", !r.NoCarrier)
	}
	pr.placement = at
}

func (p *Peer) place(host system.View, pr *pair) placement {
	if p.device.Device == nil {
		return placement{waiting: p.device.absence().Error()}
	}
	at := p.findRoute(host, p.cfg, pr)
	if at.route.Local.IsValid() && p.cfg.ProbeAddress.IsValid() {
		var err error
		at.echo, err = p.echoSource(host)
		if err != nil {
			return placement{waiting: err.Error()}
		}
	}
	if err := p.openPorts(host, p.cfg, pr, at.route); err != nil {
		return placement{waiting: err.Error(), bindError: err}
	}
	return at
}

func (p *Peer) openPorts(host system.View, cfg *Config, pr *pair, r underlay.Route) error {
	if !r.Local.IsValid() {
		return nil
	}
	return p.group.Pool.OpenPorts(host, pr.pathKey(cfg, r).PortKey, cfg.Path.SourcePorts)
}

func (pr *pair) pathKey(cfg *Config, r underlay.Route) pool.PathKey {
	if pr.isLearned() {
		return pool.PathKey{PortKey: portKey(r, r.Local, cfg.Port), Remote: pr.learned.Remote, Seen: pr.learned.Seen}
	}
	_, remotePort := underlay.SplitRemote(pr.remote)
	return pool.PathKey{
		PortKey: portKey(r, r.Local, cmp.Or(pr.source.port, cfg.Port)),
		Remote:  netip.AddrPortFrom(r.Remote, cmp.Or(remotePort, cfg.Port)),
		Seen:    message.Addresses{From: r.Remote, To: r.Local},
	}
}

// query asks for the way to a pair's remote, or says why its address is not known.
func (p *Peer) query(host system.View, cfg *Config, pr *pair) (q underlay.Query, err error) {
	q = cfg.localQuery(pr.local)
	q.Tunnels = p.group.devices.forQuery()
	q.Link = cmp.Or(pr.source.Link, q.Link)
	q.Current = cmp.Or(pr.source.Address, pr.placement.route.Local)
	q.Failing = !p.keepsSource(host, pr)
	switch name := p.group.names.use(p, pr.remoteHost()); {
	case pr.isLearned():
		q.Local = pr.learned.Local.Addr()
		q.Remote = pr.learned.Remote.Addr()
	case name != nil:
		q.Remote, err = name.Addr()
	case pr.remote == "":
		err = cmp.Or(p.listening.fault, errNoPeerYet)
	default:
		q.Remote, err = netip.ParseAddr(pr.remoteHost())
	}
	return q, err
}

func (pr *pair) remoteHost() string {
	host, _ := underlay.SplitRemote(pr.remote)
	return host
}

func (p *Peer) findRoute(host system.View, cfg *Config, pr *pair) placement {
	q, err := p.query(host, cfg, pr)
	if err != nil {
		return placement{waiting: err.Error()}
	}
	var at placement
	route, err := host.Resolve(q)
	if err == nil {
		at.via = route.Link
	}
	if p.device.Device != nil && at.via == p.device.Index() {
		err = errors.New("the route to the peer leads into the tunnel itself")
		q.Failing = false
		route, _ = host.Resolve(q)
	}
	switch last := pr.placement.route; {
	case err == nil:
		at.route = route
		at.blocked = route.NoCarrier
	case route.Local == last.Local && route.Remote == last.Remote && route.Scope == last.Scope && route.VRF == last.VRF:
		// The addresses are the same, so the path stays, with the MTU of the link that it had.
		at.route = last
		at.blocked = true
		at.waiting = err.Error()
	default:
		at.waiting = err.Error()
	}
	return at
}

// echoSource picks the inner address and MAC that echo requests come from: the device's, or its bridge's.
func (p *Peer) echoSource(host system.View) (echo.Config, error) {
	cfg := echo.Config{TAP: p.cfg.TAP, Target: p.cfg.ProbeAddress}
	prefixes := p.cfg.Addresses
	owner := cmp.Or(p.cfg.Bridge, p.name)
	if link, found := host.Link(owner); found {
		cfg.MAC = link.MAC
		prefixes = slices.Concat(host.Addresses(link.Index), prefixes)
	}
	at := slices.IndexFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(cfg.Target) })
	if at < 0 {
		at = slices.IndexFunc(prefixes, func(p netip.Prefix) bool {
			return p.Addr().Is4() == cfg.Target.Is4() && !p.Addr().IsLinkLocalUnicast()
		})
	}
	if at < 0 {
		return cfg, fmt.Errorf("%s has no address from which to reach probe_address %s", owner, cfg.Target)
	}
	cfg.Source = prefixes[at].Addr()
	return cfg, nil
}

// Check binds the ports that cfg needs, and says what else would keep it from working. It changes nothing of the Peer.
// What a running tunnel already waits for is no error. Nor is a missing bridge at a start, where it may simply be late.
func (p *Peer) Check(host system.View, cfg *Config, starting bool) error {
	if !starting && cfg.Bridge != "" && cfg.Bridge != p.cfg.Bridge && !host.IsBridge(cfg.Bridge) {
		return fmt.Errorf("there is no bridge %s; create it first", cfg.Bridge)
	}
	if p.device.Device != nil && cfg.TAP != p.cfg.TAP && p.device.Persistent() {
		return errors.New("the mode of a persistent device cannot change; use another name")
	}
	samePorts := cfg.Port == p.cfg.Port && cfg.Path.SourcePorts == p.cfg.Path.SourcePorts
	pairs, _ := p.pairsFor(cfg)
	for _, pr := range pairs {
		if pr.source.port != 0 || pr.trialOf != nil {
			continue
		}
		err := p.openPorts(host, cfg, pr, p.findRoute(host, cfg, pr).route)
		waitedAlready := samePorts && pr.waitsFor() != ""
		if err != nil && !waitedAlready && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return err
		}
	}
	return nil
}
