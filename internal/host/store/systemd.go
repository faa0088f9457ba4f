package store

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// firstPassed is the first descriptor that systemd passes, as sd_listen_fds(3) says.
	firstPassed = 3
	// sendTimeout bounds the wait for a manager that has stopped reading.
	sendTimeout = 5 * time.Second
	// resendDelay is the pause before what failed to reach systemd is sent again.
	resendDelay = time.Second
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
			for !s.flush() {
				time.Sleep(resendDelay)
			}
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

// Flush returns once systemd has been sent every change so far. What fails to reach it is sent again in the background.
func (s *Store) Flush() {
	if s.manager != nil && !s.flush() {
		signal(s.manager.due)
	}
}

// flush reports whether every change reached systemd.
func (s *Store) flush() bool {
	m := s.manager
	m.sending.Lock()
	defer m.sending.Unlock()
	var unsent []string
	for {
		name, wanted := s.nextChange()
		if name == "" {
			break
		}
		err := s.sendChange(name, wanted)
		if err == nil {
			m.noteProgress()
			continue
		}
		m.failed(err)
		unsent = append(unsent, name)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break // Each of the rest would wait as long.
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	m.stale = append(m.stale, unsent...)
	return len(unsent) == 0
}

// nextChange returns the next name that systemd lacks, or has and should not. It returns "" if there is none.
func (s *Store) nextChange() (name string, wanted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for m := s.manager; len(m.stale) > 0 && !s.leaving; {
		name = m.stale[0]
		m.stale = m.stale[1:]
		wanted = s.held[name] != nil || s.unclaimed[name] != nil
		if wanted != m.stored[name] {
			return name, wanted
		}
	}
	return "", false
}

// sendChange has systemd store a name's descriptors, or remove them, and notes that only once the message has gone.
func (s *Store) sendChange(name string, wanted bool) error {
	message := "FDSTOREREMOVE=1\nFDNAME=" + name
	var it Item
	if wanted {
		// If systemd polled them, it would drop a socket that has an ICMPv6 error queued.
		message = "FDSTORE=1\nFDPOLL=0\nFDNAME=" + name
		var err error
		it, err = s.Copy(name)
		if errors.Is(err, errDropped) {
			return nil
		} else if err != nil {
			return err
		}
		defer it.Close()
	}
	if err := s.manager.send(message, it.FDs); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if wanted {
		s.manager.stored[name] = true
	} else {
		delete(s.manager.stored, name)
	}
	return nil
}

// detachLink takes an eBPF link off its device before systemd is told to close its copy. The last close of an
// attached link waits for an RCU grace period, and systemd would wait out one after another. Other items are left alone.
func (m *manager) detachLink(it Item) {
	isLink := slices.ContainsFunc([]Kind{Egress, Ingress, EngineLink, OverlayEgress, OverlayIngress, SegmenterLink}, it.Is)
	if m == nil || !isLink {
		return
	}
	for _, fd := range it.FDs {
		attr := struct{ linkFD uint32 }{uint32(fd)}
		// If this fails, the last close detaches it.
		_, _, _ = unix.Syscall(unix.SYS_BPF, unix.BPF_LINK_DETACH, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	}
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
