package store

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openNull(t *testing.T) int {
	t.Helper()
	fd, err := unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	must(t, err)
	return fd
}

func TestDiscardClosesOnlyWhatIsStillUnclaimed(t *testing.T) {
	var s Store
	s.Inherit([]Item{{"u.1", []int{openNull(t)}}, {"u.2", []int{openNull(t)}}})
	listed := s.Inherited(Socket)
	s.Claim(listed[0])
	s.Discard(listed[1])
	must(t, unix.Dup3(listed[0].FDs[0], listed[1].FDs[0], unix.O_CLOEXEC)) // Another file gets the number.

	s.Discard(listed...)

	for _, it := range listed {
		if err := unix.Close(it.FDs[0]); err != nil {
			t.Errorf("the descriptor of %s was closed under its owner: %v", it.Name, err)
		}
	}
}

func TestMessageThatFailsToReachSystemdIsSentAgain(t *testing.T) {
	address := filepath.Join(t.TempDir(), "notify")
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: address})
	must(t, err)
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", address)
	var s Store
	failed := make(chan struct{})
	_, err = s.FromSystemd(func(error) { close(failed) })
	must(t, err)
	hear := func() string {
		t.Helper()
		must(t, systemd.SetReadDeadline(time.Now().Add(5*resendDelay)))
		text := make([]byte, 100)
		n, err := systemd.Read(text)
		must(t, err)
		return string(text[:n])
	}
	fd := openNull(t)
	defer Item{FDs: []int{fd}}.Close()
	old := s.Keep(Socket, fd)
	hear()

	// systemd stops reading, until its queue is full and a message has timed out.
	must(t, s.manager.conn.SetWriteBuffer(1))
	s.manager.sending.Lock()
	want := map[string]bool{"FDSTOREREMOVE=1 " + old: true}
	for range 50 {
		want["FDSTORE=1 "+s.Keep(Socket, fd)] = true
	}
	s.Drop(old)
	s.manager.sending.Unlock()
	select {
	case <-failed:
	case <-time.After(2 * sendTimeout):
		t.Fatal("no message failed")
	}

	for len(want) > 0 {
		message := hear()
		command, _, _ := strings.Cut(message, "\n")
		_, name, _ := strings.Cut(message, "FDNAME=")
		if !want[command+" "+name] {
			t.Fatalf("unexpected: %q", message)
		}
		delete(want, command+" "+name)
	}
}
