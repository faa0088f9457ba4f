package path

import (
	"time"

	"github.com/udptund/udptund/internal/path/loss"
)

// sentCounts starts an exchange of counts.
func (p *Path) sentCounts() loss.Reading {
	total := p.meter.read()
	return loss.Reading{Epoch: p.epoch, Sent: total.txPackets, SentBytes: total.txBytes}
}

// completeCounts adds what has arrived to the counts in a request, for its answer.
func (p *Path) completeCounts(now time.Time, r loss.Reading) loss.Reading {
	total := p.meter.read()
	r.Arrived, r.ArrivedBytes, r.Unsplit = total.rxPackets, total.rxBytes, total.rxUnsplit
	r.Dropped = total.rxDropped + p.Overrun()
	p.inbound.add(now, r)
	r.Epoch = p.epoch
	return r
}
