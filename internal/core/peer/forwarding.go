package peer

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

// forwarding chooses among a tunnel's paths, and hands the entry of each to both datapaths.
// It is the one part of a Peer that the goroutines of its paths use too.
type forwarding struct {
	// socket holds the counters and warnings that all of the tunnel's paths share.
	socket        *socket.Tunnel
	kernelChanged func()
	// active is the binding to send on, or nil if there is none.
	active atomic.Pointer[binding]
	// switches counts the moves from one path to another.
	switches atomic.Uint64
	// unbound says that a path has gone since the last bind. It is the supervisor's.
	unbound bool

	// mu is never held across slow work, since a failover takes it.
	// Only the supervisor changes bindings and kernel, so it reads those without.
	mu sync.Mutex
	// bindings are in order of preference.
	bindings []*binding
	// roams has the tunnel follow the peer's choice instead.
	roams  bool
	kernel kernelShare
	// switched is when the tunnel last left a path, and leftFor why.
	switched time.Time
	leftFor  failover.Fault
}

// bind puts the tunnel in service on some paths, and on k too unless that is nil. It may be slow.
func (f *forwarding) bind(bindings []*binding, roams bool, k system.Kernel) {
	if len(bindings) > 0 {
		entries := make([]*datapath.Entry, len(bindings))
		for i, b := range bindings {
			entries[i] = &b.configured
		}
		f.useKernel(k, entries...)
	}
	f.unbound = false
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, b := range bindings {
		b.member.useKernel(k)
	}
	f.roams = roams
	f.replaceBindings(bindings)
}

// unbindUnless takes the tunnel off all paths but those to keep.
func (f *forwarding) unbindUnless(keep func(*binding) bool) {
	kept := slices.DeleteFunc(slices.Clone(f.bindings), func(b *binding) bool { return !keep(b) })
	if len(kept) == len(f.bindings) {
		return
	}
	f.unbound = true
	f.mu.Lock()
	defer f.mu.Unlock()
	f.replaceBindings(kept)
}

func (f *forwarding) replaceBindings(bindings []*binding) {
	old := f.bindings
	f.bindings = bindings
	f.steerLocked()
	for _, gone := range old {
		if !slices.ContainsFunc(bindings, func(b *binding) bool { return b.member == gone.member }) {
			gone.member.socket.Set(nil, socket.Attachment{})
			gone.member.useKernel(nil)
		}
	}
}

// steer chooses a path, and puts the entries in force. It reads the paths' states under the lock, so that of two callers the later one wins.
func (f *forwarding) steer() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.steerLocked()
}

func (f *forwarding) steerLocked() {
	active := f.choose(time.Now())
	entries := make([]*datapath.Entry, 0, len(f.bindings))
	for _, b := range f.bindings {
		entry := b.entry()
		b.member.socket.Set(b.forSockets(entry), b.attachment)
		switch {
		case b == active:
			entries = slices.Insert(entries, 0, entry)
			b.member.socket.Send()
		case entry.Up || !b.trial: // The kernel path would look up the route of every trial.
			entries = append(entries, entry)
		}
	}
	if f.kernel.handle != nil {
		f.kernel.handle.Set(entries...)
	}
	old := f.active.Swap(active)
	if old == active {
		return
	}
	if active != nil {
		active.path.AddSender(1)
	}
	if old != nil {
		old.path.AddSender(-1)
	}
}

// undecided reports whether time alone may change the choice: a hold-down may run out, or an overdue answer come.
func (f *forwarding) undecided() bool {
	active := f.active.Load()
	if !slices.ContainsFunc(f.bindings, func(b *binding) bool { return b != active && b.path.State().Up }) {
		return false
	}
	if f.roams {
		return !active.path.State().Up || active.path.State().Claimed.IsZero()
	}
	return active != f.bindings[0] || !active.path.State().Up
}

func (f *forwarding) choose(now time.Time) *binding {
	if len(f.bindings) == 0 {
		return nil
	}
	candidates := make([]*failover.Candidate, len(f.bindings))
	for i, b := range f.bindings {
		state := b.path.State()
		c := &b.pair.candidate
		c.Fault = b.fault(state)
		c.Overdue = b.path.Overdue()
		c.Claimed = state.Claimed
		candidates[i] = c
	}
	old := f.active.Load()
	current := f.indexInUse(old)
	var next int
	if f.roams {
		next = failover.Follow(now, candidates, current)
	} else {
		next = failover.Choose(now, candidates, current)
	}
	chosen := f.bindings[next]
	if old != nil && chosen.path != old.path {
		f.noteSwitch(now, old, current >= 0)
	}
	if c := candidates[next]; c.Fault != failover.Down {
		c.Worked = true
	}
	return chosen
}

// indexInUse finds the path of the active binding, or with none the one that a predecessor used. It returns -1 if that has gone.
func (f *forwarding) indexInUse(active *binding) int {
	if active == nil {
		return slices.IndexFunc(f.bindings, func(b *binding) bool { return b.pair.candidate.Worked })
	}
	return slices.IndexFunc(f.bindings, func(b *binding) bool { return b.path == active.path })
}

// noteSwitch does not count the first moments, in which the paths come up in any order.
func (f *forwarding) noteSwitch(now time.Time, old *binding, stillBound bool) {
	const settling = time.Second
	left := &old.pair.candidate
	f.leftFor = left.Fault
	if !stillBound {
		f.leftFor = failover.Blocked
	}
	settled := f.leftFor > failover.Unclean || now.Sub(f.switched) > settling
	hadChoice := stillBound || f.roams || len(f.bindings) > 1
	if left.Worked && settled && hadChoice {
		f.switches.Add(1)
	}
	if !stillBound && left.Worked {
		left.Left(now) // Its link may come back, with another path.
	}
	f.switched = now
}

// lastFault says why the tunnel last left a path.
func (f *forwarding) lastFault() failover.Fault {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.leftFor
}
