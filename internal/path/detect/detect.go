package detect

import (
	"math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/path/dscp"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/keepalive"
	"github.com/udptund/udptund/pathprobe"
)

// Config is what may change in the life of a Set.
type Config struct {
	Keepalive keepalive.Config
	Legs      reroute.Config
	LinkMTU   int
	// FixedDSCP says that data has the code point of the probes.
	FixedDSCP bool
	// These are as in probing.Facts.
	Quiet, Ungated bool
}

// Options are the settings that stay the same for the life of a Set.
type Options struct {
	// Silent is for a peer that answers nothing. Only the MTU is then watched.
	Silent  bool
	Limiter *probing.Limiter
	// LabelSent is as in probing.Steering, and Random as in probing.New.
	LabelSent func(label uint32) uint32
	Random    rand.Source
	// Inherited is as in probing.Prober.
	Inherited *record.Findings
}

// Traffic holds the running counts of a path's data. Bytes are those of inner packets.
type Traffic struct {
	keepalive.Traffic
	ByKernel                       uint64
	ReceivedPackets, ReceivedBytes uint64
}

// Set is a path's prober and its detectors. It is not safe for concurrent use.
type Set struct {
	*probing.Prober
	Keepalive *keepalive.Monitor
	PathMTU   *pathprobe.Discoverer
	Legs      *reroute.Monitor
	Data      *stepdown.Monitor
	Counts    *loss.Exchange
	DSCP      *dscp.Finder
	Failure   *failover.Watch

	cfg Config
	// reported is the Traffic of the last Report, and byKernel that of the last Count.
	reported Traffic
	byKernel uint64
	// lastData is when Report last found that more had been sent.
	lastData time.Time
	// lostSince is when lasting loss began, if there is any.
	lostSince time.Time
	// lastByKernel is as in stepdown.Input.
	lastByKernel uint64
	// conditions are the state of the path while Data gathered its evidence. A change makes that evidence void.
	conditions conditions
}

type conditions struct {
	reason    keepalive.Reason
	mtu       int
	entropies *probing.Entropies
}

// New returns a Set whose path is down, unless it inherits one that is up.
func New(o Options, cfg Config, now time.Time) *Set {
	s := &Set{Prober: probing.NewBudgeted(o.Random, o.Limiter, now), cfg: cfg}
	s.Steering = &probing.Steering{Label: cfg.Legs.Label, LabelSent: o.LabelSent}
	s.Quiet = cfg.Quiet
	s.Ungated = cfg.Ungated
	s.Inherited = o.Inherited
	if s.Inherited != nil {
		s.PeerCounts = s.Inherited.PeerCounts
	}
	answered := s.Prober
	if o.Silent {
		// The detectors that need answers get a prober that is never polled.
		answered = probing.New(o.Random)
		answered.Steering = s.Steering
	}
	s.Keepalive = keepalive.Attach(answered, cfg.Keepalive, now)
	s.PathMTU = pathprobe.Attach(s.Prober, pathprobe.Config{LinkMTU: cfg.LinkMTU, Unanswered: o.Silent}, now)
	s.Legs = reroute.Attach(answered, cfg.Legs, s.Keepalive.Verdict, now)
	s.Data, s.Counts = stepdown.Attach(answered, s.stepdownInput, now)
	s.DSCP = dscp.Attach(answered, s.MayDropDSCP)
	s.Failure = failover.Attach(answered, s.failoverData)
	s.Inherited = nil
	return s
}

// Findings returns what a later daemon should start from.
func (s *Set) Findings() *record.Findings {
	v := s.Keepalive.Verdict()
	f := &record.Findings{Up: v.Up, Reason: string(v.Reason), MTU: s.MTU, PeerCounts: s.PeerCounts}
	if v.Reason == keepalive.PathDropsZero || v.Reason == keepalive.PathCorrupts {
		f.Cause = v.Cause
	}
	s.Legs.Save(f)
	s.Data.Save(f)
	return f
}

// Reconfigure applies a new Config, and keeps what is known of the path.
func (s *Set) Reconfigure(now time.Time, cfg Config) {
	s.cfg = cfg
	s.Quiet = cfg.Quiet
	s.Ungated = cfg.Ungated
	s.Steering.Label = cfg.Legs.Label
	s.Keepalive.Reconfigure(now, cfg.Keepalive)
	s.Legs.Reconfigure(now, cfg.Legs)
	s.PathMTU.SetLinkMTU(now, cfg.LinkMTU)
}

// Report passes on the data so far. Call it about four times a second while data flows.
func (s *Set) Report(now time.Time, t Traffic) {
	const headers = encap.OuterLen + encap.BaseLen
	was := s.reported
	// The count of received packets falls if the device refuses one that has been counted.
	received := max(t.ReceivedPackets, was.ReceivedPackets) - was.ReceivedPackets
	sentBytes := t.Bytes - was.Bytes + headers*(t.Packets-was.Packets)
	receivedBytes := t.ReceivedBytes - was.ReceivedBytes + headers*received
	s.Carried(now, sentBytes, receivedBytes)
	s.reported = t
	if t.Packets != was.Packets {
		s.lastData = now
	}
	if s.Counts.Lasting(now) == 0 {
		s.lostSince = time.Time{}
	} else if s.lostSince.IsZero() {
		s.lostSince = now
	}
	s.Keepalive.Sent(now, t.Traffic)
	s.PathMTU.Sent(now, t.Packets, t.Bytes)
	s.Legs.Sent(now, t.Packets)
	s.Count(t.Packets, t.ByKernel)
}

// Count brings the count of data packets up to date between reports.
func (s *Set) Count(packets, byKernel uint64) {
	if byKernel != s.byKernel {
		s.lastByKernel = packets
	}
	s.Counts.Sent = packets
	s.byKernel = byKernel
}

// Heard notes a request from the peer.
func (s *Set) Heard(now time.Time) {
	s.Keepalive.Heard(now)
	s.Legs.Heard()
}

// Fault says what would make a tunnel with other paths avoid this one.
func (s *Set) Fault(now time.Time) failover.Fault {
	switch {
	case s.Failure.Others == nil:
	case s.Failure.Stalled():
		return failover.Stalled
	case s.isFull():
	case s.isLossy(now):
		return failover.Lossy
	case s.Failure.Unclean():
		return failover.Unclean
	}
	return failover.None
}

func (s *Set) isFull() bool { return s.RTT.Queued() && s.Busy() }

// A trickle of data pays for few probes, so finding the cause of its loss can take long. Another path need not wait for that.
const longestExamination = 2 * time.Second

func (s *Set) isLossy(now time.Time) bool {
	switch v := s.Data.Verdict(now); {
	case !v.Lost || s.isFull():
		return false
	case v.Cause == stepdown.Unknown:
		return !v.Trying && !s.Legs.Rerouting(now) && probing.Due(s.lostSince, now.Add(-longestExamination))
	default:
		return v.Cause == stepdown.Path || v.Cause == stepdown.DataOnly || v.Cause == stepdown.Legs
	}
}

func (s *Set) failoverData(now time.Time) failover.Data {
	const pause = 500 * time.Millisecond
	return failover.Data{Lossy: s.isLossy(now), Flowing: now.Sub(s.lastData) < pause && !s.Data.Verdict(now).Lost}
}

// MayDropDSCP reports whether data is being lost that a filter on its code point would explain.
func (s *Set) MayDropDSCP(now time.Time) bool {
	return !s.cfg.FixedDSCP && s.Data.Verdict(now).Cause == stepdown.DataOnly
}

func (s *Set) stepdownInput(now time.Time) stepdown.Input {
	v := s.Keepalive.Verdict()
	before := s.conditions
	s.conditions = conditions{reason: v.Reason, mtu: s.MTU, entropies: s.Steering.Entropies}
	changing := s.conditions != before || !v.Up || s.Legs.Rerouting(now)
	in := stepdown.Input{LastByKernel: s.lastByKernel, Zero: v.SendZero, Changing: changing}
	switch {
	case s.cfg.Legs.ReportOnly && s.Legs.Legs().Failure != reroute.None:
		in.Legs = stepdown.Legs
	case s.Legs.LossFollowsFlows(now):
		in.Legs = stepdown.Congestion
	}
	return in
}
