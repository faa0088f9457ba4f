package tunnel

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/reconcile"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
)

// closingTime is how long a pair that a reload removes still admits data, while the peer is told to stop using it.
const closingTime = 2 * time.Second

var errNoPeerYet = errors.New("the peer roams, and has not been heard from")

// pairKey is where a pair comes from.
type pairKey struct {
	// local and remote are items of the configured lists, or empty.
	local, remote, vrf string
	// learned is set, in place of remote, for a pair that a roaming peer has proven.
	learned roaming.Origin
	// spare marks a pair that tries the host's new address, while the one with the same key keeps to the old.
	spare bool
}

// pair is one of a tunnel's pairs of outer addresses. It has a path whenever the host allows. It is guarded by Endpoint.mu.
type pair struct {
	pairKey
	// name is set if remote is a host name.
	name      *underlay.Name
	placement reconcile.Placement
	// path and traffic are set while the tunnel is bound to a path by this pair.
	path    *peerPath
	traffic *pathTraffic
	// mtu is the most that the device may have for its sake. It outlasts the path, so that the device's does not flap.
	mtu int

	// rebound, if set, is what its first path starts from.
	rebound *record.Path

	// state is that of its path when last looked at.
	state *path.State
	// up says that its path was when last looked at. changed is since when, or else when the pair was made.
	up      bool
	changed time.Time
	// closeAt is set once the Config no longer has it.
	closeAt time.Time

	// candidate is guarded by forwarding.mu instead.
	candidate failover.Candidate
}

func newPair(key pairKey) *pair { return &pair{pairKey: key, changed: time.Now()} }

func (k pairKey) isLearned() bool { return k.learned.Remote.IsValid() }

// isConfigured reports whether the pair has a remote in the Config, and is not a spare.
func (k pairKey) isConfigured() bool { return k.remote != "" && !k.spare }

// origin gives the addresses that a path's keys are bound to.
func (k pairKey) origin(path reconcile.PathKey) roaming.Origin {
	if k.isLearned() {
		return k.learned
	}
	return roaming.Origin{Local: path.Local, Remote: path.Remote, Seen: message.Addresses{From: path.Remote.Addr(), To: path.Local.Addr()}}
}

// localQuery asks for an item of `local`.
func localQuery(spec *Spec, local string) underlay.Query {
	q := underlay.Query{VRF: spec.VRF, Port: spec.Port, Mark: spec.Fwmark}
	if addr, err := netip.ParseAddr(local); err == nil {
		q.Local = addr
	} else {
		q.Link = local
	}
	return q
}

// describe returns the tunnel on one pair as it would be with spec, for a plan.
func (t *tunnel) describe(spec *Spec, p *pair) reconcile.Tunnel {
	d := reconcile.Tunnel{
		Name: spec.Name, Query: localQuery(spec, p.local), VNI: spec.VNI,
		SourcePorts: spec.SourcePorts.numbers(), Standard: spec.Peer == PeerStandard, TAP: spec.Mode == ModeTAP,
		Bridge: spec.Bridge, Addresses: spec.Addresses, ProbeAddress: spec.ProbeAddress, HasRoutes: len(spec.Routes) > 0,
		Route: p.placement.Route, Up: p.up,
	}
	switch {
	case p.isLearned():
		d.Query.Local, d.Query.Remote, d.RemotePort = p.learned.Local.Addr(), p.learned.Remote.Addr(), p.learned.Remote.Port()
	case p.name != nil:
		d.Query.Remote, d.Blocked = p.name.Addr()
	case p.remote == "":
		d.Blocked = cmp.Or(t.listenFault, errNoPeerYet)
	default:
		d.Query.Remote, d.Blocked = netip.ParseAddr(p.remote)
	}
	if p.spare && !p.placement.OnPath {
		d.Route = underlay.Route{} // It has found only the old address so far.
	}
	if t.device.Device != nil {
		d.Device = t.device.Index()
	}
	return d
}

// pairsFor returns the pairs that the tunnel would have with spec, in order of preference, and those that it would give up.
// Pairs that it has already are among them as they are. names has the host names in use, and gets any new one.
func (t *tunnel) pairsFor(spec *Spec, names func(remote string) *underlay.Name) (pairs, givenUp []*pair) {
	sameTunnel, kept := spec.Port == t.spec.Port && spec.VNI == t.spec.VNI && spec.VRF == t.spec.VRF, false
	for _, p := range t.pairs {
		if p.isLearned() && spec.Roaming && sameTunnel && slices.Contains(spec.locals(), p.local) {
			pairs, kept = append(pairs, p), true
		}
	}
	for _, local := range spec.locals() {
		for _, remote := range spec.remotes() {
			key := pairKey{local: local, remote: remote, vrf: spec.VRF}
			p := t.pair(key)
			if kept = kept || p != nil && p.up; p == nil {
				p = newPair(key)
				p.name = names(remote)
			}
			pairs = append(pairs, p)
			if key.spare = true; t.pair(key) != nil {
				pairs = append(pairs, t.pair(key))
			}
		}
	}
	for _, p := range t.pairs {
		if kept && sameTunnel && spec.Peer == PeerUdptund && p.up && p.isConfigured() && !slices.Contains(pairs, p) {
			givenUp = append(givenUp, p)
		}
	}
	return pairs, givenUp
}

func (t *tunnel) pair(key pairKey) *pair {
	if i := slices.IndexFunc(t.pairs, func(p *pair) bool { return p.pairKey == key }); i >= 0 {
		return t.pairs[i]
	}
	return nil
}

func (t *tunnel) setPairs(pairs, givenUp []*pair) {
	for _, p := range pairs {
		p.closeAt = time.Time{}
	}
	for _, p := range givenUp {
		p.closeAt = cmp.Or(p.closeAt, time.Now().Add(closingTime))
	}
	t.pairs = slices.Concat(pairs, givenUp)
}

// revisePairs makes the changes to a tunnel's pairs that no reload asks for, and reports whether there were any.
func (t *tunnel) revisePairs(now time.Time) bool {
	if len(t.pairs) == 1 && !t.spec.Roaming && !t.pairs[0].placement.Stale {
		return false
	}
	before := t.pairs
	t.pairs = slices.DeleteFunc(slices.Clone(t.pairs), func(p *pair) bool { return probing.Due(p.closeAt, now) })
	if t.spec.Roaming {
		t.learn(now)
	}
	for _, p := range slices.Clone(t.pairs) {
		if p.isConfigured() {
			t.reviseSpare(p)
		}
	}
	return !slices.Equal(before, t.pairs)
}

// reviseSpare makes before it breaks. While a pair's address is deprecated or gone, and the peer can follow a move,
// a spare tries the host's new address. It takes the pair's place if that fails.
func (t *tunnel) reviseSpare(p *pair) {
	key, at := p.pairKey, slices.Index(t.pairs, p)
	key.spare = true
	switch spare := t.pair(key); {
	case spare == nil && p.placement.Stale && p.up && p.path != nil && p.path.State().PeerRole.Has(message.Roams):
		spare = newPair(key)
		spare.name = p.name
		t.pairs = slices.Insert(t.pairs, at+1, spare)
	case spare == nil:
	case !p.up:
		spare.spare, t.pairs = false, slices.Delete(t.pairs, at, at+1)
	case !p.placement.Stale:
		t.pairs = slices.DeleteFunc(t.pairs, func(other *pair) bool { return other == spare })
	}
}
