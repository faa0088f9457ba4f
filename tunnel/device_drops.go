package tunnel

import (
	"sync"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/wire/record"
)

// queueDrops splits the kernel's one count of a device's outgoing drops by cause. It is safe for concurrent use.
type queueDrops struct {
	mu              sync.Mutex
	full, noCarrier uint64
	// name is that of the present device, or empty. It has been ours since adopted, and seen is its count.
	name    string
	adopted time.Time
	seen    uint64
	carrier bool
	// watched is what watchQueue last saw.
	watched struct {
		full, sent uint64
		dropping   bool
	}
}

// follow starts on a device that has a count so far, or with an empty name on none.
func (q *queueDrops) follow(name string, count uint64, carrier bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.name, q.seen, q.adopted, q.carrier = name, count, time.Now(), carrier
}

func (q *queueDrops) setCarrier(on bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.carrier = on
}

// addTo adds the drops to counts, and returns the kernel's count that they go up to.
func (q *queueDrops) addTo(counts record.Counts) (seen uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	addCount(counts, drop.DeviceQueueFull.String(), q.full)
	addCount(counts, drop.PathDown.String(), q.noCarrier)
	return q.seen
}

// queueDropReading is the counts of all devices, as they were at a time or later.
type queueDropReading struct {
	at     time.Time
	byName map[string]uint64
}

func (e *Endpoint) readQueueDrops() queueDropReading {
	return queueDropReading{at: time.Now(), byName: e.system.QueueDrops()}
}

// update takes a reading, and returns the drops for a full queue so far.
func (q *queueDrops) update(r queueDropReading) (full uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	count := r.byName[q.name]
	switch {
	case count <= q.seen || r.at.Before(q.adopted):
		return q.full
	case q.carrier:
		q.full += count - q.seen
	default:
		q.noCarrier += count - q.seen
	}
	q.seen = count
	return q.full
}

// watchQueue warns if the device's queue has overflowed before each of two calls, by a share that would be warned of on the path.
func (t *tunnel) watchQueue(now time.Time, r queueDropReading) {
	q := &t.device.queueDrops
	before, full := q.watched, q.update(r)
	if q.watched.dropping = full > before.full; !q.watched.dropping {
		return
	}
	socket, kernel := t.forwarding.Counters()
	q.watched.full, q.watched.sent = full, socket.TxPackets+kernel.TxPackets
	dropped := float64(full - before.full)
	if share := dropped / (dropped + float64(q.watched.sent-before.sent)); before.dropping && share >= loss.Threshold {
		t.forwarding.socket.Warnings.DeviceQueueFull(now, share)
	}
}
