package roaming_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/wire/message"
)

var (
	start   = time.Unix(1e9, 0)
	secrets = [][]byte{[]byte("the tunnel's secret")}
	hub     = netip.MustParseAddrPort("[2001:db8:b::1]:6081")
	spoke   = netip.MustParseAddrPort("[2001:db8:a::1]:6081")
	nat     = netip.MustParseAddrPort("[2001:db8:c::1]:40000")
	seen    = message.Addresses{From: spoke.Addr(), To: hub.Addr()}
	keys    = message.NewKeys(secrets, spoke.Addr(), hub.Addr(), hub.Port())
)

func newGate(secrets [][]byte) *roaming.Gate {
	g := new(roaming.Gate)
	g.Configure(roaming.Config{Secrets: secrets})
	return g
}

func request(nonce uint64, addresses message.Addresses) []byte {
	m := message.Message{Kind: message.Request, VNI: 1, Nonce: nonce, Sequence: 1, Addresses: addresses}
	return m.Append(nil, message.RequestLen, keys)
}

func answerTo(t *testing.T, challenge []byte) []byte {
	t.Helper()
	asked, err := message.Parse(challenge, keys)
	if err != nil {
		t.Fatal("the spoke cannot read the challenge:", err)
	}
	m := message.Message{Kind: message.Answer, VNI: 1, Nonce: asked.Nonce, Sequence: 1 << 40}
	return m.Append(nil, 0, keys)
}

func TestOnlyTheAnswerToAChallengeProvesAnAddress(t *testing.T) {
	for name, c := range map[string]struct {
		from      netip.AddrPort
		addresses message.Addresses
	}{"behind a NAT": {nat, seen}, "an earlier release": {spoke, message.Addresses{}}} {
		g, asking := newGate(secrets), request(1, c.addresses)

		challenge := g.Receive(start, hub, c.from, asking, false).Challenge

		if len(challenge) > len(asking) || len(g.TakeProven()) > 0 {
			t.Errorf("%s: %d bytes earned %d, or a path", name, len(asking), len(challenge))
		}
		answer, elsewhere := answerTo(t, challenge), netip.MustParseAddrPort("[2001:db8:e::1]:6081")
		late := newGate(secrets)
		lateAnswer := answerTo(t, late.Receive(start, hub, c.from, asking, false).Challenge)
		if g.Receive(start, hub, elsewhere, answer, false).Proven || late.Receive(start.Add(time.Minute), hub, c.from, lateAnswer, false).Proven {
			t.Errorf("%s: an answer from elsewhere, or a late one, was taken", name)
		}
		g.Receive(start, hub, c.from, answer, false)
		g.Receive(start, hub, c.from, answer, false)
		if got := g.TakeProven(); !slices.Equal(got, []roaming.Origin{{Local: hub, Remote: c.from, Seen: seen}}) {
			t.Errorf("%s: proven: %v", name, got)
		}
	}
}

func TestRequestWithAnotherKeyGetsNoAnswer(t *testing.T) {
	got := newGate([][]byte{[]byte("another secret")}).Receive(start, hub, nat, request(1, seen), false)
	if got.Challenge != nil || !got.Dropped || got.Cause != drop.AuthFailed {
		t.Errorf("%+v", got)
	}
}

func TestRecordedRequestsEarnFewChallengesAndKeepNobodyOut(t *testing.T) {
	g, recorded, challenges, now := newGate(secrets), request(1, seen), 0, start
	for i := range 100_000 {
		if now = now.Add(100 * time.Microsecond); g.Receive(now, hub, netip.AddrPortFrom(nat.Addr(), uint16(i)), recorded, false).Challenge != nil {
			challenges++
		}
	}
	if challenges != 1 {
		t.Errorf("%d challenges in 10 s", challenges)
	}
	challenge := g.Receive(now, hub, spoke, request(2, seen), false).Challenge
	if !g.Receive(now, hub, spoke, answerTo(t, challenge), false).Proven {
		t.Error("the real peer was kept out")
	}
}

// FuzzGate holds that nothing proves an address or earns an answer without the key.
func FuzzGate(f *testing.F) {
	f.Add(request(1, seen), false)
	f.Add(request(1, message.Addresses{}), true)
	f.Fuzz(func(t *testing.T, input []byte, hasPath bool) {
		if input = bytes.Clone(input); len(input) >= 16 { // A good CRC lets the fuzzer reach the fields.
			binary.BigEndian.PutUint32(input[12:], integrity.Sum(input[:12], input[16:]))
		}
		if got := newGate([][]byte{[]byte("another secret")}).Receive(start, hub, spoke, input, hasPath); got.Challenge != nil || got.Proven {
			t.Fatalf("%+v", got)
		}
		if got := newGate(secrets).Receive(start, hub, spoke, input, hasPath); len(got.Challenge) > len(input) || got.Proven {
			t.Fatalf("%+v", got)
		}
	})
}
