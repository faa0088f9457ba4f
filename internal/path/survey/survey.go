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

	// baseTries is what a trial gets on a path with little loss. loss.go raises it.
	baseTries = 8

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
	// Tally, unless zero, asks a Udptund peer to count the probes that carry this number.
	Tally uint64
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
	// Heard is the peer's count of the probes with this one's Tally, or zero if it keeps none.
	Heard int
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
	sent, tries int
	// due is the time of the next try or, after the last, of giving up.
	due time.Time

	arrived bool
	answer  Answer
	// answered is the try that the answer was to.
	answered try
	// icmp is set if a router explained the probe's end.
	icmp ICMPError
}

// try is one sending of a trial's probe.
type try struct {
	trial *trial
	first bool
	at    time.Time
}

func (t *trial) resolved() bool { return t.arrived || t.icmp.Type != 0 }

// Survey is one run. It is not safe for concurrent use.
type Survey struct {
	cfg    Config
	random *rand.Rand
	nonces map[uint64]try
	// waysBack are nonces that were answered. Their upper halves pick return legs that work.
	waysBack []uint64
	tallyID  uint64
	// tries is what each trial gets.
	tries int
	// slowest is the longest round trip seen, since cfg.RTT may be unknown.
	slowest time.Duration
	started time.Time

	// open holds the round's trials that are not resolved, and then follows the round.
	open     []*trial
	then     func()
	nextSend time.Time
	// last follows whichever step names no next.
	last func()

	findings
}

// New starts a survey.
func New(cfg Config) *Survey {
	s := &Survey{cfg: cfg, random: rand.New(rand.NewChaCha8(cfg.Seed)), nonces: map[uint64]try{}, tries: baseTries}
	s.tallyID = s.random.Uint64() | 1
	s.begin()
	return s
}

// round runs a trial of each probe, and then hands them over in the same order.
func (s *Survey) round(probes []Probe, then func([]*trial)) { s.roundOf(s.tries, probes, then) }

// roundOf is round with a given number of tries.
func (s *Survey) roundOf(tries int, probes []Probe, then func([]*trial)) {
	trials := make([]*trial, len(probes))
	for i, p := range probes {
		trials[i] = &trial{Probe: p, tries: tries}
	}
	s.open = slices.Clone(trials)
	s.then = func() { then(trials) }
}

// Next returns a probe if one is due.
func (s *Survey) Next(now time.Time) (Probe, bool) {
	if s.started.IsZero() {
		s.started = now
	}
	if s.then != nil && s.tries > baseTries && now.Sub(s.started) > lossyLimit {
		s.giveUp()
	}
	s.advance(now)
	t := s.earliest()
	if t == nil || now.Before(s.Deadline()) {
		return Probe{}, false
	}
	t.sent++
	t.due = now.Add(s.timeout(t))
	s.nextSend = now.Add(spacing * time.Duration(max(t.Size, pacedSize)) / pacedSize)
	p := t.Probe
	p.Nonce = s.nonce()
	s.nonces[p.Nonce] = try{trial: t, first: t.sent == 1, at: now}
	return p, true
}

// nonce repeats a way back that worked, so that a dead return leg does not pass for loss.
func (s *Survey) nonce() uint64 {
	if len(s.waysBack) == 0 {
		return s.random.Uint64()
	}
	way := s.waysBack[s.random.IntN(len(s.waysBack))]
	return way>>32<<32 | uint64(s.random.Uint32())
}

// advance closes finished trials, and starts new rounds until one has work to do.
func (s *Survey) advance(now time.Time) {
	for _, t := range s.open {
		if t.arrived {
			s.noteArrival(now, t.answered)
		}
	}
	s.open = slices.DeleteFunc(s.open, func(t *trial) bool {
		return t.resolved() || t.sent == t.tries && !now.Before(t.due)
	})
	for len(s.open) == 0 && s.then != nil {
		then := s.then
		s.then = nil
		then()
		if s.then == nil {
			s.then = s.last
			s.last = nil
		}
	}
}

func (s *Survey) noteArrival(now time.Time, answered try) {
	s.slowest = max(s.slowest, now.Sub(answered.at))
	if answered.first {
		s.firstTries++
	} else {
		s.sawLoss = true
	}
}

func (s *Survey) earliest() *trial {
	if len(s.open) == 0 {
		return nil
	}
	return slices.MinFunc(s.open, func(a, b *trial) int { return a.due.Compare(b.due) })
}

func (s *Survey) timeout(t *trial) time.Duration {
	// More tries come closer together, so that a trial on a long path does not last much longer.
	closer := func(d time.Duration) time.Duration { return d * baseTries / time.Duration(t.tries) }
	switch {
	case t.sent == t.tries:
		return 2*max(s.cfg.RTT, s.slowest) + grace
	case t.HopLimit != 0:
		// Each try that is answered spends some of the router's allowance.
		return max(walkRetry, closer(s.cfg.RTT*5/4))
	}
	return max(closer(min(2*s.cfg.RTT, maxRetry)), minRetry)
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
	answered := s.nonces[a.Nonce]
	t := answered.trial
	if t != nil && !t.arrived {
		t.arrived = true
		t.answer = a
		t.answered = answered
		if s.cfg.Peer == Udptund && !a.AcceptsZero {
			s.cfg.Zero = false
		}
	}
	return t != nil
}

// ICMPError takes in an ICMPv6 error, and reports whether it quotes a probe of this survey.
func (s *Survey) ICMPError(r ICMPError) bool {
	t := s.nonces[r.Nonce].trial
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
