// Package survey measures what one direction of a path does to datagrams, and says so in words.
//
// A Survey has no socket, goroutine or clock. The caller sends what Next returns, passes on
// answers and ICMPv6 errors, and calls Next again at Deadline or after passing something on.
// It works in rounds: each is a set of trials, and each trial repeats one probe until
// something comes of it. steps.go chooses the rounds.
package survey

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	// spacing keeps a survey well under the rate at which a peer answers.
	// Probes over pacedSize wait in proportion, which bounds the bit rate too.
	spacing   = time.Second / 300
	pacedSize = 1500

	// With 10% loss each way, a working trial fails all its tries twice in a million.
	tries = 8

	minRetry = 40 * time.Millisecond
	maxRetry = 100 * time.Millisecond

	// walkRetry makes a trial outlast the second in which Linux earns one more Time Exceeded.
	walkRetry = 160 * time.Millisecond
	// grace is the wait for a last answer, beyond two round trips.
	grace = 250 * time.Millisecond
)

// Peer is how much the far end can tell.
type Peer int

// The kinds of far end.
const (
	Udptund Peer = iota // answers, and says how each probe arrived
	Echoing             // only answers
	Silent              // never answers
)

// Config describes the path to survey.
type Config struct {
	Peer Peer
	// Zero allows probes with zero checksums, unless a Udptund peer refuses them.
	Zero bool
	// DSCP is the code point of the path's control messages.
	DSCP uint8
	// LinkMTU is the largest packet that the first link takes.
	LinkMTU int
	// RTT is the round-trip time, or zero if unknown.
	RTT time.Duration
	// LabelSent gives the label that really leaves when a probe asks for one.
	LabelSent func(label uint32) uint32
	// Seed decides labels and nonces, and must be secret.
	Seed [32]byte
}

// Probe is a datagram to send.
type Probe struct {
	Nonce uint64
	// Flow is the entropy of a flow: its low 20 bits, the label, are never zero.
	Flow uint32
	// Unlabelled asks for label zero instead.
	Unlabelled bool
	Zero       bool
	// OwnClass asks for TrafficClass in place of that of the path's control messages.
	OwnClass     bool
	TrafficClass uint8
	// HopLimit is zero for the default.
	HopLimit uint8
	// Size is that of the outer IPv6 packet, or zero for the least.
	Size int
	// Covered asks that an Echoing peer check the padding, though that makes its answer large.
	Covered bool
}

// Answer says that a probe arrived. Only a Udptund peer fills in more than the Nonce.
type Answer struct {
	Nonce uint64
	// Label, TrafficClass and Zero are the probe's, as it arrived.
	Label        uint32
	TrafficClass uint8
	Zero         bool
	// Damaged is the peer's running count of our damaged zero-checksum datagrams.
	Damaged uint64
	// AcceptsZero is whether the peer's port list allows zero checksums.
	AcceptsZero bool
}

// ICMPType is an ICMPv6 type.
type ICMPType uint8

// The errors that a survey uses (RFC 4443 §3).
const (
	Unreachable  ICMPType = 1
	TooBig       ICMPType = 2
	TimeExceeded ICMPType = 3
)

// ICMPError is an ICMPv6 error that quotes a probe.
type ICMPError struct {
	Nonce  uint64
	Type   ICMPType
	Router netip.Addr
	// MTU belongs to TooBig.
	MTU int
}

// trial is one probe, repeated under fresh nonces, and what came of it.
type trial struct {
	Probe
	sent int
	// due is the time of the next try or, after the last, of giving up.
	due time.Time

	arrived bool
	answer  Answer
	// icmp is set if a router explained the probe's end.
	icmp ICMPError
}

func (t *trial) resolved() bool { return t.arrived || t.icmp.Type != 0 }

// Survey is one run. It is not safe for concurrent use.
type Survey struct {
	cfg    Config
	random *rand.Rand
	nonces map[uint64]*trial

	// open holds the round's trials that are not resolved, and then follows the round.
	open     []*trial
	then     func()
	nextSend time.Time

	findings
}

// New starts a survey.
func New(cfg Config) *Survey {
	s := &Survey{cfg: cfg, random: rand.New(rand.NewChaCha8(cfg.Seed)), nonces: map[uint64]*trial{}}
	s.begin()
	return s
}

// round runs a trial of each probe, and then hands them over in the same order.
func (s *Survey) round(probes []Probe, then func([]*trial)) {
	trials := make([]*trial, len(probes))
	for i, p := range probes {
		trials[i] = &trial{Probe: p}
	}
	s.open = slices.Clone(trials)
	s.then = func() { then(trials) }
}

// Next returns a probe if one is due.
func (s *Survey) Next(now time.Time) (Probe, bool) {
	s.advance(now)
	t := s.earliest()
	if t == nil || now.Before(s.Deadline()) {
		return Probe{}, false
	}
	t.sent++
	t.due = now.Add(s.timeout(t))
	s.nextSend = now.Add(spacing * time.Duration(max(t.Size, pacedSize)) / pacedSize)
	p := t.Probe
	p.Nonce = s.random.Uint64()
	s.nonces[p.Nonce] = t
	return p, true
}

// advance closes finished trials, and starts new rounds until one has work to do.
func (s *Survey) advance(now time.Time) {
	s.open = slices.DeleteFunc(s.open, func(t *trial) bool {
		return t.resolved() || t.sent == tries && !now.Before(t.due)
	})
	for len(s.open) == 0 && s.then != nil {
		then := s.then
		s.then = nil
		then()
	}
}

func (s *Survey) earliest() *trial {
	if len(s.open) == 0 {
		return nil
	}
	return slices.MinFunc(s.open, func(a, b *trial) int { return a.due.Compare(b.due) })
}

func (s *Survey) timeout(t *trial) time.Duration {
	switch {
	case t.sent == tries:
		return 2*s.cfg.RTT + grace
	case t.HopLimit != 0:
		// Each try that is answered spends some of the router's allowance.
		return max(walkRetry, s.cfg.RTT*5/4)
	}
	return min(max(2*s.cfg.RTT, minRetry), maxRetry)
}

// Deadline is when to call Next again.
func (s *Survey) Deadline() time.Time {
	if t := s.earliest(); t != nil && t.due.After(s.nextSend) {
		return t.due
	}
	return s.nextSend
}

// Result returns the findings, and whether the survey is over.
func (s *Survey) Result() (Result, bool) { return s.result, s.then == nil }

// Answer takes in an answer, and reports whether it was to a probe of this survey.
func (s *Survey) Answer(a Answer) bool {
	t := s.nonces[a.Nonce]
	if t != nil && !t.arrived {
		t.arrived = true
		t.answer = a
		if s.cfg.Peer == Udptund && !a.AcceptsZero {
			s.cfg.Zero = false
		}
	}
	return t != nil
}

// ICMPError takes in an ICMPv6 error, and reports whether it quotes a probe of this survey.
func (s *Survey) ICMPError(r ICMPError) bool {
	t := s.nonces[r.Nonce]
	switch {
	case t == nil:
		return false
	case r.Type == Unreachable && !t.Zero:
		s.result.RefusedBy = r.Router
	case r.Type == TimeExceeded && t.HopLimit != 0, r.Type == TooBig && r.MTU >= packet.MinMTU && r.MTU < t.Size:
		t.icmp = r
	}
	return true
}
