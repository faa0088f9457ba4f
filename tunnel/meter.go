package tunnel

import (
	"context"
	"time"

	"github.com/udptund/udptund/keepalive"
)

const (
	meterInterval = 250 * time.Millisecond
	// quietReadings is how many unchanged readings a path is told of, so that it sees its traffic end.
	quietReadings = 8
)

type meterReading struct {
	total keepalive.Traffic
	quiet int
}

// meter tells each path how much data it carries, since the kernel path sends without the daemon's
// knowledge. One goroutine reads for all, and leaves idle paths asleep.
func (e *Endpoint) meter(ctx context.Context) {
	ticker := time.NewTicker(meterInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, p := range *e.pathList.Load() {
			p.readMeter()
		}
	}
}

func (p *path) readMeter() {
	if !p.state.Load().up {
		return
	}
	total := p.metered.total
	// Adding each tunnel's rise keeps the total from falling when a tunnel leaves the path.
	for _, c := range p.setup.Load().circuits {
		t := c.owner
		counters, _ := t.counters()
		if counters.KernelRxPackets != t.meteredKernelRx && p.kind == peerSilent {
			p.notePeerSends(true) // no keepalive says so, and the socket path sees none of it
		}
		t.meteredKernelRx = counters.KernelRxPackets
		total.Packets += counters.TxPackets - t.meteredPackets
		total.Bytes += counters.TxBytes - t.meteredBytes
		t.meteredPackets, t.meteredBytes = counters.TxPackets, counters.TxBytes
	}
	total.Protected, _ = p.crcTotals()
	if total == p.metered.total {
		p.metered.quiet++
	} else {
		p.metered = meterReading{total: total}
	}
	if p.metered.quiet <= quietReadings {
		p.inbox.post(event{kind: eventTraffic, traffic: total})
	}
}
