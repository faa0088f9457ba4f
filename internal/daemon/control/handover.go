package control

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

// A handover is the one exchange that crosses versions, so it never changes:
//
//	successor   {"command": "hand_over"}
//	daemon      {"result": {"names": [...], "namespace": N}}, on one line, or {"error": "..."}
//	successor   one byte
//	daemon      a descriptor for each name, in messages of one byte
//	successor   one byte, once it is ready; if it hangs up instead, nothing has happened
//	daemon      hangs up, once it has stopped reading packets

const (
	commandHandOver = "hand_over"
	// listenerName is that of the control socket itself, so that no client finds it missing.
	listenerName = "c"
	// maxRights is under the most descriptors that one message takes (SCM_MAX_FD).
	maxRights = 250
	// successorTimeout is how long a successor may take to get ready. Reloads wait meanwhile.
	successorTimeout = 2 * time.Minute
)

type offer struct {
	Names []string `json:"names"`
	// Namespace is the inode of the daemon's network namespace.
	Namespace uint64 `json:"namespace"`
}

// Successor is a new daemon that has asked this one to hand over.
type Successor struct {
	conn     *net.UnixConn
	listener *net.UnixListener
	// offered says that it has had its one response.
	offered bool
}

func namespaceInode() uint64 {
	var stat unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &stat) // Without /proc, both ends find 0.
	return stat.Ino
}

// serveSuccessor returns the error that the successor has yet to be told, if any.
func serveSuccessor(conn *net.UnixConn, listener *net.UnixListener, daemon Daemon) error {
	// Whoever can reach the socket may read status. The descriptors are worth far more.
	var peer *unix.Ucred
	err := withFD(conn, func(fd int) (err error) {
		peer, err = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		return err
	})
	if err != nil || peer.Uid != 0 && int(peer.Uid) != os.Geteuid() {
		return errors.New("only root and the daemon's own user may replace it")
	}
	s := &Successor{conn: conn, listener: listener}
	if err := daemon.HandOver(s); !s.offered {
		return err
	}
	return nil
}

func withFD(conn syscall.Conn, use func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}

// Offer passes descriptors, and returns nil once the successor is ready to take over.
// The daemon must then stop reading packets, and call release.
func (s *Successor) Offer(held *store.Store) (release func(), err error) {
	s.offered = true
	_ = s.conn.SetDeadline(time.Now().Add(successorTimeout))
	err = withFD(s.listener, func(listener int) error { return s.send(held, listener) })
	if err == nil {
		_, err = io.ReadFull(s.conn, make([]byte, 1))
	}
	if err != nil {
		return nil, err
	}
	s.listener.SetUnlinkOnClose(false)
	// The server closes its own copy as soon as it stops.
	conn, err := s.conn.File()
	if err != nil {
		return func() {}, nil //nolint:nilerr // The successor is then told early, and the two overlap for a moment.
	}
	return func() { _ = conn.Close() }, nil
}

func (s *Successor) send(held *store.Store, listener int) error {
	names := held.Names()
	o := offer{Names: append(slices.Clip(names), listenerName), Namespace: namespaceInode()}
	if err := json.NewEncoder(s.conn).Encode(response[offer]{Result: o}); err != nil {
		return err
	}
	// A read of the text above would throw away any descriptors that it met.
	if _, err := io.ReadFull(s.conn, make([]byte, 1)); err != nil {
		return err
	}
	// Copies of all at once would not fit in a daemon that uses over half of its limit.
	for _, name := range slices.Compact(names) {
		it, err := held.Copy(name)
		if err != nil {
			return err
		}
		err = s.sendRights(it.FDs)
		it.Close()
		if err != nil {
			return err
		}
	}
	return s.sendRights([]int{listener})
}

func (s *Successor) sendRights(fds []int) error {
	for some := range slices.Chunk(fds, maxRights) {
		if _, _, err := s.conn.WriteMsgUnix([]byte{0}, unix.UnixRights(some...), nil); err != nil {
			return err
		}
	}
	return nil
}
