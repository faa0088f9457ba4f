package tunnel

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path/failover"
)

// forwarding chooses among a tunnel's paths, hands the entry of each to both datapaths, and gives back their counters.
type forwarding struct {
	// socket is on no path. It has what all have in common.
	socket  *socket.Tunnel
	changed func()
	// active is the binding to send on, or nil if there is none.
	active atomic.Pointer[binding]

	// mu is never held across slow work, since a fallback takes it. Whoever changes bindings or kernel holds Endpoint.mu too.
	mu sync.Mutex
	// bindings are in order of preference.
	bindings []*binding
	// roams has the tunnel follow the peer's choice instead.
	roams  bool
	kernel kernelHandle
	// switches counts the moves from one path to another. The last was at switched, and for leftFor.
	switches uint64
	switched time.Time
	leftFor  failover.Fault
}

// bind puts the tunnel in service on some paths, and on d too if they allow. It may be slow.
func (f *forwarding) bind(bindings []*binding, roams bool, d system.Kernel) {
	if len(bindings) > 0 {
		if !bindings[0].configured.Kernel {
			d = nil
		}
		entries := make([]*datapath.Entry, len(bindings))
		for i, b := range bindings {
			entries[i] = &b.configured
		}
		f.useKernel(d, entries...)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, b := range bindings {
		b.traffic.useKernel(d)
	}
	f.roams = roams
	f.replaceBindings(bindings)
}

// admit has the socket path take a binding's packets ahead of bind, since its path may be one that already carries them.
func (f *forwarding) admit(b *binding) {
	f.mu.Lock()
	defer f.mu.Unlock()
	b.traffic.socket.Set(b.entry(), b.Attachment)
}

// unbindUnless takes the tunnel off all paths but those to keep.
func (f *forwarding) unbindUnless(keep func(*binding) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if kept := slices.DeleteFunc(slices.Clone(f.bindings), func(b *binding) bool { return !keep(b) }); len(kept) < len(f.bindings) {
		f.replaceBindings(kept)
	}
}

func (f *forwarding) replaceBindings(bindings []*binding) {
	old := f.bindings
	f.bindings = bindings
	f.steer()
	for _, gone := range old {
		if slices.ContainsFunc(bindings, func(b *binding) bool { return b.traffic == gone.traffic }) {
			continue
		}
		gone.traffic.socket.RemovePath()
		gone.traffic.useKernel(nil)
		if gone.pair.traffic == gone.traffic {
			gone.pair.traffic, gone.pair.path = nil, nil
		}
	}
}

// publish reads the paths' states under the lock, so that of two callers the later one wins.
func (f *forwarding) publish() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.steer()
}

func (f *forwarding) steer() {
	active := f.choose(time.Now())
	entries := make([]*datapath.Entry, len(f.bindings))
	for i, b := range f.bindings {
		entries[i] = b.entry()
		if b.traffic.socket.Set(entries[i], b.Attachment); b == active {
			entries[0], entries[i] = entries[i], entries[0]
			b.traffic.socket.Send()
		}
	}
	if f.kernel.handle != nil {
		f.kernel.handle.Set(entries...)
	}
	if old := f.active.Swap(active); old != active {
		if active != nil {
			active.path.AddSender(1)
		}
		if old != nil {
			old.path.AddSender(-1)
		}
	}
}

// reconsider lets a hold-down run out, or an overdue answer come.
func (f *forwarding) reconsider() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.bindings) > 1 && (f.active.Load() != f.bindings[0] || !f.bindings[0].path.State().Up) {
		f.steer()
	}
}

func (f *forwarding) choose(now time.Time) *binding {
	if len(f.bindings) == 0 {
		return nil
	}
	old, current := f.active.Load(), -1
	candidates := make([]*failover.Candidate, len(f.bindings))
	for i, b := range f.bindings {
		c, state := &b.pair.candidate, b.path.State()
		candidates[i], c.Fault, c.Overdue, c.Claimed = c, b.fault(state), b.path.Overdue(), state.Claimed
		if old != nil && b.path == old.path || old == nil && c.Worked && current < 0 {
			current = i
		}
	}
	next := failover.Follow(candidates, current)
	if !f.roams {
		next = failover.Choose(now, candidates, current)
	}
	chosen := f.bindings[next]
	if old != nil && chosen.path != old.path {
		f.noteSwitch(now, old, current >= 0)
	}
	chosen.pair.candidate.Worked = chosen.pair.candidate.Worked || chosen.pair.candidate.Fault != failover.Down
	return chosen
}

// noteSwitch does not count the first moments, in which the paths come up in any order.
func (f *forwarding) noteSwitch(now time.Time, old *binding, stillBound bool) {
	const settling = time.Second
	if f.leftFor = old.pair.candidate.Fault; !stillBound {
		f.leftFor = failover.Blocked
	}
	if old.pair.candidate.Worked && (f.leftFor > failover.Unclean || now.Sub(f.switched) > settling) && (stillBound || f.roams || len(f.bindings) > 1) {
		f.switches++
	}
	if !stillBound && old.pair.candidate.Worked {
		old.pair.candidate.Left(now) // Its link may come back, with another path.
	}
	f.switched = now
}

// Counters returns the totals over all paths.
func (f *forwarding) Counters() (socket, kernel datapath.Counters) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.socket.Totals().Counters, f.kernel.counters()
}

// lastFault says why the tunnel last left a path.
func (f *forwarding) lastFault() failover.Fault {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.leftFor
}
