package health

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Registry knows which Sets have faults, so that a healthy subject costs nothing.
// Its zero value is ready. It is safe for concurrent use.
type Registry struct {
	stopped atomic.Bool

	mu   sync.Mutex
	sets map[*Set]bool
}

// Expire logs the end of each fault whose time is over. Call it about once a second.
func (r *Registry) Expire(now time.Time) {
	r.mu.Lock()
	sets := slices.Collect(maps.Keys(r.sets))
	r.mu.Unlock()
	for _, s := range sets {
		s.change(now, func() {})
	}
}

// follow does nothing if r is nil.
func (r *Registry) follow(s *Set, hasFaults bool) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sets == nil {
		r.sets = map[*Set]bool{}
	}
	if hasFaults {
		r.sets[s] = true
	} else {
		delete(r.sets, s)
	}
}

// Stop leaves every fault as it is from now on. A daemon that stops has mended nothing, and must not log that it has.
func (r *Registry) Stop() { r.stopped.Store(true) }

func (r *Registry) hasStopped() bool { return r != nil && r.stopped.Load() }
