// Package e2e tests the udptund binary on real devices, in networks of namespaces. It needs root.
//
// The binary is built once per run, unless UDPTUND_BINARY names one. With -race-daemon it is built
// with the race detector, and a race that a daemon reports fails its test.
package e2e

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// udptund is the path of the binary under test. Any user may run it.
var udptund string

var raceDaemon = flag.Bool("race-daemon", false, "build the daemon with the race detector")

// buildDir holds what the run builds.
var buildDir string

// Most tests wait rather than compute, so many more of them than there are cores can run at once.
const parallelTests = "24"

func TestMain(m *testing.M) {
	if err := runSuite(m); err != nil {
		fmt.Fprintln(os.Stderr, "e2e:", err)
		os.Exit(1)
	}
}

func runSuite(m *testing.M) error {
	if os.Geteuid() != 0 {
		return errors.New("these tests create network namespaces and load eBPF, so they need root; run `make e2e`")
	}
	if err := flag.Set("test.parallel", parallelTests); err != nil {
		return err
	}
	flag.Parse() // A -parallel on the command line wins.

	var err error
	buildDir, err = os.MkdirTemp("", "udptund-e2e-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(buildDir)
	udptund, err = provideBinary(buildDir)
	if err != nil {
		return err
	}
	m.Run()
	return nil
}

func provideBinary(dir string) (string, error) {
	if prebuilt := os.Getenv("UDPTUND_BINARY"); prebuilt != "" {
		return filepath.Abs(prebuilt)
	}
	path := filepath.Join(dir, "udptund")
	race := "-race=false"
	cgo := "CGO_ENABLED=0"
	if *raceDaemon {
		race = "-race"
		cgo = "CGO_ENABLED=1"
	}
	build := exec.Command("go", "build", race, "-trimpath", "-buildvcs=false", "-o", path, "../cmd/udptund")
	build.Env = append(os.Environ(), cgo)
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build udptund: %w\n%s", err, output)
	}
	return path, errors.Join(os.Chmod(dir, 0o755), os.Chmod(path, 0o755))
}
