package pathprobe

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Every routineGap at most, one probe checks the MTU and one tries a larger size.
	routineGap = 15 * time.Second
	// Whoever lengthens the keepalive interval wants an idle path to be cheap. One that sends
	// no data then waits idleIntervals, up to the ten minutes of RFC 8899 §5.1.1.
	idleIntervals = 24
	maxIdleGap    = 10 * time.Minute
	// A budget may not pay for both, and the peer's counts show an MTU that is too large anyway.
	// The check is then made only once for every largerPerCheck larger probes.
	largerPerCheck = 4
	// Every freshFlowEvery'th larger probe takes a fresh flow, in case the narrowest one has died.
	freshFlowEvery = 16

	// Large data earns a check for every checkCost bytes, and checks go out checkGap apart. The counts
	// of a peer that has them show a black hole sooner, so its checks are countedGap apart.
	checkCost  = 256
	checkGap   = 125 * time.Millisecond
	countedGap = 250 * time.Millisecond

	// maxCredit keeps checks going for five seconds after a black hole stalls the data.
	maxCredit = 40

	// maxChecks are under way at a time. Hints may not take up all of that room.
	maxChecks       = 16
	maxHintedChecks = 12

	// Data that averages over largeMean bytes may hold packets of the MTU.
	largeMean = 400

	// Hints prompt a probe every hintGap at most.
	hintGap = 250 * time.Millisecond
	// quotedLifetime is how long a report holds where nothing can confirm it (RFC 8201 §4).
	quotedLifetime = 10 * time.Minute
)

// watch paces the checks that find a black hole.
type watch struct {
	packets, bytes uint64
	// credit counts the checks that are earned, and urgent those of them that follow a loss.
	credit, urgent uint64
	lastLarge      time.Time
	// losesLarge says that large data has only just been lost.
	losesLarge bool
	// routine is when the next is due without any data.
	routine time.Time
	// routineWithData takes the place of routine once data is sent.
	routineWithData time.Time
	// latest is the last check's first probe. No other is asked for while the budget holds it back.
	latest *probing.Round
	// started is unset until the first check of a link's MTU, which may spend a burst.
	started bool
}

// hint is what Packet Too Big reports have claimed.
type hint struct {
	mtu  int
	flow uint32
	// flooded is set if reports come faster than they can be tried.
	flooded bool
	// due, if set, is when flow is tried, and last is when one was.
	due, last time.Time
	// expires is set while a quoted nonce holds the MTU down.
	expires time.Time
}

// Sent reports cumulative counts of the data sent on the path. Call it about four
// times a second: the MTU is checked often only while large packets flow.
func (d *Discoverer) Sent(now time.Time, packets, bytes uint64) {
	w := &d.watch
	newPackets := probing.Rise(w.packets, packets)
	newBytes := probing.Rise(w.bytes, bytes)
	w.packets = packets
	w.bytes = bytes
	if d.prober.Quiet {
		return
	}
	if newPackets > 0 {
		w.routine = probing.Earliest(w.routine, w.routineWithData)
	}
	if newPackets > 0 && newBytes/newPackets > largeMean {
		w.earn(newBytes / checkCost)
		w.lastLarge = now
	} else if now.Sub(w.lastLarge) > maxCredit*checkGap {
		w.credit = w.urgent // The budget has held the rest back for too long.
	}
}

func (w *watch) earn(checks uint64) { w.credit = min(w.credit+checks, maxCredit) }

func (d *Discoverer) dataLost(_ time.Time, packets, size int) {
	if w := &d.watch; size > MinMTU/2 {
		w.losesLarge = true
		w.urgent = min(w.urgent+uint64(packets), maxCredit)
		w.credit = max(w.credit, w.urgent)
	}
}

// sampleLost takes another detector's large probe as a hint of a narrow leg.
func (d *Discoverer) sampleLost(now time.Time, p probing.Probe, _ bool) {
	if h := &d.hint; p.Size > MinMTU && !p.FullSize && h.due.IsZero() {
		h.flow = p.Flow
		h.due = probing.Latest(now, h.last.Add(hintGap))
	}
}

// TooBig takes a Packet Too Big that passed Validate. Flow is that of the quoted
// packet, or zero if unknown. Forged reports cost a few probes a second, and
// neither lower the MTU nor delay the checks that would.
func (d *Discoverer) TooBig(now time.Time, r Report, flow uint32) {
	if !r.TooBig || r.MTU < MinMTU || r.MTU >= d.link {
		return
	}
	h := &d.hint
	h.mtu = r.MTU
	if r.MTU >= d.prober.MTU {
		return
	}
	if d.unanswered && d.prober.Quoted(now, r.Quote) {
		d.prober.MTU = r.MTU
		h.expires = now.Add(quotedLifetime)
		h.due = time.Time{}
		return
	}
	if flow == 0 {
		flow = d.prober.Rand.Flow()
	}
	h.flooded = now.Sub(h.last) < hintGap
	h.flow = flow
	h.due = probing.Latest(now, h.last.Add(hintGap))
}

// checking is false while the MTU is already known to be too large.
func (d *Discoverer) checking() bool { return d.search == nil || !d.search.lowering }

// checksDue is when a check is due that no data has earned.
func (d *Discoverer) checksDue() time.Time {
	if !d.checking() {
		return time.Time{}
	}
	return probing.Earliest(d.watch.routine, d.hint.due)
}

// advanceChecks starts the checks that are due, and returns when the next earned one will be.
func (d *Discoverer) advanceChecks(now time.Time) time.Time {
	w := &d.watch
	h := &d.hint
	p := d.prober
	if !p.LosesData(now) {
		w.losesLarge = false
	}
	if !d.checking() {
		return time.Time{}
	}
	if probing.Due(h.due, now) {
		h.due = time.Time{}
		h.last = now
		// Data that waits for no proof is lost until the probes agree, so a hint that its loss bears out cannot wait.
		purpose := probing.Suspicion
		if p.Ungated && w.losesLarge {
			purpose = probing.Burst
		}
		d.checkMTU(h.flow, purpose, true)
	}
	if probing.Due(w.routine, now) {
		purpose := probing.Routine
		if !w.started {
			w.started = true
			purpose = probing.Validation
		}
		d.scheduleRoutine(now)
		d.probeLarger(purpose)
		givesWay := p.PeerCounts && d.asker.Busy() && d.raise.largerProbes%largerPerCheck != 0
		if !w.latest.Waiting() && !givesWay {
			w.latest = d.checkMTU(p.Rand.Flow(), purpose, false)
		}
	}
	purpose := probing.Routine
	gap := checkGap
	switch {
	case w.credit == 0:
		return time.Time{}
	case w.urgent > 0:
		purpose = probing.Suspicion
		gap = p.LossGap(gap)
	case p.PeerCounts:
		gap = countedGap
	}
	due, next := w.latest.Follow(now, gap, purpose)
	if due {
		w.credit--
		w.urgent = max(w.urgent, 1) - 1
		if latest := d.checkMTU(p.Rand.Flow(), purpose, false); latest != nil {
			w.latest = latest
		} else {
			w.credit = 0
			w.urgent = 0 // There is no room for more.
		}
	}
	return next
}

func (d *Discoverer) scheduleRoutine(now time.Time) {
	w := &d.watch
	p := d.prober
	w.routineWithData = probing.SlotStart(now.Add(p.Rand.Jitter(routineGap)), probing.SlotLength)
	w.routine = w.routineWithData
	if p.Interval > time.Second {
		gap := min(idleIntervals*p.Interval, maxIdleGap)
		w.routine = probing.SlotStart(now.Add(p.Rand.Jitter(gap)), probing.SlotLength)
	}
}

// checkMTU asks whether a flow still carries the MTU.
func (d *Discoverer) checkMTU(flow uint32, purpose probing.Purpose, hinted bool) *probing.Round {
	room := maxChecks + d.raise.open
	size := d.prober.MTU
	if hinted {
		room -= maxChecks - maxHintedChecks
	}
	sameCheck := func(c *check) bool { return c.flow == flow && c.size == size }
	if size == MinMTU || len(d.checks) >= room || slices.ContainsFunc(d.checks, sameCheck) {
		return nil
	}
	return d.startCheck(&check{
		flow: flow, size: size, controlSize: MinMTU, purpose: purpose, inDoubt: hinted || !d.prober.RTT.Known(),
		done: func(now time.Time, o probing.Outcome) {
			if o == probing.Failed {
				d.startSearch(now, flow, MinMTU, size, true)
			}
		},
	})
}

// probeLarger asks whether the narrowest flow now carries one byte more.
func (d *Discoverer) probeLarger(purpose probing.Purpose) {
	r := &d.raise
	size := d.prober.MTU + 1
	if size > d.link || d.search != nil || r.size != 0 || d.asker.Busy() {
		return
	}
	r.largerProbes++
	flow := r.narrowest
	if flow == 0 || r.largerProbes%freshFlowEvery == 0 {
		flow = d.prober.Rand.Flow()
	}
	larger := probing.Request{Probe: probing.Probe{Flow: flow, Size: size}}
	larger.Answered = func(now time.Time, _ probing.Reply) { d.startSearch(now, flow, size, d.link, false) }
	requests := []probing.Request{larger}
	if !d.prober.Budgeted() {
		requests = append(requests, larger) // The next chance is far off.
	}
	d.asker.Ask(&probing.Round{Purpose: purpose, Requests: requests})
}

func (d *Discoverer) advanceUnanswered(now time.Time) time.Time {
	h := &d.hint
	// With nothing to do, any distant time will serve.
	d.watch.routine = now.Add(quotedLifetime)
	if probing.Due(h.expires, now) {
		d.prober.MTU = d.link
		h.expires = time.Time{}
	}
	if probing.Due(h.due, now) {
		h.due = time.Time{}
		h.last = now
		requests := []probing.Request{{Probe: probing.Probe{Flow: h.flow, Size: d.prober.MTU}}}
		if h.flooded {
			// Forged hints may be drowning out a true one about another leg.
			requests = append(requests, probing.Request{Probe: probing.Probe{Flow: d.prober.Rand.Flow(), Size: d.prober.MTU}})
		}
		d.asker.Cancel() // What the budget has held back is out of date.
		d.asker.Ask(&probing.Round{Purpose: probing.Suspicion, Requests: requests})
	}
	return probing.Earliest(h.expires, d.checksDue())
}
