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

type options struct {
	// binary is the program under test, and baseline the one that it is compared with.
	binary, baseline      string
	baselineName          string
	rows, overlayRows     []row
	links                 []lab.LinkKind
	metrics               []metric
	scales                []scale
	crowds                []crowd
	healings              []healing
	busyHosts, restarts   []contrast
	costs                 []cost
	costColumns           []costColumn
	failovers             []lab.UplinkFault
	runs, rounds, seconds int
	window                time.Duration
	update                bool
	// everything says that no table was left out.
	everything bool
}

func main() {
	var o options
	flag.StringVar(&o.binary, "binary", "bin/udptund", "the udptund `program` to measure")
	flag.StringVar(&o.baseline, "baseline", "", "the `program` for the baseline rows (default the latest release, built from git)")
	var rowNames []string
	choose(&rowNames, "rows", allRowNames(), nil, func(name string) string { return name })
	choose(&o.scales, "scale", scales, nil, func(s scale) string { return s.name })
	choose(&o.crowds, "peers", crowds, nil, func(c crowd) string { return c.name })
	choose(&o.healings, "heal", allHealings, nil, func(h healing) string { return h.name })
	choose(&o.busyHosts, "busy", busyHosts(), nil, func(c contrast) string { return c.name })
	choose(&o.restarts, "restart", restarts(), nil, func(c contrast) string { return c.name })
	choose(&o.failovers, "failover", lab.UplinkFaults, nil, func(f lab.UplinkFault) string { return f.Name })
	choose(&o.costColumns, "columns", costColumns, costColumns, func(c costColumn) string { return c.name })
	choose(&o.links, "links", allLinks, allLinks, lab.LinkKind.String)
	choose(&o.metrics, "metrics", metrics, metrics[:3], func(m metric) string { return m.name })
	flag.IntVar(&o.runs, "runs", 1, "how often the rounds are run, each time on new networks and daemons")
	flag.IntVar(&o.rounds, "rounds", 5, "how often each speed is measured in a run")
	flag.IntVar(&o.seconds, "seconds", 1, "length of each TCP run")
	flag.DurationVar(&o.window, "window", time.Minute, "how long a daemon's CPU and the control-* and link-* rows are measured")
	flag.BoolVar(&o.update, "update", false, "replace the figures that are measured in "+pagePath+" and "+chartPath)
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "With none of -rows, -scale, -peers, -heal, -failover, -busy and -restart, all of them are measured. A name in a list may have a *.")
		flag.PrintDefaults()
	}
	flag.Parse()
	o.everything = len(rowNames)+len(o.scales)+len(o.crowds)+len(o.healings)+len(o.busyHosts)+len(o.restarts)+len(o.failovers) == 0
	if o.everything {
		rowNames = allRowNames()
		o.scales = scales
		o.crowds = crowds
		o.healings = allHealings
		o.busyHosts = busyHosts()
		o.restarts = restarts()
		o.failovers = lab.UplinkFaults
	}
	leftOut := func(r row) bool { return !slices.Contains(rowNames, r.name) }
	o.rows = slices.DeleteFunc(slices.Clone(speedRows), leftOut)
	o.overlayRows = slices.DeleteFunc(slices.Clone(overlaySpeedRows), leftOut)
	o.costs = slices.DeleteFunc(slices.Clone(costs), func(c cost) bool { return !slices.Contains(rowNames, c.name) })
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// allRowNames lists the rows of the tables of speed and of cost.
func allRowNames() (names []string) {
	for _, r := range slices.Concat(speedRows, overlaySpeedRows) {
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
	case o.runs < 1 || o.rounds < 1 || o.seconds < 1:
		return errors.New("-runs, -rounds and -seconds must be at least 1")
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
	if err := o.publishMachine(); err != nil {
		return err
	}
	// A row that fails says so and fails the run, but the others are still measured.
	return errors.Join(o.measureTunnelSpeeds(), o.measureOverlaySpeeds(), o.measureCosts(),
		o.measureHealing("heal", healings, healColumns), o.measureHealing("overlay-heal", overlayHealings, overlayHealColumns), o.measureFailover(),
		o.measureContrasts("busy", busyHosts(), o.busyHosts), o.measureContrasts("restart", restarts(), o.restarts), o.measureScales(), o.measureCrowds())
}

// provideBaseline builds the latest release in dir, if a row needs a baseline and none was named.
func (o *options) provideBaseline(dir string) (err error) {
	if o.baseline != "" {
		o.baselineName = filepath.Base(o.baseline)
		o.baseline, err = filepath.Abs(o.baseline)
		return err
	}
	latest := release.All[len(release.All)-1]
	o.baselineName = "release " + latest.Version
	if !o.needsBaseline() {
		return nil
	}
	tree, err := latest.Build(dir)
	o.baseline = tree.Binary
	return err
}

func (o options) needsBaseline() bool {
	return len(o.busyHosts)+len(o.restarts) > 0 ||
		len(o.costs) > 0 && slices.ContainsFunc(o.costColumns, func(c costColumn) bool { return c.subject.baseline }) ||
		slices.ContainsFunc(o.rows, func(r row) bool { return r.reference.baseline }) ||
		slices.ContainsFunc(o.scales, func(s scale) bool { return s.baseline })
}

// program returns the binary for a row, and the row's title with the baseline's name, if it is the baseline's.
func (o options) program(baseline bool, title string) (binary, fullTitle string) {
	if baseline {
		return o.baseline, title + ", " + o.baselineName
	}
	return o.binary, title
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
