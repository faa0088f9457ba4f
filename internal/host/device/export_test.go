package device

import (
	"time"

	"github.com/udptund/udptund/internal/wire/packet"
)

// The tests on real devices need the lab, which imports this package, so they live outside it.

var (
	Stream     = stream
	Split      = split
	ExampleMAC = testMAC
)

func UDPSegments(tap, ipv6 bool, payload []byte, size int) [][]byte {
	return flow{tap: tap, ipv6: ipv6, udp: true}.segments(payload, size)
}

// SoundPayload returns b's payload, or nil if a length or checksum is wrong.
func SoundPayload(b []byte, l packet.Layout) []byte {
	if h, ok := locate(b, l); ok && h.consistent(b) && h.intact(b) {
		return b[h.payload:]
	}
	return nil
}

// FailReadingTCP acts as a Reader does on a TCP train that it cannot split.
func (d *Device) FailReadingTCP(retry time.Duration) {
	d.offloads.retry = retry
	d.suspend(readTCP, errUnusableHeader)
}

func (d *Device) WriteFailures() uint64 { return d.writeFailures.Load() }
