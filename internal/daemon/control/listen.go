package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxPathBytes = len(unix.RawSockaddrUnix{}.Path) - 1
	// liveTimeout lets a daemon that was killed a moment ago finish dying.
	liveTimeout   = time.Second
	lockTimeout   = 5 * time.Second
	claimInterval = 20 * time.Millisecond
)

// ErrBadPath matches the errors of Listen that only another path or other permissions can mend.
var ErrBadPath = errors.New("the control socket's path is unusable")

// badPathError is a message that matches ErrBadPath.
type badPathError struct{ error }

func (e badPathError) Unwrap() []error { return []error{e.error, ErrBadPath} }

var (
	errLive   = errors.New("another daemon is already running on it; stop that one, or give this one its own control_socket")
	errLocked = errors.New("another program keeps its directory locked; choose another control_socket")
)

// Listen creates the control socket, open to this user alone. It replaces a
// socket that nothing listens on, and nothing else. Closing the listener removes it.
func Listen(path string) (*net.UnixListener, error) {
	for start := time.Now(); ; time.Sleep(claimInterval) {
		listener, err := claim(path)
		switch {
		case err == nil:
			return listener, nil
		case errors.Is(err, errLive) && time.Since(start) < liveTimeout:
			continue
		case errors.Is(err, errLocked) && time.Since(start) < lockTimeout:
			continue
		case errors.Is(err, fs.ErrPermission):
			return nil, badPathError{fmt.Errorf("control socket %s: %w; run as root, or set control_socket to a path that this user may write", path, err)}
		case errors.Is(err, unix.EROFS), errors.Is(err, unix.ENOTDIR):
			return nil, badPathError{fmt.Errorf("control socket %s: %w; choose another control_socket (the systemd service may write only in /run/udptund)", path, err)}
		default:
			return nil, fmt.Errorf("control socket %s: %w", path, err)
		}
	}
}

func claim(path string) (*net.UnixListener, error) {
	// To package net, a leading @ means an abstract socket, which has no permissions.
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if len(path) > maxPathBytes {
		return nil, badPathError{fmt.Errorf("the path is over %d bytes long; choose a shorter control_socket", maxPathBytes)}
	}
	// Of two daemons that find the same stale socket, one would remove the other's new one.
	lock, err := lockDirectory(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	if err := removeStale(path); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: restrictToOwner}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	return listener.(*net.UnixListener), nil
}

func lockDirectory(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		dir.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, errLocked
		}
		return nil, os.NewSyscallError("flock", err)
	}
	return dir, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return badPathError{errors.New("the path exists and is not a socket; move it away, or choose another control_socket")}
	}
	conn, err := net.Dial("unix", path)
	switch {
	case err == nil:
		conn.Close()
		return errLive
	case errors.Is(err, unix.EAGAIN): // a listener whose backlog is full
		return errLive
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	}
	return err
}

// restrictToOwner runs before bind, which gives the file the socket's own mode.
// A chmod afterwards would leave a moment in which anyone could connect.
func restrictToOwner(_, _ string, raw syscall.RawConn) error {
	var chmodErr error
	err := raw.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
	return errors.Join(err, chmodErr)
}
