package socket

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
)

// Tunnel is one tunnel's share of the socket path, on one path. AddPath makes one for another. It is safe for concurrent use.
type Tunnel struct {
	*common
	binding atomic.Pointer[binding]
	counts  []tunnelCounts
}

// common is what a tunnel has once, however many paths it has.
type common struct {
	Drops    drop.Counts
	Warnings health.Set
	// WriteFailures is for the tunnel's devices to count in.
	WriteFailures atomic.Uint64

	// sender is the one on whose path the device's packets leave.
	sender    atomic.Pointer[Tunnel]
	sendError atomic.Pointer[error]
	tooBig    limit.Bucket

	// changing is held to replace paths, and never to read it.
	changing sync.Mutex
	paths    atomic.Pointer[pathList]
}

// pathList is a tunnel on each of its paths. It is replaced, never changed.
type pathList struct {
	present []*Tunnel
	// removed holds the counts of the paths that have gone.
	removed Totals
}

// Totals are a tunnel's counts on all paths.
type Totals struct {
	datapath.Counters
	// Fragmented counts the packets sent in outer fragments, and Unprotected the non-IP frames delivered with no checksum or CRC.
	Fragmented, Unprotected uint64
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
	Path    *Path
}

// binding is all that a worker needs to move a tunnel's packets. It is replaced, never changed.
type binding struct {
	datapath.Entry
	tunnel *Tunnel
	path   *Path
	device *device.Device
	// sources has the sockets of each of SourcePorts.
	sources []*udpport.Port
}

// NewTunnel returns a Tunnel for workers with so many queues. It drops everything until Set.
func NewTunnel(queues int) *Tunnel {
	t := &Tunnel{common: new(common), counts: make([]tunnelCounts, queues)}
	t.paths.Store(&pathList{present: []*Tunnel{t}})
	t.Send()
	return t
}

// AddPath returns the same tunnel on another path. It admits what its own entry allows, and counts apart.
func (t *Tunnel) AddPath() *Tunnel {
	added := &Tunnel{common: t.common, counts: make([]tunnelCounts, len(t.counts))}
	t.changing.Lock()
	defer t.changing.Unlock()
	list := *t.paths.Load()
	list.present = append(slices.Clip(list.present), added)
	t.paths.Store(&list)
	return added
}

// RemovePath undoes AddPath.
func (t *Tunnel) RemovePath() {
	t.Set(nil, Attachment{})
	t.changing.Lock()
	defer t.changing.Unlock()
	list := *t.paths.Load()
	list.present = slices.DeleteFunc(slices.Clone(list.present), func(other *Tunnel) bool { return other == t })
	t.addTo(&list.removed)
	t.paths.Store(&list)
}

// Send has the device's packets leave on this one's path.
func (t *Tunnel) Send() { t.sender.Store(t) }

// Set puts a forwarding entry in force, or with nil takes the tunnel out of service. It never waits.
func (t *Tunnel) Set(e *datapath.Entry, at Attachment) {
	if e == nil {
		t.binding.Store(nil)
		return
	}
	b := &binding{Entry: *e, tunnel: t, path: at.Path, device: at.Device, sources: make([]*udpport.Port, len(e.SourcePorts))}
	for i, port := range e.SourcePorts {
		b.sources[i] = at.Sockets[port]
	}
	t.binding.Store(b)
}

// receiveDrops are the causes for which this end drops data that arrived undamaged.
var receiveDrops = []drop.Cause{
	drop.WrongMode, drop.UnknownOption, drop.AuthFailed, drop.ECN, drop.DeviceWrite, drop.UnknownVNI, drop.RateLimited,
}

func (t *Tunnel) addTo(sum *Totals) {
	for i := range t.counts {
		q := &t.counts[i]
		sum.Add(datapath.Counters{
			TxPackets: q.txPackets.Load(), TxBytes: q.txBytes.Load(), RxPackets: q.rxPackets.Load(), RxBytes: q.rxBytes.Load(),
			RxUnsplit: q.unsplit.Load(),
		})
		sum.Fragmented += q.fragmented.Load()
		sum.Unprotected += q.unprotected.Load()
	}
}

func (t *Tunnel) addDropsTo(sum *Totals) {
	for _, cause := range receiveDrops {
		sum.RxDropped += t.Drops[cause].Load()
	}
	sum.RxUndelivered = t.WriteFailures.Load()
}

// Counters returns the counts on this one's path, with the drops of all. Drops has their causes.
func (t *Tunnel) Counters() datapath.Counters {
	var sum Totals
	t.addTo(&sum)
	t.addDropsTo(&sum)
	return sum.Counters
}

// Totals returns the counts on all paths since NewTunnel. It takes no lock.
func (t *Tunnel) Totals() Totals {
	list := t.paths.Load()
	sum := list.removed
	for _, path := range list.present {
		path.addTo(&sum)
	}
	t.addDropsTo(&sum)
	return sum
}

// SendError returns the cause of the latest drop.SendFailed, if there has been one.
func (t *Tunnel) SendError() error {
	if err := t.sendError.Load(); err != nil {
		return *err
	}
	return nil
}
