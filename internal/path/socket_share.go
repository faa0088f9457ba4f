package path

import "time"

// The kernel path leaves some kinds of packet to the sockets. Where those are most of a tunnel's data, it has not the speed that it seems to.
const (
	shareSpan = 2 * time.Second
	// Fewer bytes than this in a span are too few for speed to matter.
	leastShareBytes = 256 << 10
)

// SocketShares are those of the tunnels that sent most of their bytes by socket, over a short span. They are replaced, never changed.
type SocketShares struct {
	since time.Time
	byVNI map[uint32]float64
}

// Of returns a tunnel's share, from 0 to 1. It is 0 if the span began before a time. s may be nil.
func (s *SocketShares) Of(vni uint32, notBefore time.Time) float64 {
	if s == nil || s.since.Before(notBefore) {
		return 0
	}
	return s.byVNI[vni]
}

// reviewShares is for after each reading of the meter.
func (m *monitor) reviewShares(now time.Time) {
	r := &m.reading
	if now.Sub(r.sharesSince) < shareSpan {
		return
	}
	m.stats.BySocket = nil
	if shares := m.path.meter.takeSocketShares(); shares != nil {
		m.stats.BySocket = &SocketShares{since: r.sharesSince, byVNI: shares}
	}
	r.sharesSince = now
}

func (m *meter) takeSocketShares() (byVNI map[uint32]float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.tunnels {
		all := t.last.txBytes - t.reviewed.txBytes
		bySocket := all - (t.last.kernelTxBytes - t.reviewed.kernelTxBytes)
		t.reviewed = t.last
		if all < leastShareBytes || bySocket <= all/2 {
			continue
		}
		if byVNI == nil {
			byVNI = map[uint32]float64{}
		}
		byVNI[t.vni] = float64(bySocket) / float64(all)
	}
	return byVNI
}
