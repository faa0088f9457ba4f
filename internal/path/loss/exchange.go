package loss

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/encap"
)

const (
	// Counts ride on keepalives. While data flows they are also asked for as often as its budget
	// pays for, but countGap apart, and once in maxCountGap whatever the budget.
	countGap    = 40 * time.Millisecond
	maxCountGap = 1100 * time.Millisecond

	// Every zeroEvery'th has a zero checksum, while data does.
	zeroEvery = 3
	// After a pause of burstPause, new data is left to be noticed by the caller.
	burstPause = 300 * time.Millisecond
	// A reading that shows new loss is checked after confirmGap.
	confirmGap = 5 * time.Millisecond

	// CloseGap spaces the counts while a loss is examined, which is until freshFor after the last.
	CloseGap = 100 * time.Millisecond
	freshFor = 3 * time.Second

	// UnknownAfter is how long data may go uncounted before its loss is unknown. The same holds
	// if counts wait in a queue for lateAfter. They must then come in time for timelyFor.
	UnknownAfter = 3500 * time.Millisecond
	lateAfter    = 2 * time.Second
	timelyFor    = 6 * time.Second

	// A peer that has paused answers its backlog within backlogTime. That shows no queue on the path.
	backlogTime = 400 * time.Millisecond

	// Losing nearly all of severePackets in a row, for severeFor, is a new fault even on a path that was lossy before.
	severePackets = 8
	severeFor     = 800 * time.Millisecond
)

// Exchange asks the peer for its counts, and tells the path's detectors of lost data.
type Exchange struct {
	Counter
	// Sent counts the data packets so far. The caller keeps it up to date.
	Sent uint64
	// Observe is told of each interval whose fate is known.
	Observe func(now time.Time, i Interval)
	// Examining says that a loss is being examined, and OnTrial that a remedy is being tried.
	Examining, OnTrial bool

	prober   *probing.Prober
	asker    *probing.Asker
	request  *probing.Round
	requests int
	// needsConfirming is set when a reading needs another soon.
	needsConfirming bool
	// lastRead is when the request of the latest reading was sent, and lastLoss when new loss was last seen.
	lastRead, lastLoss time.Time
	// uncountedSince is when data was first sent whose fate is not known. It is unset if there is none.
	uncountedSince time.Time
	// lastLate is when counts last came too late. They have all waited in a queue since lateSince, if that is set.
	lastLate, lateSince time.Time
	// blackout is the latest run of data of which nearly all was lost. blackoutReported says that one has counted as a new fault.
	blackout         Interval
	blackoutReported bool
}

// NewExchange attaches an Exchange to a path's prober.
func NewExchange(p *probing.Prober) *Exchange {
	e := &Exchange{prober: p, asker: p.NewAsker()}
	p.Attach(probing.Detector{Advance: e.advance, Answered: e.answered})
	return e
}

// Unanswered reports whether data is being sent, and the counts that would measure its loss do not come in time.
func (e *Exchange) Unanswered(now time.Time) bool {
	return e.uncountedTooLong(now) || now.Sub(e.lastLate) < timelyFor
}

func (e *Exchange) uncountedTooLong(now time.Time) bool {
	return !e.uncountedSince.IsZero() && now.Sub(e.uncountedSince) > UnknownAfter
}

// Fresh reports whether data has only just been lost.
func (e *Exchange) Fresh(now time.Time) bool { return now.Sub(e.lastLoss) < freshFor }

func (e *Exchange) advance(now time.Time) time.Time {
	p := e.prober
	p.WantCounts = p.PeerCounts && !p.Down && !e.Settled(e.Sent)
	if p.Quiet {
		e.asker.Cancel()
		e.uncountedSince = time.Time{}
		return time.Time{}
	}
	if !p.WantCounts || p.Held {
		e.asker.Cancel()
		if !p.Down || e.Settled(e.Sent) {
			e.uncountedSince = time.Time{}
		} else if !e.uncountedSince.IsZero() {
			e.uncountedSince = now.Add(-UnknownAfter / 2) // A path that comes back has a moment to count.
		}
		// Data may come in bursts, and the next should be counted at once if that can be paid for.
		if e.Settled(e.Sent) && now.Sub(e.lastRead) < burstPause && p.EarnsCounts(burstPause) {
			return now.Add(countGap / 2)
		}
		return time.Time{}
	}
	if e.uncountedSince.IsZero() && e.Sent != e.last.Sent {
		e.uncountedSince = now
		return now.Add(confirmGap) // A keepalive may be about to ask.
	}
	last := p.LastCounted()
	purpose, due := e.nextRequest(now, last)
	switch {
	case e.request.Waiting():
		e.request.Purpose = purpose
		if purpose != probing.Counts || !p.SendZero {
			e.request.Requests[0].Zero = false
		}
		return probing.Latest(last.Add(maxCountGap), now.Add(countGap))
	case now.Before(due):
		return due
	}
	// Counts cannot see damage, so some requests try zero checksums for it. The rest arrive if those are dropped.
	e.requests++
	zero := p.SendZero && purpose == probing.Counts && e.requests%zeroEvery == 0
	request := probing.Request{Probe: probing.Probe{Flow: p.Rand.Flow(), Counted: true, Zero: zero}, Sample: true}
	e.request = e.asker.Ask(&probing.Round{Purpose: purpose, Requests: []probing.Request{request}})
	e.needsConfirming = false
	return now.Add(maxCountGap)
}

// nextRequest returns what pays for the next request, and when it is due.
func (e *Exchange) nextRequest(now, last time.Time) (probing.Purpose, time.Time) {
	switch {
	case now.Sub(last) >= maxCountGap:
		return probing.Keepalive, now
	case e.OnTrial:
		return probing.Burst, last.Add(CloseGap)
	case e.Fresh(now) && e.Examining:
		return probing.Suspicion, last.Add(CloseGap)
	case e.needsConfirming || e.request.Waiting() && e.request.Purpose == probing.Confirm:
		return probing.Confirm, last.Add(confirmGap)
	}
	return probing.Counts, last.Add(countGap)
}

func (e *Exchange) answered(now time.Time, r probing.Reply) {
	if r.Counts.Epoch == 0 || r.Sent.Before(e.lastRead) {
		return
	}
	if now.Sub(r.Sent) <= e.prober.RTT.Base()+lateAfter {
		e.lateSince = time.Time{}
	} else if e.lateSince.IsZero() {
		e.lateSince = now
	}
	queued := !e.lateSince.IsZero() && now.Sub(e.lateSince) > backlogTime
	if e.uncountedTooLong(now) || queued {
		e.lastLate = now
	}
	e.lastRead = r.Sent
	i, settled := e.Add(r.Sent, r.Counts)
	if !e.uncountedSince.IsZero() {
		e.uncountedSince = probing.Latest(e.uncountedSince, e.settled.at)
	}
	e.needsConfirming = e.Doubtful() && !e.Fresh(now)
	if !settled {
		return
	}
	e.blackout = e.blackout.Join(i)
	if i.Unexplained() < 0.8*i.Sent() {
		e.blackout = Interval{}
	} else if !e.blackoutReported && e.blackout.Lost >= severePackets && e.blackout.Duration >= severeFor {
		e.blackoutReported = true
		e.prober.NewFault()
	}
	if lost := i.Unexplained(); lost >= 0.5 {
		if now.Sub(e.lastLoss) >= time.Minute {
			e.blackoutReported = false
		}
		e.lastLoss = now
		outerSize := min(encap.OuterLen+encap.BaseLen+i.LostSize(), e.prober.MTU)
		e.prober.DataLost(now, int(lost+0.5), outerSize)
	}
	if e.Observe != nil {
		e.Observe(now, i)
	}
}
