package overlay

import (
	"math"
	"time"

	"github.com/udptund/udptund/internal/datapath"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
)

const (
	// A fault stalls TCP, so a peer's rate is forgotten only over some rateMemory.
	rateMemory = 5 * time.Second
	// One peer may get both kinds of checksum, from different devices. It counts as getting zero for zeroMemory after any.
	zeroMemory = 10 * time.Second
)

// traffic is what a peer's counters have shown.
type traffic struct {
	counters               programs.Counters
	lastSent, lastReceived time.Time
	// sendsZero says that the devices send this peer zero checksums, or would.
	sendsZero bool
	lastZero  time.Time

	// peakRate is in packets sent a second. It is next taken from the packets since rateFrom.
	peakRate    float64
	rateFrom    time.Time
	ratePackets uint64
}

// read takes the latest counters, and returns the ones before.
func (t *traffic) read(now time.Time, c programs.Counters) (before programs.Counters) {
	before = t.counters
	t.counters = c
	if c.TxPackets != before.TxPackets {
		t.noteSent(now, c.TxZero != before.TxZero)
	}
	if c.RxPackets != before.RxPackets || c.RxRefused != before.RxRefused {
		t.lastReceived = now
	}
	if span := now.Sub(t.rateFrom); span >= time.Second {
		kept := t.peakRate * math.Exp(-span.Seconds()/rateMemory.Seconds())
		t.peakRate = max(kept, float64(c.TxPackets-t.ratePackets)/span.Seconds())
		t.rateFrom = now
		t.ratePackets = c.TxPackets
	}
	return before
}

func (t *traffic) noteSent(now time.Time, zero bool) {
	t.lastSent = now
	if zero {
		t.lastZero = now
	}
	t.sendsZero = now.Sub(t.lastZero) < zeroMemory
}

// pathTraffic gives a path the counts of a remote end. There is no plainer datapath to step down to, so all go as the socket path's.
type pathTraffic struct{ *programs.End }

func (t pathTraffic) Counters() (socket, kernel datapath.Counters) {
	c := t.Read()
	return datapath.Counters{TxPackets: c.TxPackets, TxBytes: c.TxBytes, RxPackets: c.RxPackets, RxBytes: c.RxBytes, RxDropped: c.RxRefused}, kernel
}
