package peer

import (
	"cmp"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/wire/record"
)

const (
	// A pair that a reload removes is sent on until another is answered, for replacingTime at most.
	// It then admits data for closingTime more, while the peer is told to stop using it.
	replacingTime = 5 * time.Second
	closingTime   = 2 * time.Second
)

// pairKey is where a pair comes from.
type pairKey struct {
	// local and remote are items of the configured lists, or empty.
	local, remote, vrf string
	// learned is set, in place of remote, for a pair that a roaming peer has proven.
	learned roaming.Origin
}

func (k pairKey) isLearned() bool { return k.learned.Remote.IsValid() }

// pair is one of a tunnel's pairs of outer addresses. It has a path whenever the host allows.
type pair struct {
	pairKey
	made      time.Time
	placement placement
	// member is set while the placement has addresses.
	member *member
	// findings, if set, are what its first path starts from.
	findings *record.Path
	// removed is set once the Config no longer has it, and closeAt when it is to go.
	removed, closeAt time.Time

	// source, unless zero, is what a trial has found to work, or is trying. trialOf is set while it is only that.
	source  source
	trialOf *pair
	// search is how far the search for another source has got. answeredHere says that the present one has worked.
	search       search
	answeredHere bool

	// state is that of its path when last assessed, or nil. Of upSince and downSince, one is set.
	state              *path.State
	upSince, downSince time.Time
	// retestSize is that of state, when the path was last up. It too outlasts the path.
	retestSize int
	// mtu is what was last known of its path's size. It outlasts the path, so that the device's MTU does not flap.
	mtu pairMTU

	// candidate is guarded by forwarding.mu.
	candidate failover.Candidate
}

func newPair(key pairKey) *pair {
	now := time.Now()
	return &pair{pairKey: key, made: now, downSince: now}
}

// isConfigured reports whether the pair has a remote in the Config, and is no trial.
func (pr *pair) isConfigured() bool { return pr.remote != "" && pr.trialOf == nil }

// isListed reports whether status shows the pair. The others stand for nothing yet.
func (pr *pair) isListed() bool {
	if pr.trialOf != nil {
		return pr.isUp()
	}
	return pr.path() != nil || pr.remote != "" && pr.removed.IsZero()
}

// path returns the one that carries the tunnel for this pair, or nil.
func (pr *pair) path() *pool.Path {
	if pr.member == nil {
		return nil
	}
	on, _ := pr.member.Path()
	return on
}

// waitsFor says what the pair lacks, if anything.
func (pr *pair) waitsFor() string {
	if pr.member != nil {
		return cmp.Or(pr.member.Clash(), pr.placement.waiting)
	}
	return pr.placement.waiting
}

// waits reports whether a pair whose path has a state must be called waiting all the same.
func (pr *pair) waits(state *path.State) bool {
	on := pr.path()
	assumedUp := on != nil && on.Peer == path.PeerSilent
	return pr.waitsFor() != "" && !pr.placement.looping && (!state.Up || assumedUp)
}

func (pr *pair) isUp() bool { return pr.state != nil && pr.state.Up && !pr.waits(pr.state) }

// pairsFor returns the pairs that the tunnel would have with cfg, in order of preference, and those that it would give up.
// Pairs that it has already are among them as they are.
func (p *Peer) pairsFor(cfg *Config) (pairs, givenUp []*pair) {
	sameTunnel := cfg.Port == p.cfg.Port && cfg.VNI == p.cfg.VNI && cfg.VRF == p.cfg.VRF
	for _, pr := range p.pairs {
		if pr.isLearned() && cfg.Path.Roaming && sameTunnel && slices.Contains(cfg.Locals, pr.local) {
			pairs = append(pairs, pr)
		}
	}
	for _, local := range cfg.Locals {
		for _, remote := range cfg.Remotes {
			key := pairKey{local: local, remote: remote, vrf: cfg.VRF}
			pr := cmp.Or(p.findPair(key), newPair(key))
			pairs = append(pairs, pr)
			pairs = append(pairs, p.trialsOf(pr)...)
		}
	}
	if !sameTunnel || cfg.Path.Standard {
		return pairs, nil
	}
	for _, pr := range p.pairs {
		if pr.isUp() && pr.isConfigured() && !slices.Contains(pairs, pr) {
			givenUp = append(givenUp, pr)
		}
	}
	return pairs, givenUp
}

func (p *Peer) findPair(key pairKey) *pair {
	if i := slices.IndexFunc(p.pairs, func(pr *pair) bool { return pr.pairKey == key && pr.trialOf == nil }); i >= 0 {
		return p.pairs[i]
	}
	return nil
}

func (p *Peer) setPairs(pairs, givenUp []*pair) {
	now := time.Now()
	for _, pr := range pairs {
		pr.removed = time.Time{}
		pr.closeAt = time.Time{}
	}
	for _, pr := range givenUp {
		pr.removed = cmp.Or(pr.removed, now)
		pr.closeAt = cmp.Or(pr.closeAt, now.Add(replacingTime))
	}
	p.pairs = slices.Concat(pairs, givenUp)
}

// revisePairs makes the changes to a tunnel's pairs that need no look at the host, and reports whether there were any.
func (p *Peer) revisePairs(now time.Time) bool {
	if len(p.pairs) == 1 && !p.cfg.Path.Roaming {
		return false
	}
	before := p.pairs
	p.pairs = slices.Clone(p.pairs)
	p.closeRemoved(now)
	if p.cfg.Path.Roaming {
		p.learn(now)
	}
	for _, pr := range before {
		if pr.isConfigured() {
			p.judgeTrials(now, pr)
		}
	}
	return !slices.Equal(before, p.pairs)
}

// closeRemoved makes before it breaks.
func (p *Peer) closeRemoved(now time.Time) {
	replaced := slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.removed.IsZero() && pr.isUp() })
	p.pairs = slices.DeleteFunc(p.pairs, func(pr *pair) bool {
		if pr.removed.IsZero() {
			return false
		}
		if replaced {
			pr.closeAt = probing.Earliest(pr.closeAt, now.Add(closingTime))
		}
		return probing.Due(pr.closeAt, now) || !pr.isUp()
	})
}
