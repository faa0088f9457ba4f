package pathprobe

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Every routineGap at most, one probe checks the MTU and one reaches above it.
	routineGap = 15 * time.Second
	// Every freshFlowEvery'th reach takes a fresh flow, in case the narrowest one has died.
	freshFlowEvery = 16

	// Large data earns a check for every checkCost bytes, and checks go out checkGap apart.
	checkCost = 256
	checkGap  = 125 * time.Millisecond
	// maxCredit keeps checks going for five seconds after a black hole stalls the data.
	maxCredit = 40
	// maxChecks are on trial at a time. Hints may not take up all of that room.
	maxChecks, maxHintedChecks = 16, 12
	// Data may have held a packet of largePacket bytes if the rest can be of smallPacket.
	largePacket, smallPacket = 1100, 40

	// Hints prompt a probe every hintGap at most.
	hintGap = 250 * time.Millisecond
	// quotedLifetime is how long a report holds where nothing can confirm it (RFC 8201 §4).
	quotedLifetime = 10 * time.Minute
)

// watch paces the checks that find a black hole.
type watch struct {
	packets, bytes uint64
	credit         uint64
	next, routine  time.Time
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
	newPackets, newBytes := probing.Rise(w.packets, packets), probing.Rise(w.bytes, bytes)
	w.packets, w.bytes = packets, bytes
	if newPackets > 0 && newBytes >= largePacket+smallPacket*(newPackets-1) {
		w.earn(now, newBytes/checkCost)
	}
}

func (w *watch) earn(now time.Time, checks uint64) {
	w.credit = min(w.credit+checks, maxCredit)
	w.next = probing.Latest(w.next, now)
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
	if r.MTU >= d.mtu {
		return
	}
	if d.unanswered && d.quotesProbe(now, r) {
		d.mtu, h.expires, h.due = r.MTU, now.Add(quotedLifetime), time.Time{}
		return
	}
	if flow == 0 {
		flow = d.rand.Flow()
	}
	h.flooded = now.Sub(h.last) < hintGap
	h.flow, h.due = flow, probing.Latest(now, h.last.Add(hintGap))
}

func (d *Discoverer) quotesProbe(now time.Time, r Report) bool {
	return slices.ContainsFunc(d.flights, func(f flight) bool {
		var nonce [8]byte
		binary.BigEndian.PutUint64(nonce[:], f.Nonce)
		return now.Sub(f.sent) <= memory && bytes.Contains(r.Quote, nonce[:])
	})
}

// checking is false while the MTU is already known to be too large.
func (d *Discoverer) checking() bool { return d.search == nil || !d.search.lowering }

func (d *Discoverer) checksDue() time.Time {
	if !d.checking() {
		return time.Time{}
	}
	due := probing.Earliest(d.watch.routine, d.hint.due)
	if d.watch.credit > 0 {
		due = probing.Earliest(due, d.watch.next)
	}
	return due
}

func (d *Discoverer) advanceChecks(now time.Time) {
	if !d.checking() {
		return
	}
	w, h := &d.watch, &d.hint
	if probing.Due(w.routine, now) {
		w.routine = now.Add(d.rand.Jitter(routineGap))
		d.startCheck(now, d.rand.Flow(), false)
		d.startReach(now)
	}
	if w.credit > 0 && probing.Due(w.next, now) {
		w.credit, w.next = w.credit-1, now.Add(checkGap)
		d.startCheck(now, d.rand.Flow(), false)
	}
	if probing.Due(h.due, now) {
		h.due, h.last = time.Time{}, now
		d.startCheck(now, h.flow, true)
	}
}

func (d *Discoverer) startCheck(now time.Time, flow uint32, hinted bool) {
	room := maxChecks
	if hinted {
		room = maxHintedChecks
	}
	onTrial := slices.ContainsFunc(d.trials, func(t trial) bool { return t.flow == flow && t.purpose == check })
	if d.mtu > MinMTU && !onTrial && d.countTrials(check) < room {
		d.startTrial(now, trial{purpose: check, flow: flow, size: d.mtu, controlSize: MinMTU, inDoubt: hinted || !d.rtt.Known()})
	}
}

func (d *Discoverer) startReach(now time.Time) {
	r := &d.raise
	if d.mtu == d.link || d.search != nil || r.size != 0 {
		return
	}
	r.reaches++
	flow := r.narrowest
	if flow == 0 || r.reaches%freshFlowEvery == 0 {
		flow = d.rand.Flow()
	}
	d.startTrial(now, trial{purpose: reach, flow: flow, size: d.mtu + 1})
	// A second copy, since the next chance is far off.
	d.send(now, flow, d.mtu+1)
}

func (d *Discoverer) advanceUnanswered(now time.Time) {
	h := &d.hint
	d.watch.routine = now.Add(quotedLifetime)
	if probing.Due(h.expires, now) {
		d.mtu, h.expires = d.link, time.Time{}
	}
	if !probing.Due(h.due, now) {
		return
	}
	h.due, h.last = time.Time{}, now
	d.send(now, h.flow, d.mtu)
	if h.flooded {
		// Forged hints may be drowning out a true one about another leg.
		d.send(now, d.rand.Flow(), d.mtu)
	}
}
