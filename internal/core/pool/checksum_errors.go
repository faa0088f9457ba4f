package pool

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/udpport"
)

// sampleLife spans the rest between two samples.
const sampleLife = 15 * time.Second

// checksumErrors accounts for zero checksums that the kernel discards before they reach a socket.
// The kernel keeps one count for the whole namespace, which is shared out by a sample of the senders.
type checksumErrors struct {
	total     atomic.Uint64
	sample    []udpport.ZeroDatagram
	sampledAt time.Time
	// unplaced were counted before the sample that shows their port.
	unplaced uint64
}

// ChecksumErrors counts the datagrams that the kernel has discarded for their checksum, on any port. Any goroutine may call it.
func (p *Pool) ChecksumErrors() uint64 { return p.checksumErrors.total.Load() }

// Poll reads the kernel's counts of what never reached the daemon. Call it about once a second.
func (p *Pool) Poll(now time.Time) {
	p.countOverflows()
	p.countChecksumErrors(now)
}

func (p *Pool) countChecksumErrors(now time.Time) {
	var numbers []uint16
	refusing := map[netip.AddrPort]*Port{}
	for _, port := range p.ports {
		if !port.Snapshot().ReceiveZero && len(port.Socket.Table().VNIs) > 0 {
			refusing[port.Key.Local] = port
			numbers = append(numbers, port.Key.Local.Port())
		}
	}
	slices.Sort(numbers)
	polled := p.System.PollChecksumErrors(slices.Compact(numbers))
	c := &p.checksumErrors
	rise := c.add(now, polled.Rise, polled.Sample)
	if rise == 0 {
		return
	}
	for i, seen := range c.sample {
		if port := refusing[seen.Destination]; port != nil {
			port.blame(now, seen.Source.Addr(), (rise+uint64(i))/uint64(len(c.sample)))
		}
	}
	if !polled.CannotListen {
		return
	}
	// A udptund peer never sends zero unasked, so only the others are suspects.
	for key, users := range p.paths {
		if users.settings.Standard && refusing[key.Local] != nil {
			users.path.Warnings.ZeroRefused(now, key.Local.Port(), false)
		}
	}
}

// add takes a poll's result, and returns how many errors to share out among the sample.
func (c *checksumErrors) add(now time.Time, rise uint64, sample []udpport.ZeroDatagram) uint64 {
	c.total.Add(rise)
	if len(sample) > 0 {
		c.sample = sample
		c.sampledAt = now
	}
	if now.Sub(c.sampledAt) > sampleLife {
		c.sample = nil
		c.unplaced = rise
		return rise
	}
	rise += c.unplaced
	c.unplaced = 0
	return rise
}

func (p *Port) blame(now time.Time, source netip.Addr, datagrams uint64) {
	number := p.Key.Local.Port()
	p.Socket.Drops[drop.ZeroRefused].Add(datagrams)
	for _, from := range p.Socket.Table().Paths[source] {
		from.Warnings.ZeroRefused(now, number, true)
	}
}
