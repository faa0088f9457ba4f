package socket

import (
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/datapath/warning"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
)

// Tunnel is one tunnel's share of the socket path. It is safe for concurrent use.
type Tunnel struct {
	Drops    drop.Counts
	Warnings warning.Set
	// WriteFailures is for the tunnel's devices to count in.
	WriteFailures atomic.Uint64

	binding   atomic.Pointer[binding]
	counts    []tunnelCounts
	sendError atomic.Pointer[error]
	tooBig    limit.Bucket
}

// tunnelCounts is one worker's share of a tunnel's counters. It fills a cache line, so workers do not contend.
type tunnelCounts struct {
	txPackets, txBytes, rxPackets, rxBytes, fragmented, unprotected, unsplit atomic.Uint64
	_                                                                        [8]byte
}

// Attachment is the open device and sockets that a forwarding entry names by number.
type Attachment struct {
	Device  *device.Device
	Sockets udpport.Group
	Peer    *Peer
}

// binding is all that a worker needs to move a tunnel's packets. It is replaced, never changed.
type binding struct {
	datapath.Entry
	tunnel *Tunnel
	peer   *Peer
	device *device.Device
	// sources has the sockets of each of SourcePorts.
	sources []*udpport.Port
}

// NewTunnel returns a Tunnel that drops everything until Set.
func (ws *Workers) NewTunnel() *Tunnel { return &Tunnel{counts: make([]tunnelCounts, ws.Queues())} }

// Set puts a forwarding entry in force, or with nil takes the tunnel out of service. It never waits.
func (t *Tunnel) Set(e *datapath.Entry, at Attachment) {
	if e == nil {
		t.binding.Store(nil)
		return
	}
	b := &binding{Entry: *e, tunnel: t, peer: at.Peer, device: at.Device, sources: make([]*udpport.Port, len(e.SourcePorts))}
	for i, port := range e.SourcePorts {
		b.sources[i] = at.Sockets[port]
	}
	t.binding.Store(b)
}

// receiveDrops are the causes for which this end drops data that arrived undamaged.
var receiveDrops = []drop.Cause{
	drop.WrongMode, drop.UnknownOption, drop.AuthFailed, drop.ECN, drop.DeviceWrite, drop.UnknownVNI, drop.RateLimited,
}

// Counters returns the totals since NewTunnel. Drops has the causes of all dropped packets.
func (t *Tunnel) Counters() (c datapath.Counters) {
	for i := range t.counts {
		q := &t.counts[i]
		c.Add(datapath.Counters{
			TxPackets: q.txPackets.Load(), TxBytes: q.txBytes.Load(), RxPackets: q.rxPackets.Load(), RxBytes: q.rxBytes.Load(),
			RxUnsplit: q.unsplit.Load(),
		})
	}
	for _, cause := range receiveDrops {
		c.RxDropped += t.Drops[cause].Load()
	}
	c.RxUndelivered = t.WriteFailures.Load()
	return c
}

// Exceptions counts the packets sent in outer fragments, and the non-IP frames delivered with no checksum or CRC.
func (t *Tunnel) Exceptions() (fragmented, unprotected uint64) {
	for i := range t.counts {
		fragmented += t.counts[i].fragmented.Load()
		unprotected += t.counts[i].unprotected.Load()
	}
	return fragmented, unprotected
}

// SendError returns the cause of the latest drop.SendFailed, if there has been one.
func (t *Tunnel) SendError() error {
	if err := t.sendError.Load(); err != nil {
		return *err
	}
	return nil
}
