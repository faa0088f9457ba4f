// Bench measures udptund beside kernel VXLAN and its own latest release, in network namespaces.
// docs/performance.md gives the method. Run it as root, from the top of the repository.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/internal/lab/release"
)

const (
	pagePath  = "docs/performance.md"
	chartPath = "docs/performance.svg"
)

type options struct {
	// binary is the program under test, and baseline the one that it is compared with.
	binary, baseline    string
	baselineName        string
	rows                []row
	links               []lab.LinkKind
	metrics             []metric
	scales              []scale
	healings            []healing
	busyHosts, restarts []contrast
	costs               []cost
	failovers           []lab.UplinkFault
	rounds, seconds     int
	window              time.Duration
	update              bool
}

func main() {
	var o options
	flag.StringVar(&o.binary, "binary", "bin/udptund", "the udptund `program` to measure")
	flag.StringVar(&o.baseline, "baseline", "", "the `program` for the baseline rows (default the latest release, built from git)")
	var rowNames []string
	choose(&rowNames, "rows", allRowNames(), nil, func(name string) string { return name })
	choose(&o.scales, "scale", scales, nil, func(s scale) string { return s.name })
	choose(&o.healings, "heal", healings, nil, func(h healing) string { return h.name })
	choose(&o.busyHosts, "busy", busyHosts(), nil, func(c contrast) string { return c.name })
	choose(&o.restarts, "restart", restarts(), nil, func(c contrast) string { return c.name })
	choose(&o.failovers, "failover", lab.UplinkFaults, nil, func(f lab.UplinkFault) string { return f.Name })
	links := []lab.LinkKind{lab.Veth, lab.Wire}
	choose(&o.links, "links", links, links, lab.LinkKind.String)
	choose(&o.metrics, "metrics", metrics, metrics[:3], func(m metric) string { return m.name })
	flag.IntVar(&o.rounds, "rounds", 5, "how often each speed is measured")
	flag.IntVar(&o.seconds, "seconds", 1, "length of each TCP run")
	flag.DurationVar(&o.window, "window", time.Minute, "how long idle CPU and the control-* and link-* rows are measured")
	flag.BoolVar(&o.update, "update", false, "write the results into "+pagePath+" and "+chartPath)
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "With none of -rows, -scale, -heal, -failover, -busy and -restart, all of them are measured. A name in a list may have a *.")
		flag.PrintDefaults()
	}
	flag.Parse()
	if rowNames == nil && o.scales == nil && o.healings == nil && o.busyHosts == nil && o.restarts == nil && o.failovers == nil {
		rowNames = allRowNames()
		o.scales = scales
		o.healings = healings
		o.busyHosts = busyHosts()
		o.restarts = restarts()
		o.failovers = lab.UplinkFaults
	}
	o.rows = slices.DeleteFunc(slices.Clone(speedRows), func(r row) bool { return !slices.Contains(rowNames, r.name) })
	o.costs = slices.DeleteFunc(slices.Clone(costs), func(c cost) bool { return !slices.Contains(rowNames, c.name) })
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// allRowNames lists the rows of the tables of speed and of cost.
func allRowNames() (names []string) {
	for _, r := range speedRows {
		names = append(names, r.name)
	}
	for _, c := range costs {
		names = append(names, c.name)
	}
	return names
}

// choose defines a flag that picks some of all by name.
func choose[T any](chosen *[]T, flagName string, all, byDefault []T, name func(T) string) {
	*chosen = byDefault
	names := func(items []T) (names []string) {
		for _, item := range items {
			names = append(names, name(item))
		}
		return names
	}
	usage := "all, or a `list` from " + strings.Join(names(all), ",")
	if byDefault != nil {
		usage += " (default " + strings.Join(names(byDefault), ",") + ")"
	}
	flag.Func(flagName, usage, func(list string) error {
		*chosen = nil
		if list == "all" {
			*chosen = all
			return nil
		}
		for wanted := range strings.SplitSeq(list, ",") {
			matching := slices.DeleteFunc(slices.Clone(all), func(item T) bool {
				matches, _ := path.Match(wanted, name(item)) // A malformed pattern matches nothing.
				return !matches
			})
			if len(matching) == 0 {
				return fmt.Errorf("%q is not one of %s", wanted, strings.Join(names(all), ", "))
			}
			*chosen = append(*chosen, matching...)
		}
		return nil
	})
}

func run(o options) (err error) {
	switch {
	case flag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q; see -help", flag.Arg(0))
	case o.rounds < 1 || o.seconds < 1:
		return errors.New("-rounds and -seconds must be at least 1")
	case o.window < time.Second:
		return errors.New("-window must be at least 1s")
	}
	if _, err := exec.LookPath("iperf3"); err != nil {
		return errors.New("iperf3 is not installed; `make bench` installs it")
	}
	o.binary, err = filepath.Abs(o.binary)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "udptund-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := o.provideBaseline(dir); err != nil {
		return err
	}
	// A row that fails is left blank and fails the run, but the others are still measured.
	return errors.Join(o.publish("machine", describeMachine(o)), o.measureSpeeds(), o.measureCosts(), o.measureHealing(), o.measureFailover(),
		o.measureContrasts("busy", o.busyHosts), o.measureContrasts("restart", o.restarts), o.measureScales())
}

// provideBaseline builds the latest release in dir, if a row needs a baseline and none was named.
func (o *options) provideBaseline(dir string) (err error) {
	if o.baseline != "" {
		o.baselineName = filepath.Base(o.baseline)
		o.baseline, err = filepath.Abs(o.baseline)
		return err
	}
	if len(o.costs)+len(o.busyHosts)+len(o.restarts) == 0 && !slices.ContainsFunc(o.rows, func(r row) bool { return r.reference.baseline }) &&
		!slices.ContainsFunc(o.scales, func(s scale) bool { return s.baseline }) {
		return nil
	}
	latest := release.All[len(release.All)-1]
	tree, err := latest.Build(dir)
	o.baseline = tree.Binary
	o.baselineName = "release " + latest.Version
	return err
}

// program returns the binary for a row, and the row's title with the baseline's name, if it is the baseline's.
func (o options) program(baseline bool, title string) (binary, fullTitle string) {
	if baseline {
		return o.baseline, title + ", " + o.baselineName
	}
	return o.binary, title
}

// publish prints one part of the results as soon as it is known.
func (o options) publish(section, text string) error {
	fmt.Println(text)
	if !o.update {
		return nil
	}
	return rewriteSection(pagePath, section, text)
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
