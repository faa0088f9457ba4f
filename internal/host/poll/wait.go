package poll

import (
	"fmt"
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// A loop is busy after this many waits in a row that were all short.
	busyAfter = 16
	shortWait = 2 * time.Millisecond
	// yieldEvery is less than the 10 ms after which the runtime preempts a
	// goroutine, and then checks on it fifty times in a millisecond.
	yieldEvery = 8 * time.Millisecond
)

// waiter waits on an epoll descriptor in whichever way is cheaper.
//
// A busy loop blocks in epoll_wait, which wakes fastest. But the Go runtime
// watches a blocked call closely for a while, at a cost far above that of a
// keepalive. So a quiet loop parks in the runtime's own poller.
type waiter struct {
	epoll   int
	events  [64]unix.EpollEvent
	streak  int // of short waits
	yielded time.Time

	// The runtime polls gate, and gate polls epoll only when armed, so that a
	// busy loop's events do not wake the runtime.
	gateFD int
	gate   *os.File
	conn   syscall.RawConn
	armed  bool
	toggle func(uintptr) bool
}

func newWaiter() (*waiter, error) {
	w := new(waiter)
	w.toggle = w.toggleGate
	var err error
	w.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create epoll: %w", err)
	}
	if err := w.openGate(); err != nil {
		w.close()
		return nil, fmt.Errorf("create epoll: %w", err)
	}
	return w, nil
}

func (w *waiter) openGate() (err error) {
	w.gateFD, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	// The runtime polls only descriptors that do not block.
	err = unix.SetNonblock(w.gateFD, true)
	w.gate = os.NewFile(uintptr(w.gateFD), "epoll")
	if err != nil {
		return err
	}
	w.conn, err = w.gate.SyscallConn()
	if err != nil {
		return err
	}
	return unix.EpollCtl(w.gateFD, unix.EPOLL_CTL_ADD, w.epoll, &unix.EpollEvent{Events: unix.EPOLLONESHOT})
}

func (w *waiter) close() {
	_ = w.gate.Close()
	_ = unix.Close(w.epoll)
}

// wait returns the ready descriptors, or sometimes none.
func (w *waiter) wait() []unix.EpollEvent {
	if w.streak < busyAfter {
		return w.waitQuietly()
	}
	if time.Since(w.yielded) > yieldEvery {
		runtime.Gosched()
		w.yielded = time.Now()
	}
	return w.block()
}

func (w *waiter) block() []unix.EpollEvent {
	n, err := unix.EpollWait(w.epoll, w.events[:], int(shortWait.Milliseconds()))
	if err != nil {
		return nil // EINTR: nothing else can go wrong with our own descriptor and buffer
	}
	if n == 0 {
		w.streak = 0
	}
	return w.events[:n]
}

func (w *waiter) waitQuietly() []unix.EpollEvent {
	w.streak++
	if n := w.peek(w.epoll); n > 0 {
		return w.events[:n]
	}
	parked := time.Now()
	if w.conn.Read(w.toggle) != nil {
		return w.block() // the runtime could not take the gate
	}
	if time.Since(parked) > shortWait {
		w.streak = 0
	}
	return w.events[:w.peek(w.epoll)]
}

// toggleGate is called once before the goroutine parks, and once when it wakes.
func (w *waiter) toggleGate(uintptr) (done bool) {
	w.armed = !w.armed
	if w.armed {
		event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
		_ = unix.EpollCtl(w.gateFD, unix.EPOLL_CTL_MOD, w.epoll, &event) // both are ours, and open
		// If the gate was still armed, the runtime may have taken, and forgotten, the only edge.
		if w.peek(w.epoll) == 0 {
			return false
		}
		w.armed = false
	}
	w.peek(w.gateFD) // taking the event disarms the gate
	return true
}

// peek collects events without waiting, and so without telling the runtime.
func (w *waiter) peek(epoll int) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll),
		uintptr(unsafe.Pointer(&w.events[0])), uintptr(len(w.events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}
