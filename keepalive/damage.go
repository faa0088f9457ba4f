package keepalive

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// minDamage packets, both reported damaged and missing, make a path corrupting.
	minDamage = 3
	// Damage is remembered for one to two damageEpochs.
	damageEpoch = 5 * time.Second
)

// counts holds cumulative counts from both ends.
type counts struct {
	sent               Traffic
	probes, lostProbes uint64
	damaged, intact    uint64
}

// damage checks the peer's reports of damaged packets (RFC 6936 §5.3).
//
// Anyone can send the peer a damaged packet in our name, so a report alone proves
// nothing. But an injected packet is an extra one, while a packet damaged on the
// path is one of ours that never arrives intact. Comparing what we sent with what
// arrived intact tells the two apart.
type damage struct {
	counts
	// older opens the period under review, and newer the next.
	older, newer counts
	periodStart  time.Time
	// readings are the latest of sent.Protected, newest first.
	readings [8]reading
	// rose and restarted are the serials of the last probes sent before the peer's counts last
	// grew, and last went back to zero. They tell a restart from answers that were reordered.
	rose, restarted uint64
}

type reading struct {
	at        time.Time
	protected uint64
}

// forget starts the period under review afresh, so that the damage so far no longer counts.
func (d *damage) forget() {
	d.older = d.counts
	d.newer = d.counts
}

// recordSent starts new periods, because only now is the count of sent packets exact.
func (d *damage) recordSent(now time.Time, total Traffic) {
	restarted := total.Packets < d.sent.Packets || total.Protected < d.sent.Protected
	d.sent = total
	if restarted {
		clear(d.readings[:])
		d.forget()
	}
	copy(d.readings[1:], d.readings[:])
	d.readings[0] = reading{at: now, protected: total.Protected}
	if now.Sub(d.periodStart) >= damageEpoch {
		d.older = d.newer
		d.newer = d.counts
		d.periodStart = now
	}
}

// protectedBy counts packets with a CRC that had surely been sent by a time.
func (d *damage) protectedBy(t time.Time) uint64 {
	for _, r := range d.readings {
		if !r.at.After(t) {
			return r.protected
		}
	}
	return 0
}

func (d *damage) reported() uint64 { return d.damaged - d.older.damaged }

// proven reports whether the damage is to our own packets. The peer's counts date
// from the arrival of a probe; protected packets were sent too early for it to overtake them.
func (d *damage) proven(protected uint64) bool {
	missing := d.lostProbes - d.older.lostProbes
	if accounted := d.older.sent.Protected + d.intact - d.older.intact; protected > accounted {
		missing += protected - accounted
	}
	sent := d.sent.Packets - d.older.sent.Packets + d.probes - d.older.probes
	return min(d.reported(), missing) >= minDamage && d.reported() <= sent
}

func (m *Monitor) readDamage(now time.Time, answer probing.Reply) {
	d := &m.damage
	fell := answer.Damaged < d.damaged || answer.Intact < d.intact
	if answer.Serial <= d.restarted || fell && answer.Serial <= d.rose {
		return // Fresher counts have overtaken these.
	}
	worse := answer.Damaged > d.damaged
	if worse || answer.Intact > d.intact {
		d.rose = m.prober.Serial()
	}
	d.damaged = answer.Damaged
	d.intact = answer.Intact
	switch {
	case fell:
		d.restarted = m.prober.Serial()
		d.forget()
	case !m.phase.testing():
	case d.proven(d.protectedBy(answer.Sent.Add(-m.prober.RTT.Grace()))):
		failed := variant{flow: m.prober.Rand.Flow(), fullSize: true}
		if len(m.suspects) > 0 {
			failed = m.suspects[0].variant
		}
		m.fallBack(now, PathCorrupts, failed, "zero-checksum packets reached the peer damaged")
	case worse:
		m.sweep.forDamage = urgentPairs
	}
}
