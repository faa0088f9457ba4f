package pathprobe

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// maxMTU is the largest IPv6 packet that needs no jumbogram.
	maxMTU = 65535
	// memory is how long a probe's nonce stays good.
	memory = 10 * time.Second
)

// Config sets up a Discoverer.
type Config struct {
	// LinkMTU is the MTU of the first link, and so the most that the path can have.
	LinkMTU int
	// Unanswered is for a peer that never answers probes. A hint then prompts one
	// probe, and only a Packet Too Big that quotes its nonce lowers the MTU, for
	// ten minutes.
	Unanswered bool
	// Random replaces the source of nonces, flows and jitter, for simulations.
	// Leave it nil otherwise: whoever can guess a nonce can forge an answer.
	Random rand.Source
}

// Probe is a request to send now, checksummed and unfragmented. Its answer should be small.
type Probe struct {
	// Nonce comes back in the answer. Under Config.Unanswered it must stand,
	// big-endian, early enough in the packet for an ICMPv6 report to quote it.
	Nonce uint64
	// Flow picks a leg of the path. Its low 20 bits are a flow label; the rest may
	// pick a source port.
	Flow uint32
	// Size is that of the whole outer IPv6 packet.
	Size int
}

// flight is a probe that awaits its answer.
type flight struct {
	Probe
	sent time.Time
}

// Discoverer tracks the MTU of our direction of one path. After reporting an event,
// call Poll until it has nothing more to send, read MTU, and sleep until Next.
// While the path is down it need not be called at all. It is not safe for concurrent use.
type Discoverer struct {
	link, mtu  int
	unanswered bool
	rand       probing.Rand
	rtt        probing.RoundTrip

	outbox  []Probe
	flights []flight
	trials  []trial
	// search is nil unless the exact MTU of one flow is being sought.
	search *search
	watch  watch
	raise  raise
	hint   hint
}

// New returns a Discoverer that assumes the link's MTU, and checks it at once.
func New(cfg Config, now time.Time) *Discoverer {
	d := &Discoverer{link: clampMTU(cfg.LinkMTU), unanswered: cfg.Unanswered, rand: probing.NewRand(cfg.Random)}
	d.mtu = d.link
	d.watch.routine = now
	return d
}

func clampMTU(mtu int) int { return min(max(mtu, MinMTU), maxMTU) }

// MTU is the size of the largest outer IPv6 packet that every leg of the path is believed to carry.
func (d *Discoverer) MTU() int { return d.mtu }

// SetLinkMTU follows a change of the first link. A larger MTU is used only once
// probes have shown that the path carries it, if the peer answers probes.
func (d *Discoverer) SetLinkMTU(now time.Time, mtu int) {
	mtu = clampMTU(mtu)
	if mtu == d.link {
		return
	}
	d.link, d.mtu = mtu, min(d.mtu, mtu)
	if d.unanswered && d.hint.expires.IsZero() {
		d.mtu = mtu
	}
	d.outbox = nil
	d.abandon()
	d.watch.routine = now
}

// Poll returns the next probe to send now, or false when there is none.
func (d *Discoverer) Poll(now time.Time) (Probe, bool) {
	if len(d.outbox) == 0 {
		d.advance(now)
	}
	if len(d.outbox) == 0 {
		d.outbox = nil
		return Probe{}, false
	}
	probe := d.outbox[0]
	d.outbox = d.outbox[1:]
	return probe, true
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (d *Discoverer) Next() time.Time {
	if d.unanswered {
		// With nothing to do, any distant time will serve.
		return probing.Earliest(probing.Earliest(d.hint.due, d.hint.expires), d.watch.routine)
	}
	next := d.checksDue()
	if d.search != nil {
		next = probing.Earliest(next, probing.Earliest(d.search.due, d.search.interim))
	}
	for i := range d.trials {
		next = probing.Earliest(next, d.trials[i].due)
	}
	return next
}

// Answered takes the answer to a probe. It reports false, and changes nothing, if
// the nonce is unknown: forged, duplicated or very late.
func (d *Discoverer) Answered(now time.Time, nonce uint64) bool {
	i := slices.IndexFunc(d.flights, func(f flight) bool { return f.Nonce == nonce })
	if i < 0 || d.unanswered {
		return false
	}
	f := d.flights[i]
	d.flights = slices.Delete(d.flights, i, i+1)
	d.rtt.Sample(now.Sub(f.sent))
	if d.search != nil && d.search.flow == f.Flow {
		d.searchAnswered(now, f.Size)
	}
	d.trialAnswered(now, f.Probe)
	return true
}

// advance acts on every deadline that has come, and fills the outbox.
func (d *Discoverer) advance(now time.Time) {
	for len(d.flights) > 0 && now.Sub(d.flights[0].sent) > memory {
		d.flights = d.flights[1:]
	}
	if len(d.flights) == 0 {
		d.flights = nil
	}
	if d.unanswered {
		d.advanceUnanswered(now)
		return
	}
	d.advanceTrials(now)
	d.advanceSearch(now)
	d.advanceRaise(now)
	d.advanceChecks(now)
}

func (d *Discoverer) send(now time.Time, flow uint32, size int) {
	probe := Probe{Nonce: d.rand.Uint64(), Flow: flow, Size: size}
	d.outbox = append(d.outbox, probe)
	d.flights = append(d.flights, flight{probe, now})
}

// abandon drops all work in progress, whose premises no longer hold.
func (d *Discoverer) abandon() {
	d.trials, d.flights, d.search, d.raise.size = nil, nil, nil, 0
}
