package probing

import (
	"time"

	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// For pinTime after a loss, probes ask for their answers by a way that has worked.
const pinTime = 30 * time.Second

// ReturnPath is what decides the entropy of an answer: the upper half of the nonce, and Probe.AnyPort.
// Half of a nonce that repeats it is still new, and all of it is unknown to anyone off the path.
type ReturnPath struct {
	bits    uint32
	anyPort bool
}

// Steering gives probes the entropies that data has. It also chooses those of the
// answers, so that a failing leg on the way back does not hide the state of the way out.
type Steering struct {
	Entropies *Entropies
	Label     flowlabel.Policy
	// LabelSent, if set, gives the label that really leaves when a probe asks for one.
	LabelSent func(label uint32) uint32

	// Good is the entropy of the last probe to be answered, and Return a way back that has worked.
	Good   uint32
	Return ReturnPath
	// Probes repeat Return until pinnedUntil. It may itself be at fault, so
	// after each loss of such a probe, one tries another.
	pinnedUntil time.Time
	tryAnother  bool
}

// Confine gives an entropy the label that a probe would really leave with.
func (s *Steering) Confine(entropy uint32) uint32 {
	entropy = s.Label.Confine(entropy)
	if s.LabelSent != nil {
		entropy = entropy&^packet.LabelMask | s.LabelSent(entropy&packet.LabelMask)
	}
	return entropy
}

// For returns the entropy of a probe that goes where data with this hash does.
func (s *Steering) For(hash uint32) uint32 { return s.Confine(s.Entropies.Entropy(hash)) }

func (p *Prober) steer(now time.Time, q *Request, r *Round) {
	s := p.Steering
	back := r.Return
	switch {
	case q.Proven && p.RTT.Known():
		q.Flow = s.Good
		back = &s.Return
	case !q.Exact:
		q.Flow = s.For(q.Flow)
	}
	switch {
	case r.Explore:
		q.AnyPort = p.Rand.Bool()
	case back != nil:
	case s.tryAnother && q.Sample:
		s.tryAnother = false
	case !p.Down && now.Before(s.pinnedUntil):
		back = &s.Return
	}
	if back != nil {
		q.Nonce = uint64(back.bits)<<32 | uint64(uint32(q.Nonce))
		q.AnyPort = back.anyPort
		q.pinned = true
	}
}

func (s *Steering) answered(q *Request) {
	s.Good = q.Flow
	if !q.pinned {
		s.Return = ReturnPath{bits: uint32(q.Nonce >> 32), anyPort: q.AnyPort}
	}
}

func (s *Steering) lost(now time.Time, q *Request) {
	s.pinnedUntil = now.Add(pinTime)
	s.tryAnother = q.pinned
}
