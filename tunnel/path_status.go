package tunnel

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/warning"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path/failover"
	"github.com/udptund/udptund/keepalive"
)

// pathReport is what Status needs of one of a tunnel's pairs.
type pathReport struct {
	pairKey
	// binding is nil while the pair has no path, and waiting then says why.
	binding *binding
	waiting string
}

// listPaths leaves out the pairs that stand for nothing yet.
func (t *tunnel) listPaths() {
	t.paths = nil
	for _, p := range t.pairs {
		r := pathReport{pairKey: p.pairKey, waiting: p.placement.Waiting}
		if i := slices.IndexFunc(t.forwarding.bindings, func(b *binding) bool { return b.pair == p }); i >= 0 {
			r.binding = t.forwarding.bindings[i]
		}
		if r.binding != nil || p.isConfigured() {
			t.paths = append(t.paths, r)
		}
	}
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// pathStatuses also returns a warning for each configured path that is of no use while the tunnel works.
func (t *tunnelReport) pathStatuses() (list []PathStatus, warnings []warning.Warning) {
	list = make([]PathStatus, len(t.paths))
	for i, r := range t.paths {
		s, fault := r.status(), failover.Down
		if r.binding != nil {
			fault, s.InUse = r.binding.fault(r.binding.path.State()), r.binding.path == t.path
		}
		if s.Detail = explain.PathFault(fault); r.waiting != "" {
			s.Detail = r.waiting
		}
		if list[i] = s; t.condition.State == stateUp && !s.InUse && !t.roams && r.isConfigured() && fault != failover.None && fault != failover.Closing {
			warnings = append(warnings, explain.PathUnusable(s.Local, s.Remote, s.Detail))
		}
	}
	return list, warnings
}

func (r pathReport) status() PathStatus {
	s := PathStatus{
		Local: r.local, Remote: r.remote, State: stateWaiting, SendChecksum: sendsCalculated, Reason: string(keepalive.PathDown), Learned: r.isLearned(),
	}
	if r.binding == nil {
		return s
	}
	p := r.binding.path
	state, stats := p.State(), p.Stats()
	s.Local, s.Remote, s.RemotePort = p.port.zoned(p.Local), p.port.zoned(p.Remote), p.Remote.Port()
	s.State, s.Reason, s.PathMTU = stateDown, string(state.Reason), state.MTU
	if state.Up {
		s.State, s.RTTMillis, s.JitterMillis = stateUp, milliseconds(stats.RTT), milliseconds(stats.Jitter)
	}
	if state.Zero {
		s.SendChecksum = sendsZero
	}
	return s
}
