// Package poll runs handlers for many descriptors on one goroutine, so that
// buffers belong to a few workers and not to each of a thousand tunnels.
package poll

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

const maxWorkers = 8

// Workers is the number of loops that should move packets on this host.
func Workers() int { return min(cpus, maxWorkers) }

var cpus = runtime.GOMAXPROCS(0)

// SpareProcessors raises GOMAXPROCS above the number of loops, and suits a
// program that mostly moves packets. A waiting loop keeps its processor; with
// none to spare, the runtime wakes every 20 µs to take it away.
func SpareProcessors() { runtime.GOMAXPROCS(max(cpus, Workers()+2)) }

// A Handler does a bounded amount of work on a ready descriptor, and is called
// again while more is waiting. It may find nothing to do. failed says that the
// descriptor has an error pending. Returning false takes a dead descriptor out
// of the loop. A handler must not call its own loop's methods.
type Handler func(failed bool) (keep bool)

// Loop calls handlers one at a time. Its methods wait for a running handler,
// so their caller must hold no lock that a handler takes.
type Loop struct {
	waiter *waiter
	wake   int
	done   chan struct{}

	mu       sync.Mutex // held while a handler runs
	handlers map[int32]Handler
	closed   bool
}

// New starts a loop.
func New() (*Loop, error) {
	waiter, err := newWaiter()
	if err != nil {
		return nil, err
	}
	wake, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		waiter.close()
		return nil, fmt.Errorf("create eventfd: %w", err)
	}
	l := &Loop{waiter: waiter, wake: wake, done: make(chan struct{}), handlers: map[int32]Handler{}}
	if err := l.watch(wake); err != nil {
		l.release()
		return nil, err
	}
	go l.run()
	return l, nil
}

// Add calls handler whenever fd is readable or has an error.
func (l *Loop) Add(fd int, handler Handler) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return errors.New("the loop is closed")
	}
	if err := l.watch(fd); err != nil {
		return err
	}
	l.handlers[int32(fd)] = handler
	return nil
}

// Remove returns once fd's handler is not running and never will again, so
// that fd can be closed. It accepts a descriptor that is not in the loop.
func (l *Loop) Remove(fd int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.forget(int32(fd))
}

// Close removes every descriptor and ends the goroutine.
func (l *Loop) Close() {
	l.mu.Lock()
	again := l.closed
	l.closed = true
	clear(l.handlers)
	l.mu.Unlock()
	if again {
		return
	}
	_, _ = unix.Write(l.wake, []byte{1, 0, 0, 0, 0, 0, 0, 0}) // an unread eventfd takes any small count
	<-l.done
	l.release()
}

func (l *Loop) release() {
	_ = unix.Close(l.wake)
	l.waiter.close()
}

func (l *Loop) watch(fd int) error {
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}
	if err := unix.EpollCtl(l.waiter.epoll, unix.EPOLL_CTL_ADD, fd, &event); err != nil {
		return fmt.Errorf("watch descriptor: %w", err)
	}
	return nil
}

func (l *Loop) forget(fd int32) {
	if _, ok := l.handlers[fd]; ok {
		delete(l.handlers, fd)
		_ = unix.EpollCtl(l.waiter.epoll, unix.EPOLL_CTL_DEL, int(fd), nil) // fails only if fd is gone already
	}
}

func (l *Loop) run() {
	defer close(l.done)
	for {
		for _, event := range l.waiter.wait() {
			if int(event.Fd) == l.wake {
				return
			}
			l.dispatch(event)
		}
	}
}

func (l *Loop) dispatch(event unix.EpollEvent) {
	l.mu.Lock()
	defer l.mu.Unlock()
	handler := l.handlers[event.Fd]
	if handler == nil {
		return
	}
	keep := handler(event.Events&unix.EPOLLERR != 0)
	if !keep {
		l.forget(event.Fd)
	}
}
