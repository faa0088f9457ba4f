package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

const demoLimit = 30 * time.Second

// demoRun is `udptund demo` on a host of its own, with nothing on its PATH.
type demoRun struct {
	*lab.Process
	host *lab.Host
	// tempDir is its TMPDIR and working directory, and marks its processes.
	tempDir string
}

// startDemo runs the demo after a wrapper, if there is one.
func startDemo(t *testing.T, wrapper ...string) demoRun {
	t.Helper()
	return startDemoCommand(t, wrapper, "demo")
}

func startDemoCommand(t *testing.T, wrapper []string, args ...string) demoRun {
	t.Helper()
	dir, err := os.MkdirTemp("", "udptund-demo-")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	must(t, os.Chmod(dir, 0o777))
	line := slices.Concat(wrapper, []string{"env", "-i", "TMPDIR=" + dir, udptund}, args)
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Dir = dir
	host := lab.NewHost(t, "laptop")
	return demoRun{host.Spawn(cmd), host, dir}
}

// asNobody is a wrapper that drops root, in a mount namespace whose own /dev/net/tun has the mode.
func asNobody(tunMode string) []string {
	script := `mount -t tmpfs none /dev/net && mknod -m ` + tunMode + ` /dev/net/tun c 10 200 &&
		exec setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig KILL "$@"`
	return []string{"unshare", "--mount", "sh", "-c", script, "sh"}
}

// processes returns the live processes that inherited the run's environment.
func (r demoRun) processes() (found []string) {
	paths, _ := filepath.Glob("/proc/[0-9]*/environ")
	for _, path := range paths {
		if environment, _ := os.ReadFile(path); strings.Contains(string(environment), "TMPDIR="+r.tempDir+"\x00") {
			found = append(found, filepath.Dir(path))
		}
	}
	return found
}

func (r demoRun) requireNothingLeft(t *testing.T) {
	t.Helper()
	lab.Wait(t, 5*time.Second, "the demo's processes to end", func() bool { return len(r.processes()) == 0 })
	files, err := os.ReadDir(r.tempDir)
	must(t, err)
	links, err := r.host.Netlink.LinkList()
	must(t, err)
	if len(files) > 0 || len(links) > 1 {
		t.Errorf("the demo left the files %v, and %d links beside loopback", files, len(links)-1)
	}
}

func (r demoRun) requireSuccess(t *testing.T, wanted ...string) {
	t.Helper()
	must(t, r.WaitExit(demoLimit))
	output := r.Output()
	for _, want := range append(wanted, "both ends send zero", "Gbit/s", "256 UDP flows", "a fell back", "returned to zero",
		"crc_mismatch = 1", "path MTU stays 1500", "a moved its flows", "All 10 steps passed") {
		if !strings.Contains(output, want) {
			t.Errorf("the output lacks %q", want)
		}
	}
	if strings.Contains(output, "\x1b") {
		t.Error("the output has colour, though it is not a terminal")
	}
	r.requireNothingLeft(t)
}

func TestDemo(t *testing.T) {
	t.Parallel()
	heavy(t)
	root := startDemo(t)
	nobody := startDemo(t, asNobody("666")...)

	root.requireSuccess(t, "on the kernel path")
	nobody.requireSuccess(t, "user namespace", "on the socket path")
}

func TestOverlayDemo(t *testing.T) {
	t.Parallel()
	run := startDemoCommand(t, nil, "demo", "overlay")

	must(t, run.WaitExit(2*demoLimit))

	for _, want := range []string{"stays dark", "64 flows now", "a moved its flows", "a adds checksums", "as it was", "All 6 steps passed"} {
		if !strings.Contains(run.Output(), want) {
			t.Errorf("the output lacks %q", want)
		}
	}
	run.requireNothingLeft(t)
}

func TestOverlayDemoSaysThatItNeedsRoot(t *testing.T) {
	t.Parallel()
	run := startDemoCommand(t, asNobody("666"), "demo", "overlay")

	if run.WaitExit(demoLimit) == nil || !strings.Contains(run.Output(), "sudo") {
		t.Errorf("the demo did not fail with a remedy: %s", run.Output())
	}
	run.requireNothingLeft(t)
}

func TestDemoSaysWhatItNeeds(t *testing.T) {
	t.Parallel()
	run := startDemo(t, asNobody("600")...)

	if run.WaitExit(demoLimit) == nil {
		t.Error("the demo succeeded without a TUN device")
	}
	if output := run.Output(); !strings.Contains(output, "/dev/net/tun") || !strings.Contains(output, "sudo") {
		t.Errorf("the output names no cause and remedy: %s", output)
	}
}

func TestDemoLeavesNothingWhenKilled(t *testing.T) {
	t.Parallel()
	for name, wrapper := range map[string][]string{"root": nil, "nobody": asNobody("666")} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run := startDemo(t, wrapper...)
			run.WaitOutput("both ends send zero")
			if found := run.processes(); len(found) < 3 {
				t.Fatalf("want the demo and two daemons, found %v", found)
			}

			run.Kill()

			run.requireNothingLeft(t)
		})
	}
}

func TestDemoFailsWhenADaemonDies(t *testing.T) {
	t.Parallel()
	run := startDemo(t)
	run.WaitOutput("1. Zero checksums")
	var daemon int
	lab.Wait(t, lab.Patience, "a daemon", func() bool {
		for _, dir := range run.processes() {
			if line, _ := os.ReadFile(dir + "/cmdline"); strings.Contains(string(line), "udptund-a-") {
				_, err := fmt.Sscanf(dir, "/proc/%d", &daemon)
				must(t, err)
			}
		}
		return daemon != 0
	})

	must(t, syscall.Kill(daemon, syscall.SIGKILL))

	if run.WaitExit(2*demoLimit) == nil || !strings.Contains(run.Output(), "the demo failed") {
		t.Error("the demo did not report the failure")
	}
	run.requireNothingLeft(t)
}
