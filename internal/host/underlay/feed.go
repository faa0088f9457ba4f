package underlay

import (
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// lostMessage stands for the type of announcements that did not fit in the socket's buffer.
const lostMessage = 0

const (
	// batchDelay is the pause after announcements of no interest, so that a stream of them causes few wake-ups.
	batchDelay = 25 * time.Millisecond
	// maxBatch announcements are read at a time, so that an endless stream does not hold up Close.
	maxBatch = 256
	// receiveBuffer holds the announcements of thousands of routes.
	receiveBuffer = 4 << 20
)

// feed is one netlink protocol: a connection for questions, and a socket for announcements.
type feed struct {
	conn          *netlink.Conn
	announcements *os.File
	fd            int
	changes       atomic.Uint64
}

func openFeed(protocol int, groups uint32) (*feed, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, err
	}
	f := &feed{fd: fd, announcements: os.NewFile(uintptr(fd), "netlink")}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) // An overflow costs only a review.
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups})
	if err == nil {
		f.conn, err = netlink.Dial(protocol, nil)
	}
	if err != nil {
		return nil, errors.Join(err, f.announcements.Close())
	}
	_ = f.conn.SetOption(netlink.GetStrictCheck, true) // has Linux, from 4.20, filter a dump
	return f, nil
}

// version returns a number that differs after each announced change. The kernel queues the
// announcement before the call that made the change returns, so an unread one counts too.
func (f *feed) version() uint64 {
	if f == nil {
		return 0
	}
	if f.pending() {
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

// announcement is a message from the kernel. Its body lasts only for the call that is given it, and may be cut short.
type announcement struct {
	kind uint16
	body []byte
}

// follow calls heard with each announcement, until the feed is closed. heard reports whether it was of interest.
func (f *feed) follow(heard func(announcement) bool) {
	socket, err := f.announcements.SyscallConn()
	buffer := make([]byte, 4096)
	for err == nil {
		var interesting, drained bool
		err = socket.Read(func(uintptr) bool {
			count := 0
			for ; count < maxBatch; count++ {
				a, found := f.read(buffer)
				if !found {
					break
				}
				if heard(a) {
					interesting = true
				}
			}
			drained = count < maxBatch
			return count > 0
		})
		if !interesting && drained {
			time.Sleep(batchDelay)
		}
	}
}

func (f *feed) read(buffer []byte) (a announcement, found bool) {
	// Counting before the read leaves version no moment in which to miss the announcement.
	// Counting after it covers those that a full socket dropped meanwhile.
	f.changes.Add(1)
	defer f.changes.Add(1)
	n, err := unix.Read(f.fd, buffer)
	if n < unix.SizeofNlMsghdr {
		return announcement{kind: lostMessage}, !errors.Is(err, unix.EAGAIN)
	}
	return announcement{native.Uint16(buffer[4:]), buffer[unix.SizeofNlMsghdr:n]}, true
}

func (f *feed) close() {
	if f != nil {
		_ = f.announcements.Close()
		_ = f.conn.Close()
	}
}
