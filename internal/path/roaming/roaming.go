// Package roaming learns where a tunnel's peer is, and keeps RFC 6936's check of the source address.
//
// A request that proves the key, from an address or port that the tunnel has no path to, earns one
// challenge to where it came from. The challenge is an ordinary request with a fresh nonce. Only the answer
// to that, from the same address and with the key, makes a path (as in RFC 9000 §8.2). Data never does.
// The Gate sees to that. At the other end, the Introducer sends such requests for the tunnels that need them.
//
// It has no socket, goroutine or clock.
package roaming

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/wire/message"
)

// MaxPaths is the most that a tunnel keeps of those that it has learned.
const MaxPaths = 4

// challengeLife is how long a challenge may take to be answered.
const challengeLife = 5 * time.Second

// A recorded request can be sent again from anywhere. It is known by its old sequence number, and has
// a rate of its own, so that it cannot crowd out the real peer. That is not zero, since a peer's clock may be set back.
var (
	freshRate = limit.Rate{PerSecond: 20, Burst: 8}
	staleRate = limit.Rate{PerSecond: 1, Burst: 1}
)

// Origin is where a peer has been heard from.
type Origin struct {
	// Local is the address and port that it reached, and Remote those that it came from.
	Local, Remote netip.AddrPort
	// Seen are the two addresses as the peer sees them.
	Seen message.Addresses
}

// Keys returns the keys of a path to the peer.
func (o Origin) Keys(secrets [][]byte) *message.Keys {
	return message.NewKeys(secrets, o.Seen.To, o.Seen.From, o.Local.Port())
}

// Config is what a Gate knows of its tunnel.
type Config struct {
	TAP     bool
	Secrets [][]byte
	// Known has the origins that the tunnel has paths to.
	Known []Origin
}

// Gate guards one tunnel. Its zero value is ready for Configure. It is safe for concurrent use.
type Gate struct {
	mu  sync.Mutex
	cfg Config
	// keys are those of the last origin to be checked, so that a flood of copies allocates nothing.
	keys   *message.Keys
	keysOf message.Addresses

	// senders has the highest sequence number of each of the latest addresses to prove the key.
	senders      []sender
	fresh, stale limit.Bucket
	pending      []challenge
	proven       []Origin
}

type sender struct {
	address  netip.Addr
	sequence uint64
}

type challenge struct {
	Origin
	nonce uint64
	sent  time.Time
}

// Configure puts cfg in force.
func (g *Gate) Configure(cfg Config) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cfg = cfg
	g.keys = nil
}

// Outcome is what has become of a control message. The zero value leaves it to the path that it came by.
type Outcome struct {
	// Challenge, if set, is to be sent back to where the message came from.
	Challenge []byte
	// Proven says that TakeProven has a new origin.
	Proven bool
	// Dropped says that the message was refused, for Cause.
	Dropped bool
	Cause   drop.Cause
}

// Taken reports whether the message is of no more use.
func (o Outcome) Taken() bool { return o.Challenge != nil || o.Proven || o.Dropped }

func dropped(cause drop.Cause) Outcome { return Outcome{Dropped: true, Cause: cause} }

// Receive takes a control message for the tunnel. hasPath says that the tunnel has a path to its source address.
func (g *Gate) Receive(now time.Time, local, source netip.AddrPort, payload []byte, hasPath bool) Outcome {
	m, _, err := message.Peek(payload)
	g.mu.Lock()
	defer g.mu.Unlock()
	asked := slices.IndexFunc(g.pending, func(c challenge) bool {
		sameEnds := c.Local == local && c.Remote.Addr() == source.Addr()
		return c.nonce == m.Nonce && sameEnds && now.Sub(c.sent) < challengeLife
	})
	switch {
	case err != nil:
	case m.Kind == message.Answer && asked >= 0:
		return g.answered(asked, payload)
	case m.Kind != message.Request:
	case m.Addresses.From.IsValid():
		o := Origin{Local: local, Remote: source, Seen: m.Addresses}
		if !slices.Contains(g.cfg.Known, o) {
			return g.challenge(now, o, payload)
		}
	case !hasPath && source.Port() == local.Port():
		// A peer before 0.3.0 does not introduce itself, and listens only on the tunnel port.
		seen := message.Addresses{From: source.Addr(), To: local.Addr()}
		return g.challenge(now, Origin{Local: local, Remote: source, Seen: seen}, payload)
	}
	if hasPath {
		return Outcome{}
	}
	return dropped(drop.UnknownPeer)
}

func (g *Gate) verify(o Origin, payload []byte) (message.Message, error) {
	if g.keys == nil || g.keysOf != o.Seen {
		g.keys = o.Keys(g.cfg.Secrets)
		g.keysOf = o.Seen
	}
	return message.Parse(payload, g.keys)
}

func (g *Gate) challenge(now time.Time, o Origin, payload []byte) Outcome {
	request, err := g.verify(o, payload)
	reflected := o.Seen.From == o.Local.Addr() // It is a request of our own.
	if err != nil || g.keys == nil || reflected {
		return dropped(drop.AuthFailed)
	}
	if len(payload) < message.RequestLen {
		return dropped(drop.Malformed) // The challenge would be the larger.
	}
	fresh := g.noteSequence(o.Seen.From, request.Sequence)
	if fresh {
		if !g.fresh.Allow(now, freshRate) {
			return dropped(drop.RateLimited)
		}
	} else if !g.stale.Allow(now, staleRate) {
		return dropped(drop.Replayed)
	}
	c := challenge{Origin: o, nonce: rand.Uint64(), sent: now}
	g.pending = appendLatest(g.pending, c, 2*MaxPaths)
	// A path counts its messages from the clock too, so those of the one to come will follow this.
	m := message.Message{Kind: message.Request, Flags: message.TAP.If(g.cfg.TAP), VNI: request.VNI, Nonce: c.nonce, Sequence: uint64(now.UnixNano())}
	return Outcome{Challenge: m.Append(nil, message.RequestLen, g.keys)}
}

// noteSequence reports whether a sequence number is the highest yet from an address.
func (g *Gate) noteSequence(address netip.Addr, sequence uint64) (fresh bool) {
	i := slices.IndexFunc(g.senders, func(s sender) bool { return s.address == address })
	if i < 0 {
		g.senders = appendLatest(g.senders, sender{address, sequence}, 4*MaxPaths)
		return true
	}
	fresh = sequence > g.senders[i].sequence
	g.senders[i].sequence = max(g.senders[i].sequence, sequence)
	return fresh
}

func (g *Gate) answered(asked int, payload []byte) Outcome {
	o := g.pending[asked].Origin
	if _, err := g.verify(o, payload); err != nil {
		return dropped(drop.AuthFailed)
	}
	g.pending = slices.Delete(g.pending, asked, asked+1)
	g.proven = appendLatest(g.proven, o, MaxPaths)
	return Outcome{Proven: true}
}

// TakeProven returns the origins that have answered a challenge since the last call, oldest first.
func (g *Gate) TakeProven() (proven []Origin) {
	g.mu.Lock()
	defer g.mu.Unlock()
	proven = g.proven
	g.proven = nil
	return proven
}

func appendLatest[T any](list []T, item T, most int) []T {
	return append(slices.Delete(list, 0, max(len(list)+1-most, 0)), item)
}
