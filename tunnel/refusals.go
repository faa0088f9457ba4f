package tunnel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/udpport"
)

// sampleLife spans the rest between two samples.
const sampleLife = 15 * time.Second

// refusals accounts for zero checksums that the kernel discards before they reach a socket.
// It keeps one count for the whole namespace, which is shared out by a sample of the senders.
type refusals struct {
	udpport.Refusals
	sample    []udpport.Sighting
	sampledAt time.Time
	// unplaced were counted before the sample that shows their port.
	unplaced uint64
	total    uint64
}

func (e *Endpoint) watchForRefusedZeros(now time.Time) {
	var numbers []uint16
	refusing := map[netip.AddrPort]*port{}
	for _, p := range e.ports {
		if !p.receiveZero && len(p.peers.Load().vnis) > 0 {
			refusing[p.local], numbers = p, append(numbers, p.local.Port())
		}
	}
	slices.Sort(numbers)
	r := &e.refusals
	rise, sample := r.Poll(slices.Compact(numbers))
	r.total += rise
	if len(sample) > 0 {
		r.sample, r.sampledAt = sample, now
	}
	if now.Sub(r.sampledAt) > sampleLife {
		r.sample, r.unplaced = nil, rise
	} else {
		rise, r.unplaced = rise+r.unplaced, 0
	}
	if rise == 0 {
		return
	}
	for i, seen := range r.sample {
		if p := refusing[seen.Destination]; p != nil {
			p.drops[dropZeroRefused].Add((rise + uint64(i)) / uint64(len(r.sample)))
			if from := p.peers.Load().paths[netip.AddrPortFrom(seen.Source.Addr(), p.local.Port())]; from != nil {
				from.warnZeroRefused(now, true)
			}
		}
	}
	if !r.Blind() {
		return
	}
	// A udptund peer never sends zero unasked, so only the others are suspects.
	for _, p := range e.paths {
		if p.kind != peerCooperates && refusing[p.local] != nil {
			p.warnZeroRefused(now, false)
		}
	}
}
