package poll_test

import (
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/poll"
)

func newLoop(t *testing.T) *poll.Loop {
	t.Helper()
	loop, err := poll.New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(loop.Close)
	return loop
}

func pipe(t *testing.T) (read, write int) {
	t.Helper()
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	return fds[0], fds[1]
}

// addBusy adds a descriptor that is always readable.
func addBusy(t *testing.T, loop *poll.Loop, handler poll.Handler) int {
	t.Helper()
	fd, err := unix.Eventfd(1, unix.EFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	if err := loop.Add(fd, handler); err != nil {
		t.Fatal(err)
	}
	return fd
}

// turn lets the loop go round a hundred times.
func turn(t *testing.T, loop *poll.Loop) {
	t.Helper()
	done, calls := make(chan struct{}), 0
	addBusy(t, loop, func(bool) bool {
		if calls++; calls == 100 {
			close(done)
		}
		return calls < 100
	})
	<-done
}

func TestRemoveWaitsForTheHandler(t *testing.T) {
	loop := newLoop(t)
	var started, finished atomic.Int32
	running := make(chan struct{}, 1)
	fd := addBusy(t, loop, func(bool) bool {
		if started.Add(1) == 1 {
			close(running)
		}
		time.Sleep(5 * time.Millisecond)
		finished.Add(1)
		return true
	})
	<-running

	loop.Remove(fd)

	atRemove := finished.Load()
	turn(t, loop)
	if started.Load() != atRemove {
		t.Errorf("%d calls had finished when Remove returned, but %d were started", atRemove, started.Load())
	}
}

func TestBusyDescriptorDoesNotStarveOthers(t *testing.T) {
	loop := newLoop(t)
	var calls atomic.Int32
	addBusy(t, loop, func(bool) bool { calls.Add(1); return true })
	turn(t, loop)
	if calls.Load() < 99 {
		t.Errorf("one descriptor had 100 turns, and the other %d", calls.Load())
	}
}

func TestDeadDescriptorIsReportedOnce(t *testing.T) {
	loop := newLoop(t)
	read, write := pipe(t)
	defer unix.Close(write)
	var failures atomic.Int32
	err := loop.Add(write, func(failed bool) bool {
		if failed {
			failures.Add(1)
		}
		return false
	})
	if err != nil {
		t.Fatal(err)
	}

	_ = unix.Close(read)

	turn(t, loop)
	if failures.Load() != 1 {
		t.Errorf("the handler saw %d failures, want 1", failures.Load())
	}
	loop.Remove(write)
}

// Pauses of every length take the loop from busy to quiet and back.
func TestNoEventIsMissedAtAnyPace(t *testing.T) {
	loop := newLoop(t)
	read, write := pipe(t)
	defer unix.Close(read)
	defer unix.Close(write)
	handled := make(chan struct{})
	err := loop.Add(read, func(bool) bool {
		_, _ = unix.Read(read, make([]byte, 1))
		handled <- struct{}{}
		return true
	})
	if err != nil {
		t.Fatal(err)
	}
	defer loop.Remove(read)
	for round := range 60 {
		time.Sleep(time.Duration(round) * 100 * time.Microsecond)
		for range 1 + round%3*20 {
			_, _ = unix.Write(write, []byte{1})
			select {
			case <-handled:
			case <-time.After(10 * time.Second):
				t.Fatalf("an event of round %d was missed", round)
			}
		}
	}
}

func TestClosedLoopRefusesDescriptors(t *testing.T) {
	loop := newLoop(t)
	fd := addBusy(t, loop, func(bool) bool { return true })
	loop.Close()
	loop.Remove(fd)
	if loop.Add(fd, func(bool) bool { return true }) == nil {
		t.Error("a closed loop accepted a descriptor")
	}
}
