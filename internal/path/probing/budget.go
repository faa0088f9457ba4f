package probing

import (
	"math/rand/v2"
	"time"
)

// Purpose says which allowance pays for a probe.
type Purpose uint8

// The purposes.
const (
	Keepalive  Purpose = iota // never waits, but leaves less for Routine
	Counts                    // asks for the peer's counts, between keepalives
	Confirm                   // asks again, because the counts show a gap that may be packets in flight
	Routine                   // checks that full-size packets arrive whole
	Sweep                     // tries zero checksums on fresh flows, to a peer that does not count
	Recheck                   // tries what has failed, and the legs to a peer that does not count
	Suspicion                 // looks into a loss
	Burst                     // follows strong evidence of a fault
	Validation                // proves zero checksums before use
	purposes
)

// allowance is a token bucket, in bytes of requests. It gains base bytes a second and a share of the
// data sent. It holds depth bytes, and savedSeconds of that share.
type allowance struct{ base, share, depth float64 }

// A clean path may cost 625 bytes a second and 5% of its data. That includes the answers to the peer,
// each nearly as large as a small request. Such a path uses Counts, Confirm and Routine
// if its peer counts, and otherwise Routine, Sweep and Recheck.
var allowances = [purposes]allowance{
	Counts:     {share: 0.016, depth: 400},
	Confirm:    {share: 0.003},
	Routine:    {base: 260, share: 0.01, depth: 1500},
	Sweep:      {share: 0.008, depth: 3000},
	Recheck:    {base: 200, share: 0.022, depth: 6000},
	Suspicion:  {share: 0.035},
	Burst:      {base: 1000, share: 0.05, depth: 4 << 20},
	Validation: {base: 1000, depth: 192 << 10},
}

const (
	// An allowance saves up to savedSeconds of its share of the data, and at most maxSaved bytes.
	savedSeconds = 5
	maxSaved     = 256 << 10

	// A fault may stall the data, so savings outlast it by a few savedDecays.
	savedDecay = 2 * time.Second
	// While data waits in a queue, every share is this much of itself, and nothing may burst.
	yieldFactor = 0.25

	// A trickle earns too little to look into a loss, so Confirm, Sweep and Suspicion
	// may put Routine in debt by overdraft. Keepalives may by maxDebt.
	overdraft = 1500
	maxDebt   = 6000

	// A validation that is not answered has met a policer or a full link. Each such round
	// costs silentCost more, and the allowance gains nothing within validationCalm of a loss.
	silentCost     = 2000
	validationCalm = 10 * time.Second

	// TCP drains its queue now and then. Validation is in no hurry, and leaves
	// the link to it for validationYield after seeing a queue of longQueue.
	validationYield = 5 * time.Second
	longQueue       = 60 * time.Millisecond

	// plainSize and countedSize are those of the smallest requests.
	plainSize   = 127
	countedSize = 186

	// A new fault gets a grant for its suspicions: grantBytes, and a second's worth of
	// data, for grantTime. A fault is new if nothing has been lost for grantCalm.
	grantBytes = 64 << 10
	grantTime  = 10 * time.Second
	grantCalm  = time.Minute
)

// budget decides when each probe of a path may be sent.
type budget struct {
	prober  *Prober
	limits  limits
	window  window
	balance [purposes]float64
	filled  time.Time

	// sendRate and receiveRate are the data's, in bytes a second on the wire, as of read.
	sendRate, receiveRate float64
	read                  time.Time

	grant                  float64
	grantEnds, lastTrouble time.Time
	// yielded is when data was last seen to wait in a long queue.
	yielded time.Time
}

// NewBudgeted returns a Prober that keeps to a budget. All the paths of a daemon share one Limiter.
func NewBudgeted(random rand.Source, shared *Limiter, now time.Time) *Prober {
	p := New(random)
	p.budget = &budget{prober: p, limits: newLimits(shared), filled: now, read: now}
	for purpose, a := range allowances {
		p.budget.balance[purpose] = a.depth
	}
	return p
}

// Budgeted reports whether the Prober has a budget.
func (p *Prober) Budgeted() bool { return p.budget != nil }

// Carried reports the bytes of data on the wire since the last call. The Prober must have a budget.
func (p *Prober) Carried(now time.Time, sent, received uint64) {
	b := p.budget
	b.refill(now)
	// The rates are averages over about a second.
	seconds := now.Sub(b.read).Seconds()
	kept := max(1-seconds, 0)
	span := max(seconds, 1)
	b.sendRate = b.sendRate*kept + float64(sent)/span
	b.receiveRate = b.receiveRate*kept + float64(received)/span
	b.read = now
}

// NewFault restores the grant and the allowance for validation,
// because the loss so far has been explained, or has become much worse.
func (p *Prober) NewFault() {
	if p.budget != nil {
		p.budget.lastTrouble = time.Time{}
		p.budget.balance[Validation] = allowances[Validation].depth
	}
}

// EarnsCounts reports whether the data pays for a request for counts within a time. The Prober must have a budget.
func (p *Prober) EarnsCounts(within time.Duration) bool {
	income, _ := p.budget.income(Counts)
	return income*within.Seconds() >= countedSize
}

// Busy reports whether more than a trickle of data flows, either way. The Prober must have a budget.
func (p *Prober) Busy() bool {
	const trickle = 1000
	return max(p.budget.sendRate, p.budget.receiveRate) > trickle
}

// yielding reports whether probes would compete with data for a full link.
func (b *budget) yielding() bool { return b.window.queued() && b.prober.Busy() }

// income returns what an allowance gains in a second, and the part of that which data earns.
func (b *budget) income(purpose Purpose) (total, earned float64) {
	a := allowances[purpose]
	p := b.prober
	earned = a.share * b.sendRate
	if purpose == Suspicion {
		earned = a.share * max(b.sendRate, b.receiveRate) // The peer's data may crowd out our answers.
	}
	if b.yielding() {
		earned *= yieldFactor
	}
	if purpose == Routine && p.Interval > 0 {
		a.base /= p.TimeUnit().Seconds() // Whoever shortens the interval accepts its cost.
	}
	if purpose == Validation && b.filled.Sub(b.lastTrouble) < validationCalm {
		a.base = 0
	}
	return a.base + earned, earned
}

func (b *budget) refill(now time.Time) {
	if !now.After(b.filled) {
		return
	}
	seconds := now.Sub(b.filled).Seconds()
	for purpose := range purposes {
		total, earned := b.income(purpose)
		balance := &b.balance[purpose]
		full := allowances[purpose].depth + min(savedSeconds*earned, maxSaved)
		if *balance > full {
			*balance -= (*balance - full) * min(seconds/savedDecay.Seconds(), 1)
		} else {
			*balance = min(*balance+total*seconds, full)
		}
	}
	b.filled = now
}

// noteTrouble takes any sign of a fault. b may be nil.
func (b *budget) noteTrouble(now time.Time) {
	if b == nil {
		return
	}
	if now.Sub(b.lastTrouble) > grantCalm {
		b.grant = grantBytes + b.sendRate
		b.grantEnds = now.Add(grantTime)
	}
	b.lastTrouble = now
}

// payer returns the balance that pays for a purpose, and how many seconds it is from being able to.
func (b *budget) payer(now time.Time, purpose Purpose) (balance *float64, seconds float64) {
	if rtt := &b.prober.RTT; b.yielding() && rtt.Smoothed() > rtt.Base()+longQueue {
		b.yielded = now
	}
	if purpose == Validation && (b.balance[Validation] < 0 || now.Sub(b.yielded) < validationYield) {
		purpose = Suspicion
	} else if purpose == Suspicion {
		b.noteTrouble(now)
	}
	switch {
	case purpose >= Suspicion && b.yielding():
		purpose = Suspicion
	case purpose == Suspicion && b.grant > 0 && (now.Before(b.grantEnds) || b.prober.Quiet): // A quiet path may have waited long for its turn.
		return &b.grant, 0
	}
	until := func(purpose Purpose, least float64) float64 {
		income, _ := b.income(purpose)
		return max(least-b.balance[purpose], 0) / max(income, 1e-3)
	}
	seconds = until(purpose, 0)
	mayBorrow := purpose == Confirm || purpose == Sweep || purpose == Suspicion
	if borrowed := until(Routine, -overdraft); mayBorrow && borrowed < seconds {
		return &b.balance[Routine], borrowed
	}
	return &b.balance[purpose], seconds
}

// take charges the budget for a probe and returns now, or else returns when to ask again.
// A balance may go below zero by one probe or pair, so that no size waits for ever.
func (b *budget) take(now time.Time, f *flight) time.Time {
	b.refill(now)
	q := f.request
	purpose := f.round.Purpose
	size := b.size(q)
	if purpose == Keepalive {
		cost := size * min(float64(b.prober.Interval)/float64(shortestUnit), 1) // More keepalives than that come on top of the budget.
		b.balance[Routine] = max(b.balance[Routine]-cost, min(b.balance[Routine], -maxDebt))
		f.place = b.window.pass(size)
		return now
	}
	balance, seconds := b.payer(now, purpose)
	if q.Counted && b.balance[Counts] >= 0 {
		balance = &b.balance[Counts]
		seconds = 0
	}
	if seconds > 0 && !q.second {
		const longest = 60 // seconds; new data or a new answer makes the Prober look sooner
		due := now.Add(time.Millisecond + time.Duration(min(seconds, longest)*float64(time.Second)))
		if purpose == Routine && !b.prober.Busy() {
			return SlotStart(due.Add(SlotLength), SlotLength)
		}
		return due
	}
	paced := !q.Counted
	if due := b.window.opens(now, size, b.sendRate, &b.prober.RTT); paced && due.After(now) {
		return due.Add(time.Duration(b.prober.Rand.Int64N(int64(time.Millisecond)))) // never in step with a policer
	}
	if wait := b.limits.take(now, purpose); wait > 0 {
		return now.Add(b.prober.Rand.Jitter(wait))
	}
	if balance == &b.balance[Validation] {
		*balance -= min(size, firstWindow) // A path of jumbo frames needs as many probes.
	} else {
		*balance -= size
	}
	if paced {
		f.place = b.window.add(now, size)
	} else {
		f.place = b.window.pass(size)
	}
	return now
}

func (b *budget) size(q *Request) float64 {
	switch {
	case q.FullSize:
		return float64(b.prober.MTU)
	case q.Counted:
		return countedSize
	}
	return float64(max(q.Size, plainSize))
}

func (b *budget) answered(now time.Time, f *flight) {
	b.refill(now)
	b.window.answered(now, f.place, now.Sub(f.sent), b.prober.RTT.Base())
}
