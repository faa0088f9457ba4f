package poll

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A spurious wake-up leaves the gate armed. The runtime may then take the gate's next
// edge just before the loop parks, and arming it again makes no new one.
func TestEventJustBeforeParkingIsNotLost(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	w, err := newWaiter()
	check(err)
	defer w.close()
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	check(err)
	defer unix.Close(fd)
	check(unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}))
	check(unix.EpollCtl(w.gateFD, unix.EPOLL_CTL_MOD, w.epoll, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}))
	_, err = unix.Write(fd, []byte{1, 0, 0, 0, 0, 0, 0, 0})
	check(err)
	time.Sleep(20 * time.Millisecond) // An idle runtime polls, and takes the edge.

	check(w.gate.SetReadDeadline(time.Now().Add(5 * time.Second)))
	check(w.conn.Read(w.toggle))
}
