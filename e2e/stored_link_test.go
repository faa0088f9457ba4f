package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// Closing an attached link takes its last holder an RCU grace period, and systemd has other things to do.
func TestSystemdIsLeftNoAttachedLinkToClose(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, _ := net.StartZeroPair(managed)
	a.WaitDatapath(tunnel.DatapathKernel)
	// These copies are those of a systemd that is slow to read its messages.
	links := map[string]link.Link{}
	for _, s := range a.Manager.Stored() {
		if !strings.ContainsAny(s.Name[:1], "oie") {
			continue
		}
		fd, err := unix.FcntlInt(s.File.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		must(t, err)
		l, err := link.NewFromFD(fd)
		must(t, err)
		t.Cleanup(func() { _ = l.Close() })
		links[s.Name] = l
	}
	attached := func() (names []string) {
		for name, l := range links {
			info, err := l.Info()
			must(t, err)
			if info.TCX().Ifindex != 0 {
				names = append(names, name)
			}
		}
		return names
	}
	a.Restart()
	if names := attached(); len(names) == 0 || len(names) != len(links) {
		t.Fatalf("of %d links, a restart left %v attached", len(links), names)
	}

	a.Signal(os.Interrupt)
	must(t, a.WaitExit(lab.Patience))

	if names := attached(); len(names) > 0 {
		t.Errorf("%v are still attached", names)
	}
}
