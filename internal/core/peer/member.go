package peer

import (
	"math"
	"slices"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/pathprobe"
)

// member is the tunnel on one path, with its share of both datapaths there. It implements path.Traffic.
// It lasts while any pair comes to the same addresses, so that no packet is lost to a change of pairs.
type member struct {
	*pool.Member
	vni        uint32
	forwarding *forwarding
	socket     *socket.Tunnel
	// narrowestMTU is as in its pool.Want.
	narrowestMTU int
	// countersErr says why the kernel path has no counters for this path, which then goes by socket. It is the supervisor's.
	countersErr error

	// The rest is guarded by forwarding.mu. counters is nil without the kernel path, and retired holds those of earlier ones.
	kernel   system.Kernel
	counters system.PathCounters
	retired  datapath.Counters
}

// joinPaths refers to the paths that the pairs have come to, and lets go of the others.
func (p *Peer) joinPaths() {
	var joined []*member
	for _, pr := range p.pairs {
		at := &pr.placement
		at.looping = p.group.devices.loops(at.via)
		pr.member = nil
		if !at.route.Local.IsValid() {
			continue
		}
		key := pr.pathKey(p.cfg, at.route)
		// Data is admitted from any port, so two paths to one address need keys that differ.
		if slices.ContainsFunc(joined, func(m *member) bool {
			return m.Key.PortKey == key.PortKey && m.Key.Remote.Addr() == key.Remote.Addr() && m.Key.Seen == key.Seen
		}) {
			at.waiting = pool.SameIdentity(p.name)
			continue
		}
		pr.member = p.memberOf(key, pr)
		pr.member.narrowestMTU = p.narrowestBut(pr)
		pr.member.Set(p.want(pr))
		joined = append(joined, pr.member)
	}
	p.keepMembers(joined)
	p.keepListeners()
}

func (p *Peer) memberOf(key pool.PathKey, pr *pair) *member {
	var learned *pool.Learned
	if pr.isLearned() {
		learned = &pool.Learned{Secrets: p.cfg.Path.Secrets, Findings: pr.findings}
	}
	pr.findings = nil
	if i := slices.IndexFunc(p.members, func(m *member) bool { return m.Key == key && m.vni == p.cfg.VNI }); i >= 0 {
		return p.members[i]
	}
	return &member{Member: p.group.Pool.Join(p, key, learned), vni: p.cfg.VNI, forwarding: &p.forwarding, socket: p.forwarding.socket.AddPath()}
}

// keepMembers leaves every path but those of kept.
func (p *Peer) keepMembers(kept []*member) {
	p.forwarding.unbindUnless(func(b *binding) bool { return slices.Contains(kept, b.member) })
	for _, m := range p.members {
		if !slices.Contains(kept, m) {
			m.Leave()
			m.socket.RemovePath()
		}
	}
	p.members = kept
}

func (p *Peer) want(pr *pair) pool.Want {
	shared := p.forwarding.socket
	want := pool.Want{
		Settings: p.cfg.Path, Socket: pr.member.socket,
		Link: pr.placement.route.Bound, LinkMTU: pr.linkMTU(),
		CRCAll: p.cfg.CRCAll, Closing: !pr.removed.IsZero(), Looping: pr.placement.looping,
		Trial: pr.trialOf != nil, NarrowestMTU: pr.member.narrowestMTU,
		Tunnel: path.Tunnel{
			VNI: p.cfg.VNI, TAP: p.cfg.TAP, Echo: pr.placement.echo, DeviceDown: p.device.down, OffKernelPath: p.offKernel,
			Drops: &shared.Drops, Warnings: &shared.Warnings, Traffic: pr.member,
		},
	}
	copy(want.Tunnel.MAC[:], p.device.MAC())
	return want
}

func (pr *pair) linkMTU() int {
	return min(max(pr.placement.route.LinkMTU, pathprobe.MinMTU), math.MaxUint16)
}

// useKernel gives the member counters on a kernel path, or with nil none.
func (m *member) useKernel(k system.Kernel) {
	if m.kernel == k {
		return
	}
	if m.counters != nil {
		m.retired.Add(m.counters.Read())
		m.counters.Close()
	}
	m.kernel = k
	m.counters = nil
	m.countersErr = nil
	if k != nil {
		m.counters, m.countersErr = k.NewPathCounters()
	}
}

// Counters gives the packets and bytes of this path, with the drops of all.
func (m *member) Counters() (socket, kernel datapath.Counters) {
	m.forwarding.mu.Lock()
	defer m.forwarding.mu.Unlock()
	kernel = m.retired
	if m.counters != nil {
		kernel.Add(m.counters.Read())
	}
	all := m.forwarding.kernel.counters()
	kernel.RxZero = all.RxZero
	kernel.RxChecksummed = all.RxChecksummed
	kernel.RxDropped = all.RxDropped - all.RxLostInEngine
	kernel.RxUndelivered = all.RxLostInEngine
	return m.socket.Counters(), kernel
}
