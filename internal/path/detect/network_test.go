package detect_test

import (
	"time"

	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// datagram is what the network sees of a packet.
type datagram struct {
	leg, port, size int
	zero, data      bool
	// steps are those with which data was sent.
	steps stepdown.Steps
}

// network says what share of the datagrams like d are lost, and how long the rest are held up.
type network func(d datagram) (loss float64, delay time.Duration)

// network follows whatever is put in n later.
func (p *path) network(n *network) network {
	return func(d datagram) (float64, time.Duration) {
		if *n == nil {
			return 0, 0
		}
		return (*n)(d)
	}
}

// carry reports whether the datagram got past the network. The World's own loss comes after that.
func (p *path) carry(n network, d datagram, arrive func()) bool {
	switch lost, delay := p.network(&n)(d); {
	case p.Chance(lost):
		return false
	case delay > 0:
		p.After(delay, func() { p.Cross(arrive) })
	default:
		p.Cross(arrive)
	}
	return true
}

// datagram hashes an entropy to a leg, differently in each direction.
func (p *path) datagram(entropy uint32, zero bool, direction uint64) datagram {
	port := flowlabel.PortIndex(entropy, len(p.cfg.Legs.Ports.Numbers))
	label := p.cfg.Legs.Label.Confine(entropy) & packet.LabelMask
	if p.portsOnly {
		label = 0
	}
	hash := p.seed ^ direction<<40 ^ uint64(port)<<20 ^ uint64(label)
	for range 3 {
		hash = (hash ^ hash>>31) * 0x9E3779B97F4A7C15
	}
	return datagram{leg: int(hash>>33) % p.legs, port: port, zero: zero}
}

func (p *path) legOf(entropy uint32) int { return p.datagram(entropy, false, 0).leg }

// busyLeg returns a leg that some flow takes.
func (p *path) busyLeg() int { return p.legOf(p.entropies()[0]) }

// loses makes a network that loses a share of the datagrams that match.
func loses(share float64, match func(datagram) bool) network {
	return func(d datagram) (float64, time.Duration) {
		if match(d) {
			return share, 0
		}
		return 0, 0
	}
}

func everything(datagram) bool           { return true }
func otherPorts(d datagram) bool         { return d.port != 0 }
func onLeg(leg int) func(datagram) bool  { return func(d datagram) bool { return d.leg == leg } }
func offLeg(leg int) func(datagram) bool { return func(d datagram) bool { return d.leg != leg } }
func zerosOn(leg int) func(datagram) bool {
	return func(d datagram) bool { return d.zero && d.leg == leg }
}

// unless loses a share of the data unless all of the steps are in force.
func unless(cure stepdown.Steps, share float64) network {
	return loses(share, func(d datagram) bool { return d.data && (d.steps&cure != cure || cure == 0) })
}

// inSeries passes each datagram through several networks, until one loses it.
func (p *path) inSeries(all ...network) network {
	return func(d datagram) (_ float64, total time.Duration) {
		for _, n := range all {
			lost, delay := n(d)
			if total += delay; p.Chance(lost) {
				return 1, 0
			}
		}
		return 0, total
	}
}

// link carries bytes a second, and drops what would wait longer than queue.
func (p *path) link(bytes float64, queue time.Duration) network {
	var drained time.Time
	return func(d datagram) (float64, time.Duration) {
		wait := max(drained.Sub(p.Now()), 0)
		if wait > queue {
			return 1, 0
		}
		wait += time.Duration(float64(d.size) / bytes * float64(time.Second))
		drained = p.Now().Add(wait)
		return 0, wait
	}
}

// policer passes packets a second, and up to burst at once.
func (p *path) policer(packets, burst float64) network {
	tokens, filled := burst, p.Now()
	return func(datagram) (float64, time.Duration) {
		if tokens, filled = min(tokens+packets*p.Now().Sub(filled).Seconds(), burst), p.Now(); tokens < 1 {
			return 1, 0
		}
		tokens--
		return 0, 0
	}
}

// bursts loses everything for a time from shortest to longest, again and again, and so a share of all packets.
func (p *path) bursts(shortest, longest time.Duration, share float64) network {
	var from, to time.Time
	return func(datagram) (float64, time.Duration) {
		if p.Now().After(to) {
			length := shortest + time.Duration(p.Rand.Int64N(int64(longest-shortest)+1))
			from = p.Now().Add(time.Duration(float64(length) * (1/share - 1) * (0.5 + p.Rand.Float64())))
			to = from.Add(length)
		}
		if p.Now().After(from) {
			return 1, 0
		}
		return 0, 0
	}
}
