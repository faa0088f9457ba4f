package pathprobe

import (
	"math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

// maxMTU is the largest IPv6 packet that needs no jumbogram.
const maxMTU = 65535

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

// Discoverer tracks the MTU of our direction of one path. After reporting an event,
// call Poll until it has nothing more to send, read MTU, and sleep until Next.
// While the path is down it need not be called at all. It is not safe for concurrent use.
type Discoverer struct {
	prober     *probing.Prober
	link       int
	unanswered bool

	// asker has the rounds of a search and of probeLarger, and checks has the other probes.
	asker  *probing.Asker
	checks []*check
	// search is nil unless the exact MTU of one flow is being sought.
	search *search
	watch  watch
	raise  raise
	hint   hint
}

// New returns a Discoverer that assumes the link's MTU, and checks it at once.
func New(cfg Config, now time.Time) *Discoverer { return Attach(probing.New(cfg.Random), cfg, now) }

// Attach is New for the udptund daemon, whose detectors share one prober. Other programs cannot call it.
func Attach(p *probing.Prober, cfg Config, now time.Time) *Discoverer {
	d := &Discoverer{prober: p, link: clampMTU(cfg.LinkMTU), unanswered: cfg.Unanswered, asker: p.NewAsker()}
	p.MTU = d.link
	d.watch.routine = now
	if p.Inherited != nil && p.Inherited.MTU < d.link {
		p.MTU = p.Inherited.MTU
		d.raise.narrowest = p.Rand.Flow()
		if d.unanswered {
			d.hint.expires = now.Add(quotedLifetime)
		}
	}
	p.Attach(probing.Detector{Advance: d.advance, DataLost: d.dataLost, SampleLost: d.sampleLost})
	return d
}

func clampMTU(mtu int) int { return min(max(mtu, MinMTU), maxMTU) }

// MTU is the size of the largest outer IPv6 packet that every leg of the path is believed to carry.
func (d *Discoverer) MTU() int { return d.prober.MTU }

// SetLinkMTU follows a change of the first link. A larger MTU is used only once
// probes have shown that the path carries it, if the peer answers probes.
func (d *Discoverer) SetLinkMTU(now time.Time, mtu int) {
	mtu = clampMTU(mtu)
	if mtu == d.link {
		return
	}
	followsLink := d.prober.Ungated && d.prober.MTU == d.link
	d.link = mtu
	d.prober.MTU = min(d.prober.MTU, mtu)
	if followsLink || d.unanswered && d.hint.expires.IsZero() {
		d.prober.MTU = mtu
	}
	d.abandon()
	d.watch.routine = now
	d.watch.started = false
}

// Poll returns the next probe to send now, or false when there is none.
func (d *Discoverer) Poll(now time.Time) (Probe, bool) {
	p, ok := d.prober.Poll(now)
	return Probe{Nonce: p.Nonce, Flow: p.Flow, Size: p.Size}, ok
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (d *Discoverer) Next() time.Time { return probing.Earliest(d.prober.Next(), d.checksDue()) }

// Answered takes the answer to a probe. It reports false, and changes nothing, if
// the nonce is unknown: forged, duplicated or very late.
func (d *Discoverer) Answered(now time.Time, nonce uint64) bool {
	return !d.unanswered && d.prober.Answered(now, probing.Answer{Nonce: nonce})
}

// advance acts on every deadline that has come, and returns the next.
func (d *Discoverer) advance(now time.Time) time.Time {
	switch {
	case d.unanswered:
		return d.advanceUnanswered(now)
	case d.prober.Down:
		return time.Time{}
	}
	interim := d.advanceSearch(now)
	d.advanceRaise()
	earned := d.advanceChecks(now)
	return probing.Earliest(probing.Earliest(interim, earned), d.checksDue())
}

// abandon drops all work in progress, whose premises no longer hold.
func (d *Discoverer) abandon() {
	for _, c := range d.checks {
		c.Cancel()
	}
	d.asker.Cancel()
	d.checks = nil
	d.search = nil
	d.raise.size = 0
	d.raise.open = 0
}
