package path

import (
	"github.com/udptund/udptund/internal/path/loss"
)

// sentCounts starts an exchange of counts.
func (p *Path) sentCounts() loss.Reading {
	total := p.meter.read()
	return loss.Reading{Epoch: p.epoch + 2*total.exclusions, Sent: total.txPackets, SentBytes: total.txBytes}
}

// completeCounts adds what has arrived to the counts in a request, for its answer.
func (p *Path) completeCounts(r loss.Reading) loss.Reading {
	total := p.meter.read()
	r.Arrived = total.rxPackets
	r.ArrivedBytes = total.rxBytes
	r.Unsplit = total.rxUnsplit
	r.Dropped = total.rxDropped + p.Overrun()
	r.Epoch = p.epoch
	return r
}

// withoutPeerDrops takes the data of the tunnels that the peer drops out of its count of drops.
// The counts start afresh whenever a tunnel joins or leaves those.
func (p *Path) withoutPeerDrops(r loss.Reading) loss.Reading {
	if total := p.meter.latest(); r.Epoch != 0 {
		// Only rises matter. The offset keeps the count positive if the path loses that data first.
		r.Epoch += 2 * total.exclusions
		r.Dropped += 1<<62 - total.excludedPackets
	}
	return r
}
