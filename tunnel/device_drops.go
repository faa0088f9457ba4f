package tunnel

import (
	"time"

	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/path/loss"
)

// queueDrops splits the kernel's one count of a device's outgoing drops by cause.
type queueDrops struct {
	full, noCarrier uint64
	// seen is the count of the present device, which has been ours since adopted.
	seen    uint64
	adopted time.Time
	// watched is what watchQueue last saw.
	watched struct {
		full, sent uint64
		dropping   bool
	}
}

func (q *queueDrops) restart(count uint64) { q.seen, q.adopted = count, time.Now() }

// queueDropReading is the counts of all devices, as they were at a time or later.
type queueDropReading struct {
	at     time.Time
	byName map[string]uint64
}

func readQueueDrops() (r queueDropReading) {
	r.at = time.Now()
	r.byName, _ = device.QueueDrops() // without /proc, just this count is missing
	return r
}

func (t *tunnel) countQueueDrops(r queueDropReading) {
	q, count := &t.device.queueDrops, r.byName[t.spec.Name]
	switch {
	case t.device.Device == nil || count <= q.seen || r.at.Before(q.adopted):
		return
	case t.device.carrier:
		q.full += count - q.seen
	default:
		q.noCarrier += count - q.seen
	}
	q.seen = count
}

// watchQueue warns if the device's queue has overflowed before each of two calls, by a share that would be warned of on the path.
func (t *tunnel) watchQueue(now time.Time, r queueDropReading) {
	t.countQueueDrops(r)
	q := &t.device.queueDrops
	before := q.watched
	if q.watched.dropping = q.full > before.full; !q.watched.dropping {
		return
	}
	socket, kernel := t.forwarding.Counters()
	q.watched.full, q.watched.sent = q.full, socket.TxPackets+kernel.TxPackets
	dropped := float64(q.full - before.full)
	if share := dropped / (dropped + float64(q.watched.sent-before.sent)); before.dropping && share >= loss.Threshold {
		t.forwarding.socket.Warnings.DeviceQueueFull(now, share)
	}
}
