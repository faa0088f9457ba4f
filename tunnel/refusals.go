package tunnel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
)

// sampleLife spans the rest between two samples.
const sampleLife = 15 * time.Second

// refusals accounts for zero checksums that the kernel discards before they reach a socket.
// It keeps one count for the whole namespace, which is shared out by a sample of the senders.
type refusals struct {
	sample    []udpport.ZeroDatagram
	sampledAt time.Time
	// unplaced were counted before the sample that shows their port.
	unplaced uint64
	total    uint64
}

func (e *Endpoint) watchForRefusedZeros(now time.Time) {
	var numbers []uint16
	refusing := map[netip.AddrPort]*port{}
	for _, p := range e.ports {
		if !p.receiveZero && len(p.Table().VNIs) > 0 {
			refusing[p.key.Local], numbers = p, append(numbers, p.key.Local.Port())
		}
	}
	slices.Sort(numbers)
	r := &e.refusals
	polled := e.system.PollChecksumErrors(slices.Compact(numbers))
	rise, sample := polled.Rise, polled.Sample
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
			p.Drops[drop.ZeroRefused].Add((rise + uint64(i)) / uint64(len(r.sample)))
			if from := p.Table().Paths[netip.AddrPortFrom(seen.Source.Addr(), seen.Destination.Port())]; from != nil {
				from.Warnings.ZeroRefused(now, seen.Destination.Port(), true)
			}
		}
	}
	if !polled.CannotListen {
		return
	}
	// A udptund peer never sends zero unasked, so only the others are suspects.
	for _, p := range e.paths {
		if p.Peer != path.PeerUdptund && refusing[p.Local] != nil {
			p.Warnings.ZeroRefused(now, p.Local.Port(), false)
		}
	}
}
