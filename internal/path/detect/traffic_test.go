package detect_test

import (
	"time"

	"github.com/udptund/udptund/internal/path/stepdown"
)

// traffic is a pattern of data: every gap, a train of packets that share one fate, on one of some flows.
type traffic struct {
	name  string
	gap   time.Duration
	train uint64
	size  int
	flows int
	// cure and warns are the times that are promised under it.
	cure, warns time.Duration
}

var (
	silence  = traffic{name: "idle"}
	busy     = traffic{"busy", ms, 1, 144, flowCount, 3 * time.Second, 5 * time.Second}
	large    = traffic{"large", ms, 1, 1400, flowCount, 3 * time.Second, 5 * time.Second}
	call     = traffic{"a call", 20 * ms, 1, 220, 1, 3 * time.Second, 5 * time.Second}
	steady   = traffic{"steady", 5 * ms, 1, 200, flowCount, 3 * time.Second, 5 * time.Second}
	trains   = traffic{"trains", 10 * ms, 45, 1400, flowCount, 3 * time.Second, 5 * time.Second}
	pings    = traffic{"pings", time.Second, 1, 84, 1, 10 * time.Second, 10 * time.Second}
	patterns = []traffic{steady, trains, pings}
)

// setTraffic replaces the traffic so far.
func (p *path) setTraffic(t traffic) {
	if p.traffic == t {
		return
	}
	p.traffic = t
	var tick func()
	tick = func() {
		if p.traffic == t && t.gap > 0 {
			p.send(t.train)
			if t.gap < 100*ms { // Exact gaps would keep data in step with the timers.
				p.After(t.gap/2+time.Duration(p.Rand.Int64N(int64(t.gap))), tick)
			} else {
				p.After(t.gap, tick)
			}
		}
	}
	p.After(time.Duration(p.Rand.Int64N(int64(t.gap)+1)), tick)
}

func (p *path) start(t traffic) {
	p.setTraffic(t)
	p.Pass(2 * time.Second)
	p.Drift(time.Second)
}

func (p *path) send(packets uint64) {
	p.sendOn(p.flows[p.Rand.IntN(max(p.traffic.flows, 1))], packets)
}

func (p *path) sendOn(flow uint32, packets uint64) {
	steps, size := p.verdict().Steps, uint64(max(p.traffic.size, 100))
	switch {
	case !p.up():
		return
	case !steps.Has(stepdown.Socket | stepdown.Unsegmented):
		p.sent.ByKernel += packets
	case !p.Chance(p.socketShare):
		return
	}
	p.sent.Packets, p.sent.Bytes = p.sent.Packets+packets, p.sent.Bytes+packets*size
	d := p.datagram(p.Steering.Entropies.Entropy(flow), p.sendsZero() && !steps.Has(stepdown.Checksummed), 0)
	d.size, d.data, d.steps = int(packets*(headers+size)), true, steps
	p.data, p.dataBytes = p.data+int(packets), p.dataBytes+d.size
	arrive := func() {
		if p.Chance(p.peerDrops) {
			p.counts.Dropped++
			return
		}
		p.counts.Arrived, p.counts.ArrivedBytes = p.counts.Arrived+packets, p.counts.ArrivedBytes+packets*size
		if p.far != nil {
			p.far.sent.ReceivedPackets, p.far.sent.ReceivedBytes = p.counts.Arrived, p.counts.ArrivedBytes
		}
	}
	if !p.carry(p.out, d, arrive) {
		p.lastLoss, p.lost = p.Now(), p.lost+int(packets)
	}
}
