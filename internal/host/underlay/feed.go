package underlay

import (
	"errors"
	"os"
	"sync/atomic"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// lostMessage stands for the type of announcements that did not fit in the socket's buffer.
const lostMessage = 0

// feed is one netlink protocol: a connection for questions, and a socket for announcements.
type feed struct {
	conn    *netlink.Conn
	news    *os.File
	fd      int
	changes atomic.Uint64
}

func openFeed(protocol int, groups uint32) (*feed, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, err
	}
	f := &feed{fd: fd, news: os.NewFile(uintptr(fd), "netlink")}
	if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err == nil {
		f.conn, err = netlink.Dial(protocol, nil)
	}
	if err != nil {
		return nil, errors.Join(err, f.news.Close())
	}
	return f, nil
}

// version returns a number that differs after each announced change. The kernel queues the
// announcement before the call that made the change returns, so an unread one counts too.
func (f *feed) version() uint64 {
	switch {
	case f == nil:
		return 0
	case f.pending():
		return f.changes.Add(1)
	}
	return f.changes.Load()
}

func (f *feed) pending() bool {
	for {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(f.fd), Events: unix.POLLIN}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return ready != 0
		}
	}
}

// follow calls heard with the type of each announcement, until the feed is closed.
func (f *feed) follow(heard func(message uint16)) {
	socket, err := f.news.SyscallConn()
	header := make([]byte, unix.SizeofNlMsghdr)
	for err == nil {
		if err = socket.Read(func(uintptr) bool { return f.pending() }); err != nil {
			return
		}
		// Counting before the read leaves version no moment in which to miss the announcement.
		// Counting after it covers those that a full socket dropped meanwhile.
		f.changes.Add(1)
		clear(header)
		_, _ = f.news.Read(header) // ENOBUFS leaves the type at lostMessage
		f.changes.Add(1)
		heard(native.Uint16(header[4:]))
	}
}

func (f *feed) close() {
	if f != nil {
		_, _ = f.news.Close(), f.conn.Close()
	}
}
