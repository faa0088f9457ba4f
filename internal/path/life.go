package path

import (
	"sync"
	"sync/atomic"
	"time"
)

// life runs a path's goroutine. That may end while it has nothing to do, and starts again with the next news,
// since the stacks of ten thousand quiet paths would be most of the daemon's memory.
type life struct {
	run func()
	// parked says that there is no goroutine, and that news starts one.
	parked atomic.Bool
	stop   chan struct{}

	mu      sync.Mutex
	started bool
	closed  bool
	running sync.WaitGroup
	// alarm ends a time of being parked.
	alarm *time.Timer
}

// start does nothing but the first time.
func (l *life) start() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.started && !l.closed {
		l.started = true
		l.running.Go(l.run)
	}
}

// resume must follow each piece of news.
func (l *life) resume() {
	if !l.parked.Load() || !l.parked.CompareAndSwap(true, false) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed {
		l.running.Go(l.run)
	}
}

// park is the goroutine's last act. wake is called at a time, unless news comes first.
func (l *life) park(until time.Time, wake func(), hasNews func() bool) {
	l.mu.Lock()
	if l.alarm == nil {
		l.alarm = time.AfterFunc(time.Until(until), wake)
	} else {
		l.alarm.Reset(time.Until(until))
	}
	l.mu.Unlock()
	l.parked.Store(true)
	if hasNews() {
		l.resume() // It came before parked was set.
	}
}

// close returns once the goroutine has ended for good.
func (l *life) close() {
	l.mu.Lock()
	if !l.closed {
		l.closed = true
		close(l.stop)
	}
	l.mu.Unlock()
	l.running.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.alarm != nil {
		l.alarm.Stop()
	}
}
