package path

import (
	"sync"

	"github.com/udptund/udptund/internal/datapath"
)

// meter adds up the data of a path's tunnels, since the kernel path moves it without the daemon's knowledge.
// It adds each tunnel's rise, so that the totals do not jump when one joins or leaves the path.
type meter struct {
	mu      sync.Mutex
	tunnels []metered
	total   totals
}

type metered struct {
	Traffic
	last totals
}

type totals struct {
	txPackets, txBytes, kernelTxPackets      uint64
	rxPackets, rxBytes, rxDropped, rxUnsplit uint64
	// kernelRxZero and kernelRxChecksummed split what the kernel path received by its UDP checksum.
	kernelRxZero, kernelRxChecksummed uint64
}

func totalsOf(socket, kernel datapath.Counters) totals {
	both := socket
	both.Add(kernel)
	return totals{
		both.TxPackets, both.TxBytes, kernel.TxPackets,
		both.RxPackets - both.RxUndelivered, both.RxBytes, both.RxDropped + both.RxUndelivered, both.RxUnsplit,
		kernel.RxPackets - kernel.RxChecksummed, kernel.RxChecksummed,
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
	known := make(map[Traffic]totals, len(m.tunnels))
	for _, t := range m.tunnels {
		known[t.Traffic] = t.last
	}
	m.tunnels = make([]metered, len(tunnels))
	for i, t := range tunnels {
		last, ok := known[t.Traffic]
		if !ok {
			last = totalsOf(t.Traffic.Counters())
		}
		m.tunnels[i] = metered{t.Traffic, last}
	}
}

func (m *meter) read() totals {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range m.tunnels {
		t := &m.tunnels[i]
		now := totalsOf(t.Counters())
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
