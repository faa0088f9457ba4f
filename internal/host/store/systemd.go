package store

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// firstPassed is the first descriptor that systemd passes, as sd_listen_fds(3) says.
	firstPassed = 3
	// sendTimeout bounds the wait for a manager that has stopped reading.
	sendTimeout = 5 * time.Second
)

// manager is systemd's descriptor store. Its fields are guarded by Store.mu.
type manager struct {
	conn *net.UnixConn
	// stored has the names that systemd has, and stale those that it may have wrongly, or lack.
	stored   map[string]bool
	stale    []string
	due      chan struct{}
	progress chan struct{}
	sending  sync.Mutex
	failed   func(error)
}

// FromSystemd inherits what systemd has passed, and has it store all that is kept from now on.
// It reports false, and does nothing, outside a service. failed is told of the first error in storing.
func (s *Store) FromSystemd(failed func(error)) (managed bool, err error) {
	address := os.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return false, nil
	}
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: address})
	if err != nil {
		return false, err
	}
	var once sync.Once
	m := &manager{conn: conn, stored: map[string]bool{}, due: make(chan struct{}, 1), progress: make(chan struct{}, 1)}
	m.failed = func(err error) { once.Do(func() { failed(err) }) }
	items := passedItems()
	for _, it := range items {
		m.stored[it.Name] = true
	}
	s.Inherit(items)
	s.manager = m
	// systemd compares each descriptor with all that it has, so thousands take it seconds. No one waits for that.
	go func() {
		for range m.due {
			s.Flush()
		}
	}()
	return true, nil
}

func passedItems() (items []Item) {
	count, _ := strconv.Atoi(os.Getenv("LISTEN_FDS"))
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return nil
	}
	names := strings.Split(os.Getenv("LISTEN_FDNAMES"), ":")
	for i := range min(count, len(names)) {
		if _, err := unix.FcntlInt(uintptr(firstPassed+i), unix.F_SETFD, unix.FD_CLOEXEC); err == nil {
			items = append(items, Item{names[i], []int{firstPassed + i}})
		}
	}
	return items
}

func (m *manager) has(name string) bool { return m != nil && m.stored[name] }

func (m *manager) changed(name string) {
	if m == nil {
		return
	}
	m.stale = append(m.stale, name)
	signal(m.due)
	m.noteProgress()
}

func (m *manager) noteProgress() {
	if m != nil {
		signal(m.progress)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Progress is ready after a descriptor has been kept, claimed, dropped or passed to systemd. It needs FromSystemd to have reported true.
func (s *Store) Progress() <-chan struct{} { return s.manager.progress }

// Flush returns once systemd has been told of every change so far.
func (s *Store) Flush() {
	m := s.manager
	if m == nil {
		return
	}
	m.sending.Lock()
	defer m.sending.Unlock()
	for {
		message, it, err := s.nextMessage()
		if message == "" && err == nil {
			return
		}
		if err == nil {
			err = m.send(message, it.FDs)
			it.Close()
		}
		if err != nil {
			m.failed(err)
		} else {
			m.noteProgress()
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return // The rest goes with the next change.
		}
	}
}

// nextMessage returns the next thing that systemd must be told, if there is one, and copies of its descriptors.
func (s *Store) nextMessage() (string, Item, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for m := s.manager; len(m.stale) > 0 && !s.leaving; {
		name := m.stale[0]
		m.stale = m.stale[1:]
		switch wanted := s.held[name] != nil || s.unclaimed[name] != nil; {
		case wanted && !m.stored[name]:
			m.stored[name] = true
			it, err := s.copyOf(name)
			// If systemd polled them, it would drop a socket that has an ICMPv6 error queued.
			return "FDSTORE=1\nFDPOLL=0\nFDNAME=" + name, it, err
		case !wanted && m.stored[name]:
			delete(m.stored, name)
			return "FDSTOREREMOVE=1\nFDNAME=" + name, Item{}, nil
		}
	}
	return "", Item{}, nil
}

// send makes the call itself, since package net sends no descriptors on a connected datagram socket.
func (m *manager) send(message string, fds []int) error {
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	socket, err := m.conn.SyscallConn()
	if err != nil {
		return err
	}
	_ = m.conn.SetWriteDeadline(time.Now().Add(sendTimeout))
	var sendErr error
	err = socket.Write(func(fd uintptr) bool {
		sendErr = unix.Sendmsg(int(fd), []byte(message), rights, nil, unix.MSG_NOSIGNAL)
		return !errors.Is(sendErr, unix.EAGAIN)
	})
	err = errors.Join(err, sendErr)
	if err != nil {
		return fmt.Errorf("pass descriptors to systemd: %w", err)
	}
	return nil
}
