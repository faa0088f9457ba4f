package path

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/wire/message"
)

var (
	// requestRate bounds one path's answers (RFC 6936 §7). A validation sweep and a diagnosis fit in it together.
	requestRate = limit.Rate{PerSecond: 1000, Burst: 600}
	// unprovenRate bounds those to a peer that has restarted, until it has answered us, and so those to recordings.
	unprovenRate = limit.Rate{PerSecond: 20, Burst: 200}
)

const (
	// So many of the latest introductions may each earn challengesEach. One who sees an introduction can have it earn another.
	rememberedIntroductions = 64
	challengesEach          = 4
)

// controlChannel is what control messages remember from one Config to the next.
type controlChannel struct {
	sequence atomic.Uint64
	// damaged counts the zero-checksum messages that failed a check.
	damaged            atomic.Uint64
	requests, unproven limit.Bucket

	mu            sync.Mutex
	replays       message.ReplayGuard
	introductions []introduction
}

type introduction struct {
	nonce      uint64
	challenges int
}

// judge takes a message that has proven the key. A challenge is fresh by the nonce that it quotes, and its number is not looked at.
func (c *controlChannel) judge(m *message.Message) message.Freshness {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.InReplyTo == 0 {
		return c.replays.Admit(m.Sequence)
	}
	i := slices.IndexFunc(c.introductions, func(in introduction) bool { return in.nonce == m.InReplyTo })
	if i < 0 || c.introductions[i].challenges == challengesEach {
		return message.Repeated
	}
	c.introductions[i].challenges++
	return message.Fresh
}

func (c *controlChannel) prove(sequence uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.replays.Prove(sequence)
}

func (c *controlChannel) noteIntroduction(nonce uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.introductions) == rememberedIntroductions {
		c.introductions = slices.Delete(c.introductions, 0, 1)
	}
	c.introductions = append(c.introductions, introduction{nonce: nonce})
}
