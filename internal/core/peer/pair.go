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
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
)

// closingTime is how long a pair that a reload removes still admits data, while the peer is told to stop using it.
const closingTime = 2 * time.Second

// pairKey is where a pair comes from.
type pairKey struct {
	// local and remote are items of the configured lists, or empty.
	local, remote, vrf string
	// learned is set, in place of remote, for a pair that a roaming peer has proven.
	learned roaming.Origin
	// spare marks a pair that tries the host's new address, while the one with the same key keeps to the old.
	spare bool
}

func (k pairKey) isLearned() bool { return k.learned.Remote.IsValid() }

// isConfigured reports whether the pair has a remote in the Config, and is not a spare.
func (k pairKey) isConfigured() bool { return k.remote != "" && !k.spare }

// pair is one of a tunnel's pairs of outer addresses. It has a path whenever the host allows.
type pair struct {
	pairKey
	made      time.Time
	placement placement
	// member is set while the placement has addresses.
	member *member
	// findings, if set, are what its first path starts from.
	findings *record.Path
	// closeAt is set once the Config no longer has it.
	closeAt time.Time

	// state is that of its path when last assessed, or nil. downSince is unset if that was up.
	state     *path.State
	downSince time.Time
	// mtu is the most that the device may have for its sake. It outlasts the path, so that the device's does not flap.
	mtu int

	// candidate is guarded by forwarding.mu.
	candidate failover.Candidate
}

func newPair(key pairKey) *pair {
	now := time.Now()
	return &pair{pairKey: key, made: now, downSince: now}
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

// origin gives the addresses that the keys of the pair's path are bound to.
func (pr *pair) origin(key pool.PathKey) roaming.Origin {
	if pr.isLearned() {
		return pr.learned
	}
	return roaming.Origin{Local: key.Local, Remote: key.Remote, Seen: message.Addresses{From: key.Remote.Addr(), To: key.Local.Addr()}}
}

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
			pairs = append(pairs, cmp.Or(p.findPair(key), newPair(key)))
			key.spare = true
			if spare := p.findPair(key); spare != nil {
				pairs = append(pairs, spare)
			}
		}
	}
	keepsOne := slices.ContainsFunc(pairs, func(pr *pair) bool { return pr.isLearned() || pr.isConfigured() && pr.isUp() })
	if !keepsOne || !sameTunnel || cfg.Path.Standard {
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
	if i := slices.IndexFunc(p.pairs, func(pr *pair) bool { return pr.pairKey == key }); i >= 0 {
		return p.pairs[i]
	}
	return nil
}

func (p *Peer) setPairs(pairs, givenUp []*pair) {
	for _, pr := range pairs {
		pr.closeAt = time.Time{}
	}
	for _, pr := range givenUp {
		pr.closeAt = cmp.Or(pr.closeAt, time.Now().Add(closingTime))
	}
	p.pairs = slices.Concat(pairs, givenUp)
}

// revisePairs makes the changes to a tunnel's pairs that no reload asks for, and reports whether there were any.
func (p *Peer) revisePairs(now time.Time) bool {
	if len(p.pairs) == 1 && !p.cfg.Path.Roaming && !p.pairs[0].placement.stale {
		return false
	}
	before := p.pairs
	p.pairs = slices.DeleteFunc(slices.Clone(p.pairs), func(pr *pair) bool { return probing.Due(pr.closeAt, now) })
	if p.cfg.Path.Roaming {
		p.learn(now)
	}
	for _, pr := range slices.Clone(p.pairs) {
		if pr.isConfigured() {
			p.reviseSpare(pr)
		}
	}
	return !slices.Equal(before, p.pairs)
}

// reviseSpare adds a second pair on the host's new address while a pair's own is deprecated or gone, if the peer
// can follow a move. That spare takes the first one's place once it fails, and is dropped if the old address is good again.
func (p *Peer) reviseSpare(pr *pair) {
	key := pr.pairKey
	key.spare = true
	spare := p.findPair(key)
	at := slices.Index(p.pairs, pr)
	switch {
	case spare == nil:
		if pr.placement.stale && pr.isUp() && pr.state.PeerRole.Has(message.Roams) {
			p.pairs = slices.Insert(p.pairs, at+1, newPair(key))
		}
	case !pr.isUp():
		spare.spare = false
		p.pairs = slices.Delete(p.pairs, at, at+1)
	case !pr.placement.stale:
		p.pairs = slices.DeleteFunc(p.pairs, func(other *pair) bool { return other == spare })
	}
}
