package probing

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
)

const (
	// minMemory is how long a nonce stays good, so that a queue of seconds does not look like an outage.
	minMemory = 10 * time.Second
	// Counts make a request half as large again, so a keepalive goes without if they were asked for within recountGap.
	recountGap = 350 * time.Millisecond
	// LossGap doubles for each lossStage of loss.
	lossStage = 2 * time.Second
)

// Probe is a request to send now.
type Probe struct {
	Nonce uint64
	// Flow is the entropy, as package flowlabel defines it.
	Flow uint32
	// Size is that of the outer packet. Zero means as small as possible.
	Size int
	// Zero asks for a zero checksum, and FullSize for padding to the MTU whose damage costs the answer.
	Zero, FullSize bool
	// OwnClass sends TrafficClass in place of that of the path's control messages.
	OwnClass     bool
	TrafficClass uint8
	// Counted asks the peer for its counts of data.
	Counted bool
	// Unanswered marks a keepalive on a path that is down, or that repeats an unanswered one. The peer may have lost track of our address.
	Unanswered bool
	// Introduce tells such a peer where the tunnel with this VNI is. Without it, the caller picks the VNI.
	Introduce bool
	VNI       uint32
	// AnyPort asks that the nonce also pick the answer's source port. See Entropies.Answer.
	AnyPort bool
}

// Answer is the peer's reply to a Probe. Package keepalive describes the fields.
type Answer struct {
	Nonce           uint64
	AcceptsZero     bool
	Damaged, Intact uint64
	Counts          message.Counts
	Other           message.OtherPath
}

// Reply is an Answer with what is known of its probe.
type Reply struct {
	Answer
	// Serial is the probe's place in the order of sending.
	Serial uint64
	Sent   time.Time
	// Sample repeats Request.Sample of the probe that was answered.
	Sample bool
}

// Detector is how a user of a Prober is driven, and told what the others find. Any of it may be nil.
type Detector struct {
	// Advance does what is due, and returns when more will be, or the zero time.
	Advance func(now time.Time) time.Time
	// Answered hears of every answer, before whoever asked for it does.
	Answered func(now time.Time, r Reply)
	// SampleLost hears of every lost Request.Sample. silent says that nothing was answered since it left.
	SampleLost func(now time.Time, p Probe, silent bool)
	// DataLost hears of data that the peer's counts show to be lost, and of its outer size.
	DataLost func(now time.Time, packets, size int)
}

// Facts are what the detectors and the caller have told a Prober of its path.
type Facts struct {
	// Down is set while nothing is answered, and SendZero while zero checksums are proven.
	Down, SendZero bool
	// Revalidating is set while zero checksums are sent on an earlier daemon's proof.
	Revalidating bool
	// OnDemand has a path that is down send a keepalive only when it is asked to.
	OnDemand bool
	// Quiet is for one of very many paths, with only a trickle of data. It is watched by its keepalives alone, until they show a fault.
	Quiet bool
	// Ungated says that data waits for no proof: it has zero checksums, and is as large as the first link allows, until a fault is found.
	Ungated bool
	// Held stops all probes but keepalives.
	Held bool
	// PeerCounts says that the peer counts data, and WantCounts that keepalives should ask for its counts.
	PeerCounts, WantCounts bool
	MTU                    int
	// Interval is the time between keepalives.
	Interval time.Duration
}

// Arrivals counts a peer's data packets, and its requests.
type Arrivals struct{ Data, Requests uint64 }

// Prober is not safe for concurrent use.
type Prober struct {
	Facts
	Rand Rand
	RTT  RoundTrip
	// Steering is nil if flows are sent as they are drawn.
	Steering *Steering
	// Inherited, if set, is what an earlier daemon found. Each detector starts from it as it is attached.
	Inherited *record.Findings
	// Arrivals, if set, reads the running counts of what has come from the peer.
	Arrivals func() Arrivals
	// Log, if set, hears of each decision. The evidence is pairs of a name and a value.
	Log func(decision string, evidence ...any)

	detectors []Detector
	rounds    []*Round
	// flights are the unanswered probes, in the order of sending.
	flights                           []flight
	serial                            uint64
	lastAnswer, lastLoss, lastCounted time.Time
	// awaitedSince is when a keepalive or a count was first asked for after the last answer, if one has been.
	awaitedSince time.Time
	extension    extension
	// Data has been lost, with no long pause, from dataLossBegan to lastDataLoss.
	dataLossBegan, lastDataLoss time.Time
	// budget is nil if nothing is held back.
	budget *budget
	// detectorsDue is the detectors' next deadline, and budgetDue when a waiting probe may be sent.
	detectorsDue, budgetDue time.Time
}

// flight is a probe that has been sent, and not yet answered.
type flight struct {
	request *Request
	round   *Round
	serial  uint64
	sent    time.Time
	place   place
}

// New returns a Prober with no budget, for a caller whose probes have unknown sizes.
// random replaces the source of nonces and flows for simulations, and is otherwise nil.
func New(random rand.Source) *Prober { return &Prober{Rand: NewRand(random)} }

// Decided tells Log what a detector has decided, and why.
func (p *Prober) Decided(decision string, evidence ...any) {
	if p.Log != nil {
		p.Log(decision, evidence...)
	}
}

// Attach adds a detector. They advance in the order in which they were attached.
func (p *Prober) Attach(d Detector) { p.detectors = append(p.detectors, d) }

// Poll returns the next probe to send now, or false when there is none.
func (p *Prober) Poll(now time.Time) (Probe, bool) {
	if probe, ok := p.release(now); ok {
		return probe, true
	}
	p.advance(now)
	return p.release(now)
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (p *Prober) Next() time.Time {
	next := Earliest(p.detectorsDue, p.budgetDue)
	for _, r := range p.rounds {
		// A round whose end concerns nobody is not worth a wake-up.
		if r.live() && (r.Done != nil || r.Requests[0].Sample) {
			next = Earliest(next, r.due)
		}
	}
	return next
}

func (p *Prober) advance(now time.Time) {
	p.finishRounds(now)
	p.detectorsDue = time.Time{}
	for _, d := range p.detectors {
		if d.Advance != nil {
			p.detectorsDue = Earliest(p.detectorsDue, d.Advance(now))
		}
	}
	memory := max(minMemory, 3*p.Interval, 2*p.RTT.Timeout())
	for len(p.flights) > 0 && now.Sub(p.flights[0].sent) > memory {
		p.flights = p.flights[1:]
	}
	if len(p.flights) == 0 && cap(p.flights) > 4 {
		p.flights = nil // An idle path keeps no memory from a burst.
	}
}

// release sends the next probe of a round that may go on. The oldest goes first, but
// suspicions take turns, since their allowance is the one that runs short.
func (p *Prober) release(now time.Time) (Probe, bool) {
	p.budgetDue = time.Time{}
	for i, r := range p.rounds {
		held := p.Held && r.Purpose != Keepalive
		if !r.Waiting() || held {
			continue
		}
		q := &r.Requests[r.sent]
		if r.Purpose == Keepalive && p.WantCounts && now.Sub(p.lastCounted) >= recountGap {
			q.Counted = true
		}
		f := flight{request: q, round: r, sent: now}
		if p.budget != nil {
			if due := p.budget.take(now, &f); due.After(now) {
				p.budgetDue = Earliest(p.budgetDue, due)
				continue
			}
		}
		p.serial++
		q.Nonce = p.Rand.Uint64()
		f.serial = p.serial
		if p.Steering != nil {
			p.steer(now, q, r)
		}
		p.flights = append(p.flights, f)
		if q.Counted {
			p.lastCounted = now
		}
		if p.awaitedSince.IsZero() && r.Purpose <= Confirm {
			p.awaitedSince = now
		}
		r.probeSent(now, &p.RTT)
		if r.Waiting() && !r.Requests[r.sent].second && r.Purpose == Suspicion {
			p.rounds = append(slices.Delete(p.rounds, i, i+1), r)
		}
		return q.Probe, true
	}
	return Probe{}, false
}

// Answered takes the peer's answer. It reports false, and changes nothing, if the
// nonce is unknown: forged, duplicated or very late.
func (p *Prober) Answered(now time.Time, a Answer) bool {
	i := slices.IndexFunc(p.flights, func(f flight) bool { return f.request.Nonce == a.Nonce })
	if i < 0 {
		return false
	}
	f := p.flights[i]
	p.flights = slices.Delete(p.flights, i, i+1)
	p.lastAnswer = now
	p.awaitedSince = time.Time{}
	p.extension = extension{}
	p.RTT.sample(now, max(now.Sub(f.sent), 0))
	if p.budget != nil {
		p.budget.answered(now, &f)
	}
	if p.Steering != nil {
		p.Steering.answered(f.request)
	}
	reply := Reply{Answer: a, Serial: f.serial, Sent: f.sent, Sample: f.request.Sample}
	for _, d := range p.detectors {
		if d.Answered != nil {
			d.Answered(now, reply)
		}
	}
	f.request.answered = true
	f.round.probeAnswered(now, &p.RTT)
	if f.request.Answered != nil && !f.round.cancelled() {
		f.request.Answered(now, reply)
	}
	return true
}

// Quoted reports whether an ICMPv6 error quotes the nonce of a recent probe.
func (p *Prober) Quoted(now time.Time, quote []byte) bool {
	return slices.ContainsFunc(p.flights, func(f flight) bool {
		return now.Sub(f.sent) <= minMemory && bytes.Contains(quote, binary.BigEndian.AppendUint64(nil, f.request.Nonce))
	})
}

// Investigating reports whether probes that look into a fault are wanted, or awaited.
func (p *Prober) Investigating() bool {
	return slices.ContainsFunc(p.rounds, func(r *Round) bool { return r.live() && r.Purpose >= Suspicion })
}

// Serial returns the serial number of the latest probe to be sent. Probes are numbered from 1, in the order of sending.
func (p *Prober) Serial() uint64 { return p.serial }

// LastCounted is when counts were last asked for.
func (p *Prober) LastCounted() time.Time { return p.lastCounted }

// LastLoss is when a Request.Sample was last lost.
func (p *Prober) LastLoss() time.Time { return p.lastLoss }

// DataLost tells the detectors that data of an outer size was lost on its way to the peer.
func (p *Prober) DataLost(now time.Time, packets, size int) {
	if now.Sub(p.lastDataLoss) > lossStage {
		p.Decided("looking into lost data", "packets", packets, "size", size)
		p.dataLossBegan = now
	}
	p.lastDataLoss = now
	p.RTT.lossy = true
	p.budget.noteTrouble(now)
	for _, d := range p.detectors {
		if d.DataLost != nil {
			d.DataLost(now, packets, size)
		}
	}
}

// LosesData reports whether data has only just been lost.
func (p *Prober) LosesData(now time.Time) bool { return now.Sub(p.lastDataLoss) <= lossStage }

// LossGap returns the gap between probes that look into a loss of data. It grows
// while the loss goes on, since they have then found nothing.
func (p *Prober) LossGap(first time.Duration) time.Duration {
	return first << min(p.lastDataLoss.Sub(p.dataLossBegan)/lossStage, 3)
}

func (p *Prober) sampleLost(now time.Time, q *Request, silent bool) {
	p.lastLoss = now
	if q.FullSize {
		q.Size = p.MTU
	}
	p.budget.noteTrouble(now)
	if p.Steering != nil {
		p.Steering.lost(now, q)
	}
	for _, d := range p.detectors {
		if d.SampleLost != nil {
			d.SampleLost(now, q.Probe, silent)
		}
	}
}

// Rise is the growth of a cumulative counter. One that went back has restarted from zero.
func Rise(before, after uint64) uint64 {
	if after < before {
		return after
	}
	return after - before
}
