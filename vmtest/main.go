// Command vmtest runs the tests of vmtest/guest on Debian's stock kernels, under QEMU's software emulation.
//
// A guest is a small Debian system with systemd. Its NICs are cabled to each other in pairs, and QEMU
// runs in a network namespace of its own, so no packet can leave. A kernel WARNING or taint fails the run.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

// kernels gives the Debian metapackage that follows the latest revision of each kernel.
var kernels = map[string]string{
	"6.1":  "linux-image-amd64",
	"6.12": "linux-image-6.12-amd64",
}

// leftToOther names, for each kernel, slow tests that only the other guest runs. Those left by 6.1 assert most
// on the kernel path, and those left by 6.12 never use it. A run with -run leaves none.
var leftToOther = map[string]string{
	"6.1":  "^TestService(KeepsItsTunnel|OutlivesABadConfig)",
	"6.12": "^Test(IPsecRecipe|ServiceThatCannotStart)",
}

type options struct {
	run, deb, nfpm string
	// oldDeb is the package of the latest release.
	oldDeb          string
	count, restarts int
	timeout         time.Duration
	console         bool
}

func main() {
	var o options
	versions := flag.String("kernel", strings.Join(slices.Sorted(maps.Keys(kernels)), ","), "the kernel `versions` to boot")
	flag.StringVar(&o.run, "run", "", "run only the tests that match this `pattern`")
	flag.IntVar(&o.count, "count", 1, "run each test this many `times`")
	flag.IntVar(&o.restarts, "restarts", 2, "how many `times` the test for leaks restarts the service")
	flag.StringVar(&o.deb, "deb", "", "the Debian `package` for the systemd tests; make vmtest builds one")
	flag.StringVar(&o.nfpm, "nfpm", "", "the `program` that packages the latest release, for the test of a rollback")
	flag.DurationVar(&o.timeout, "timeout", 15*time.Minute, "the longest that the tests of one guest may take")
	flag.BoolVar(&o.console, "console", false, "print the guest's console also after a pass")
	flag.Parse()
	if err := run(strings.Split(*versions, ","), o); err != nil {
		fmt.Fprintln(os.Stderr, "vmtest:", err)
		os.Exit(1)
	}
}

func run(versions []string, o options) error {
	for _, version := range versions {
		if kernels[version] == "" {
			return fmt.Errorf("there is no kernel %q; the choices are %v", version, slices.Sorted(maps.Keys(kernels)))
		}
	}
	if os.Geteuid() != 0 {
		return errors.New("the guests' cables are TAP devices in a network namespace, which need root; run `make vmtest`")
	}
	dir, err := os.MkdirTemp("", "udptund-vmtest-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if o.nfpm != "" {
		o.oldDeb, err = packageLatestRelease(dir, o.nfpm)
		if err != nil {
			return err
		}
	}
	images := make([]image, len(versions))
	for i, version := range versions {
		images[i], err = buildImage(filepath.Join(dir, version), version, o)
		if err != nil {
			return err
		}
	}
	return bootAll(versions, images, o)
}

// bootAll runs the guests side by side, since each keeps only one core busy. The first one's output is shown as it comes.
func bootAll(versions []string, images []image, o options) error {
	failures := make([]error, len(images))
	later := make([]strings.Builder, len(images))
	var guests sync.WaitGroup
	for i, version := range versions {
		var out io.Writer = &later[i]
		if i == 0 {
			out = os.Stdout
		}
		guests.Go(func() {
			start := time.Now()
			fmt.Fprintf(out, "== Linux %s\n", version)
			if err := boot(images[i], o, out); err != nil {
				failures[i] = fmt.Errorf("on Linux %s: %w", version, err)
			} else {
				fmt.Fprintf(out, "ok  \tvmtest on Linux %s\t%.0fs\n", version, time.Since(start).Seconds())
			}
		})
	}
	guests.Wait()
	for i := range later {
		fmt.Print(later[i].String())
	}
	return errors.Join(failures...)
}
