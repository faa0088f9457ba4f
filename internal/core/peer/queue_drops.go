package peer

import (
	"time"

	"github.com/udptund/udptund/internal/path/loss"
)

// QueueDropReading is the kernel's count of outgoing drops for every device, as it was at a time or later.
type QueueDropReading struct {
	At     time.Time
	ByName map[string]uint64
}

// ReadQueueDrops visits every device of the host. Any goroutine may call it.
func (g *Group) ReadQueueDrops() QueueDropReading {
	return QueueDropReading{At: time.Now(), ByName: g.System.QueueDrops()}
}

// queueDrops splits the kernel's one count of a device's outgoing drops by cause.
type queueDrops struct {
	full, noCarrier uint64
	// since is when the present device became ours. It is unset while there is none.
	since time.Time
	// seen is the kernel's count so far, and carrier what we last set.
	seen    uint64
	carrier bool
	// watched is what WatchQueue last saw.
	watched struct {
		full, sent uint64
		dropping   bool
	}
}

// follow starts on a device that has a count so far.
func (q *queueDrops) follow(count uint64, carrier bool) {
	q.since = time.Now()
	q.seen = count
	q.carrier = carrier
}

func (q *queueDrops) stop() {
	q.since = time.Time{}
	q.carrier = false
}

// after returns the counts with a reading of the named device added.
func (q queueDrops) after(name string, r QueueDropReading) queueDrops {
	count := r.ByName[name]
	if q.since.IsZero() || r.At.Before(q.since) || count <= q.seen {
		return q
	}
	if q.carrier {
		q.full += count - q.seen
	} else {
		q.noCarrier += count - q.seen
	}
	q.seen = count
	return q
}

// WatchQueue warns if the device's queue has overflowed before each of two calls, by a share that would be warned of on the path.
func (p *Peer) WatchQueue(r QueueDropReading) {
	before := p.device.queueDrops
	q := &p.device.queueDrops
	*q = q.after(p.name, r)
	if q.seen != before.seen {
		p.askToAssess()
	}
	q.watched.dropping = q.full > before.watched.full
	if !q.watched.dropping {
		return
	}
	q.watched.full = q.full
	q.watched.sent = p.forwarding.socket.Totals().TxPackets + p.forwarding.kernel.counters().TxPackets
	dropped := float64(q.full - before.watched.full)
	share := dropped / (dropped + float64(q.watched.sent-before.watched.sent))
	if before.watched.dropping && share >= loss.Threshold {
		p.forwarding.socket.Warnings.DeviceQueueFull(r.At, share)
	}
}
