package path

import (
	"sync"

	"github.com/udptund/udptund/internal/datapath"
)

// meter adds up the data of a path's tunnels, since the kernel path moves it without the daemon's knowledge.
// It adds each tunnel's rise, so that the totals do not jump when one joins or leaves the path.
type meter struct {
	mu        sync.Mutex
	tunnels   []*metered
	byTraffic map[Traffic]*metered
	total     totals
}

type metered struct {
	Traffic
	vni  uint32
	last totals
	// reviewed is what last was, at the latest review of the datapaths.
	reviewed totals
	// excluded leaves what the tunnel sends out of the totals.
	excluded bool
	// judged is how many packets it had sent when that was last decided.
	judged uint64
}

type totals struct {
	txPackets, txBytes, kernelTxPackets, kernelTxBytes uint64
	rxPackets, rxBytes, rxDropped, rxUnsplit           uint64
	// kernelRxZero and kernelRxChecksummed split what the kernel path received by its UDP checksum.
	kernelRxZero, kernelRxChecksummed uint64
	// excludedPackets were sent by excluded tunnels. exclusions counts the times that
	// a tunnel joined or left those with some of its data counted the other way.
	excludedPackets, exclusions uint64
}

func totalsOf(socket, kernel datapath.Counters) totals {
	both := socket
	both.Add(kernel)
	return totals{
		txPackets: both.TxPackets, txBytes: both.TxBytes, kernelTxPackets: kernel.TxPackets, kernelTxBytes: kernel.TxBytes,
		rxPackets: both.RxPackets - both.RxUndelivered, rxBytes: both.RxBytes, rxDropped: both.RxDropped + both.RxUndelivered, rxUnsplit: both.RxUnsplit,
		kernelRxZero: kernel.RxZero, kernelRxChecksummed: kernel.RxChecksummed,
	}
}

func (t *totals) addRise(from, to totals) {
	t.txPackets += to.txPackets - from.txPackets
	t.txBytes += to.txBytes - from.txBytes
	t.kernelTxPackets += to.kernelTxPackets - from.kernelTxPackets
	t.rxPackets += to.rxPackets - from.rxPackets
	t.rxBytes += to.rxBytes - from.rxBytes
	t.rxDropped += to.rxDropped - from.rxDropped
	t.rxUnsplit += to.rxUnsplit - from.rxUnsplit
	t.kernelRxZero += to.kernelRxZero - from.kernelRxZero
	t.kernelRxChecksummed += to.kernelRxChecksummed - from.kernelRxChecksummed
}

func (m *meter) follow(tunnels []Tunnel) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.byTraffic
	m.tunnels = make([]*metered, len(tunnels))
	m.byTraffic = make(map[Traffic]*metered, len(tunnels))
	for i, t := range tunnels {
		m.tunnels[i] = known[t.Traffic]
		if m.tunnels[i] == nil {
			start := totalsOf(t.Traffic.Counters())
			m.tunnels[i] = &metered{Traffic: t.Traffic, vni: t.VNI, last: start, reviewed: start}
		}
		m.byTraffic[t.Traffic] = m.tunnels[i]
	}
}

func (m *meter) exclude(traffic Traffic, excluded bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if t := m.byTraffic[traffic]; t != nil {
		if t.excluded != excluded && t.last.txPackets != t.judged {
			m.total.exclusions++
		}
		t.excluded = excluded
		t.judged = t.last.txPackets
	}
}

func (m *meter) read() totals {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.tunnels {
		now := totalsOf(t.Counters())
		if t.excluded {
			m.total.excludedPackets += now.txPackets - t.last.txPackets
			t.last.txPackets = now.txPackets
			t.last.txBytes = now.txBytes
			t.last.kernelTxPackets = now.kernelTxPackets
		}
		m.total.addRise(t.last, now)
		t.last = now
	}
	return m.total
}

// latest returns what read last did, which costs nothing however many tunnels there are.
func (m *meter) latest() totals {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.total
}
