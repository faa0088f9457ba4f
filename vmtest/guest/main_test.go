//go:build vmtest

package guest

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The files that the runner gives a guest.
const (
	udptund     = "/vmtest/udptund"
	debPackage  = "/vmtest/udptund.deb"
	versionFile = "/vmtest/kernel"
)

// hasKernelPath is false on Linux 6.1, which lacks TCX.
var hasKernelPath bool

func TestMain(m *testing.M) {
	version, err := os.ReadFile(versionFile)
	if err != nil {
		fmt.Fprintln(os.Stderr, "these tests run only in a guest; run `make vmtest`")
		os.Exit(1)
	}
	var system unix.Utsname
	_ = unix.Uname(&system) // A failure leaves a release that does not match.
	release := unix.ByteSliceToString(system.Release[:])
	if !strings.HasPrefix(release, string(version)+".") {
		fmt.Fprintf(os.Stderr, "want Linux %s, but apt gave %s; the guests' kernels come from Debian 12\n", version, release)
		os.Exit(1)
	}
	if err := renameNICs(); err != nil {
		fmt.Fprintln(os.Stderr, "rename the NICs:", err)
		os.Exit(1)
	}
	fmt.Println("booted", release)
	hasKernelPath = string(version) != "6.1"
	m.Run()
	if flags := taint(); flags != "0" {
		fmt.Fprintln(os.Stderr, "the kernel is tainted:", flags)
		os.Exit(1)
	}
}

// taint returns the kernel's taint flags. Every WARNING sets one.
func taint() string {
	flags, err := os.ReadFile("/proc/sys/kernel/tainted")
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(string(flags))
}
