package peer

import (
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/keepalive"
)

// Record returns what a successor should know of the tunnel. There is nothing to know of one without a device.
func (s *Snapshot) Record() (saved record.Tunnel, hasDevice bool) {
	saved = s.saved
	saved.Counts, saved.Kernel = s.counts(s.queueDrops)
	return saved, saved.Name != ""
}

func (p *Peer) record() record.Tunnel {
	d := &p.device
	if d.Device == nil {
		return record.Tunnel{}
	}
	saved := record.Tunnel{
		Name: p.name, Descriptor: d.Descriptor(), Index: d.Index(), VRF: p.cfg.VRF, Port: p.cfg.Port, VNI: p.cfg.VNI,
		Addresses: slices.Clone(d.Addresses()), Bridge: p.cfg.Bridge, Isolated: d.isolated, QueueDrops: d.queueDrops.seen,
		State: p.condition.State, Reason: string(p.condition.Reason), Since: p.history.since,
	}
	for _, pr := range p.pairs {
		if pr.trialOf == nil && pr.removed.IsZero() {
			saved.Pairs = append(saved.Pairs, p.recordPair(pr))
		}
	}
	return saved
}

func (p *Peer) recordPair(pr *pair) record.Pair {
	saved := record.Pair{
		Local: pr.local, Remote: pr.remote, LocalInUse: pr.placement.route.Local, Up: pr.isUp(), InUse: p.inUse != nil && p.inUse.pair == pr,
		LocalPort: pr.source.port, Link: pr.source.Link,
	}
	if o := pr.learned; pr.isLearned() {
		saved.LocalInUse = o.Local.Addr()
		saved.RemoteInUse = o.Remote.Addr()
		saved.Learned = &record.Learned{Port: o.Remote.Port(), Itself: o.Seen.From, Us: o.Seen.To}
	} else if name := p.group.names[pr.remoteHost()]; name != nil {
		saved.RemoteInUse, _ = name.Addr()
	}
	return saved
}

// Adopt returns a Peer for each device that a predecessor has left, with the settings that it was last given.
// Each needs Configure or Close before the next Apply.
func (g *Group) Adopt(saved []record.Tunnel) (peers []*Peer) {
	byName := map[string]*Peer{}
	options := func(name string) device.Options {
		byName[name] = g.NewPeer(name)
		return byName[name].deviceOptions()
	}
	for _, found := range g.System.AdoptDevices(saved, options) {
		p := byName[found.Saved.Name]
		p.resume(found)
		peers = append(peers, p)
	}
	return peers
}

// resume gives a Peer those of its earlier settings, and that part of its state, that Configure looks at.
func (p *Peer) resume(found system.AdoptedDevice) {
	was := found.Saved
	p.cfg = &Config{TAP: found.TAP, VRF: was.VRF, Port: was.Port, VNI: was.VNI, Addresses: was.Addresses, Bridge: was.Bridge}
	p.setDevice(found.Device, found.Link.MTU)
	p.device.isolated = was.Isolated
	p.device.queueDrops.follow(was.QueueDrops, found.Link.Carrier)
	p.condition.State = was.State
	p.history.inherited = Condition{State: was.State, Reason: keepalive.Reason(was.Reason)}
	p.history.since = was.Since
	inUse := slices.IndexFunc(was.Pairs, func(saved record.Pair) bool { return saved.InUse })
	for i, saved := range was.Pairs {
		pr := p.resumePair(saved)
		if i < inUse {
			pr.candidate.Left(time.Now())
		}
		p.pairs = append(p.pairs, pr)
	}
}

func (p *Peer) resumePair(saved record.Pair) *pair {
	pr := newPair(pairKey{local: saved.Local, remote: saved.Remote, vrf: p.cfg.VRF})
	if l := saved.Learned; l != nil && allIPv6(saved.LocalInUse, saved.RemoteInUse, l.Itself, l.Us) {
		pr.learned = roaming.Origin{
			Local: netip.AddrPortFrom(saved.LocalInUse, p.cfg.Port), Remote: netip.AddrPortFrom(saved.RemoteInUse, l.Port),
			Seen: message.Addresses{From: l.Itself, To: l.Us},
		}
	}
	if name := p.group.names.use(p, pr.remoteHost()); name != nil && saved.RemoteInUse.Is6() {
		name.Assume(time.Now(), saved.RemoteInUse)
	}
	pr.placement.route.Local = saved.LocalInUse
	pr.source = source{Source: underlay.Source{Address: saved.LocalInUse, Link: saved.Link}, port: saved.LocalPort}
	pr.candidate.Worked = saved.InUse
	if saved.Up {
		pr.state = &path.State{Up: true}
		pr.upSince = pr.downSince
		pr.downSince = time.Time{}
	}
	return pr
}

func allIPv6(addresses ...netip.Addr) bool {
	return !slices.ContainsFunc(addresses, func(a netip.Addr) bool { return !a.Is6() })
}

// ResumeCounts has the counters go on from a predecessor's. It comes between Apply and Assess.
func (p *Peer) ResumeCounts(was record.Tunnel) {
	p.earlierCounts = record.Counts{}
	p.earlierCounts.AddAll(was.Counts)
	if h := p.forwarding.kernel.handle; h == nil || !h.KeptCounters() {
		p.earlierCounts.AddAll(was.Kernel)
	}
}
