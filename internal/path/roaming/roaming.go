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

// MaxPaths is the most that a tunnel keeps of those that it has learned. A peer's
// configuration gives it 16 at most, and each of those may be trying other sources.
const MaxPaths = 64

// challengeLife is how long a challenge may take to be answered.
const challengeLife = 5 * time.Second

// A recorded request can be sent again from anywhere, and only its nonce tells it from a new one. A request that is among
// the latest rememberedRequests earns no second challenge. Any other does, however old it may be, so that copies cannot
// use up an allowance that the real peer needs. A challenge is no larger than its request.
const (
	rememberedRequests = 1024
	maxPending         = 1024
)

var challengeRate = limit.Rate{PerSecond: 1000, Burst: 100}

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
	Known   []Known
}

// Known is an origin that the tunnel has a path to.
type Known struct {
	Origin
	// NextSequence takes the number of that path's next message.
	NextSequence func() uint64
}

// Gate guards one tunnel. Its zero value is ready for Configure. It is safe for concurrent use.
type Gate struct {
	mu  sync.Mutex
	cfg Config
	// keys are those of the last origin to be checked, so that a flood of copies allocates nothing.
	keys   *message.Keys
	keysOf message.Addresses

	// challenged has the nonces of the latest requests to earn a challenge.
	challenged []uint64
	rate       limit.Bucket
	pending    []challenge
	proven     []Origin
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
	g.expire(now)
	asked := slices.IndexFunc(g.pending, func(c challenge) bool {
		return c.nonce == m.Nonce && c.Local == local && c.Remote.Addr() == source.Addr()
	})
	switch {
	case err != nil:
	case m.Kind == message.Answer && asked >= 0:
		return g.answered(asked, payload)
	case m.Kind != message.Request:
	case m.Addresses.From.IsValid():
		o := Origin{Local: local, Remote: source, Seen: m.Addresses}
		if !slices.ContainsFunc(g.cfg.Known, func(k Known) bool { return k.Origin == o }) {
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
	if slices.Contains(g.challenged, request.Nonce) {
		return dropped(drop.Replayed)
	}
	if !g.rate.Allow(now, challengeRate) {
		return dropped(drop.RateLimited)
	}
	c := challenge{Origin: o, nonce: rand.Uint64(), sent: now}
	g.challenged = appendLatest(g.challenged, request.Nonce, rememberedRequests)
	g.pending = appendLatest(g.pending, c, maxPending)
	m := message.Message{Kind: message.Request, Flags: message.TAP.If(g.cfg.TAP), VNI: request.VNI, Nonce: c.nonce, Sequence: g.sequenceFor(now, o)}
	if request.Addresses.From.IsValid() {
		m.InReplyTo = request.Nonce
	}
	return Outcome{Challenge: m.Append(nil, message.RequestLen, g.keys)}
}

// sequenceFor numbers a challenge for a peer of 0.3.0 or earlier, whose replay window follows any message. If it hears from
// a path of ours under the same keys, the number is that path's next. Otherwise it is the clock, which the next path will count from too.
func (g *Gate) sequenceFor(now time.Time, o Origin) uint64 {
	for _, k := range g.cfg.Known {
		if k.Seen == o.Seen {
			return k.NextSequence()
		}
	}
	return uint64(now.UnixNano())
}

// expire forgets the challenges that are too old to be answered.
func (g *Gate) expire(now time.Time) {
	for len(g.pending) > 0 && now.Sub(g.pending[0].sent) >= challengeLife {
		g.pending = g.pending[1:]
	}
	if len(g.pending) == 0 {
		g.pending = nil
	}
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
	return append(list[max(len(list)+1-most, 0):], item)
}
