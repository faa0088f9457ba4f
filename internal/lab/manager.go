package lab

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Manager stands in for systemd: it hears a daemon's notifications, stores its descriptors, and passes them to the next.
type Manager struct {
	t    T
	conn *net.UnixConn

	mu       sync.Mutex
	stored   []Stored
	messages []string
}

// Stored is a descriptor in a Manager's store.
type Stored struct {
	Name string
	File *os.File
}

// Managed has a Manager run the daemon, so that Restart, or Kill and Start, hand its state on.
func Managed() Option { return func(c *Config) { c.Managed = true } }

func newManager(t T, dir string) *Manager {
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, "notify")})
	if err != nil {
		t.Fatalf("listen for notifications: %v", err)
	}
	m := &Manager{t: t, conn: conn}
	var listening sync.WaitGroup
	listening.Go(m.listen)
	t.Cleanup(func() {
		_ = conn.Close()
		listening.Wait()
		m.remove(func(Stored) bool { return true })
	})
	return m
}

func (m *Manager) listen() {
	text := make([]byte, 4096)
	control := make([]byte, unix.CmsgSpace(4*253))
	for {
		n, controlLen, _, _, err := m.conn.ReadMsgUnix(text, control)
		if err != nil {
			return
		}
		message := string(text[:n])
		_, name, _ := strings.Cut(message, "FDNAME=")
		if strings.HasPrefix(message, "FDSTOREREMOVE=1") {
			m.remove(func(s Stored) bool { return s.Name == name })
		}
		m.mu.Lock()
		rights, _ := unix.ParseSocketControlMessage(control[:controlLen])
		for i := range rights {
			fds, _ := unix.ParseUnixRights(&rights[i])
			for _, fd := range fds {
				m.stored = append(m.stored, Stored{name, os.NewFile(uintptr(fd), name)})
			}
		}
		if name == "" {
			m.messages = append(m.messages, message)
		}
		m.mu.Unlock()
	}
}

// remove closes descriptors side by side, since the last holder of a device or a link waits for the kernel.
func (m *Manager) remove(which func(Stored) bool) {
	var closing sync.WaitGroup
	defer closing.Wait()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stored = slices.DeleteFunc(m.stored, func(s Stored) bool {
		if which(s) {
			closing.Go(func() { _ = s.File.Close() })
		}
		return which(s)
	})
}

// WaitFor discards notifications until one starts with prefix.
func (m *Manager) WaitFor(prefix string) {
	m.t.Helper()
	Wait(m.t, Patience, fmt.Sprintf("the notification %q", prefix), func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		i := slices.IndexFunc(m.messages, func(message string) bool { return strings.HasPrefix(message, prefix) })
		m.messages = m.messages[i+1:]
		return i >= 0
	})
}

// Stored returns the descriptors, once all that has been sent so far has been heard.
func (m *Manager) Stored() []Stored {
	m.t.Helper()
	marker := fmt.Sprint("BARRIER=", time.Now().UnixNano())
	if _, err := m.conn.WriteTo([]byte(marker), m.conn.LocalAddr()); err != nil {
		m.t.Fatalf("notify: %v", err)
	}
	m.WaitFor(marker)
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.stored)
}

// Swap puts a copy of a file in the place of each descriptor whose name has a prefix. With nil it only removes them.
func (m *Manager) Swap(prefix string, file *os.File) {
	m.t.Helper()
	old := slices.DeleteFunc(m.Stored(), func(s Stored) bool { return !strings.HasPrefix(s.Name, prefix) })
	m.remove(func(s Stored) bool { return slices.Contains(old, s) })
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := 0; i < len(old) && file != nil; i++ {
		fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			m.t.Fatalf("copy a descriptor: %v", err)
		}
		m.stored = append(m.stored, Stored{old[i].Name, os.NewFile(uintptr(fd), old[i].Name)})
	}
}

// command passes the stored descriptors as sd_listen_fds(3) says, and in reverse, as systemd does.
func (m *Manager) command(line []string) *exec.Cmd {
	cmd := command("sh", append([]string{"-c", `LISTEN_PID=$$ exec "$@"`, "sh"}, line...)...)
	var names []string
	for _, s := range slices.Backward(m.Stored()) {
		names = append(names, s.Name)
		cmd.ExtraFiles = append(cmd.ExtraFiles, s.File)
	}
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+m.conn.LocalAddr().String(),
		fmt.Sprint("LISTEN_FDS=", len(names)), "LISTEN_FDNAMES="+strings.Join(names, ":"))
	return cmd
}
