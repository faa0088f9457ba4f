package path

import (
	"sync"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
)

// This file exchanges counts of data with a udptund peer, and gives package stepdown a wire.

// Loss is the loss of one direction's data.
type Loss struct {
	// Share is that of the last seconds with data, from 0 to 1. Lasting is 0 unless the loss goes on.
	Share, Lasting float64
	// Known is false while data may be flowing and the counts that would measure it do not come.
	Known bool
}

func lossAt(now time.Time, h *loss.History) Loss { return Loss{h.Share(now), h.Lasting(now), true} }

// inboundLoss is measured from the counts in the peer's requests.
type inboundLoss struct {
	mu      sync.Mutex
	counter loss.Counter
}

func (l *inboundLoss) add(now time.Time, r loss.Reading) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counter.Add(now, r)
}

func (l *inboundLoss) at(now time.Time) Loss {
	l.mu.Lock()
	defer l.mu.Unlock()
	return lossAt(now, &l.counter.History)
}

// peerFacts is what the peer's latest answer says of it.
type peerFacts struct {
	counts bool
	mtu    PeerMTU
}

// PeerMTU is what decides the MTU of the peer's devices. Path is 0 if the peer does not say.
type PeerMTU struct {
	Path   int
	CRCAll bool
}

func factsOf(m *message.Message) peerFacts {
	return peerFacts{m.Flags.Has(message.Counting), PeerMTU{int(m.PathMTU), m.Flags.Has(message.CRCAll)}}
}

// watchData sends the probes that judge the data, and returns when more will be due.
func (m *monitor) watchData(now time.Time) time.Time {
	v, was := m.verifier().Verdict(), m.path.State()
	switch {
	case !v.Up || !m.peer.counts || m.slot.waiting:
		m.data.Reset(now)
		return time.Time{}
	case v.Reason != was.proven || m.mtu.MTU() != was.MTU || m.keepalive.Routes() != was.Routes:
		m.data.Restart(now)
	}
	total := m.recentTotals(now)
	in := stepdown.Input{
		Sent: total.txPackets, SentByKernel: total.kernelTxPackets, Zero: v.SendZero, Rerouting: m.keepalive.Rerouting(now),
		OnFailingLegs: m.setup.DisableReroute && was.LegFailure != 0,
	}
	for due, ok := m.data.Poll(now, in); ok; due, ok = m.data.Poll(now, in) {
		if due.Size == 0 && !m.path.Budget.AllowCount(now) {
			continue
		}
		steered := m.keepalive.Steer(now, due.Nonce, due.Flow)
		q := probe{nonce: steered.Nonce, entropy: steered.Flow, anyPort: steered.AnyPort, counted: due.Size == 0}
		if due.Size > 0 {
			q.size, q.zero = min(encap.OuterLen+encap.BaseLen+due.Size, m.mtu.MTU()), was.Zero
		}
		m.send(now, q)
	}
	if m.data.Suspicious() {
		m.keepalive.DataLost(now)
	}
	return m.data.Next(now)
}
