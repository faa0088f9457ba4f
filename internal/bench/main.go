// Bench measures udptund beside the bare link, kernel VXLAN and fastd, in network namespaces.
// docs/performance.md gives the method. Run it as root, from the top of the repository.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/lab"
)

type options struct {
	binary          string
	subjects        []subject
	links           []lab.LinkKind
	metrics         []metric
	tunnelCounts    []int
	rounds, seconds int
	chart, page     string
}

func main() {
	var o options
	flag.StringVar(&o.binary, "binary", "bin/udptund", "the udptund `program` to measure")
	choose(&o.subjects, "cases", subjects, func(s subject) string { return s.name })
	choose(&o.links, "links", []lab.LinkKind{lab.Veth, lab.Wire}, lab.LinkKind.String)
	choose(&o.metrics, "metrics", metrics, func(m metric) string { return m.name })
	choose(&o.tunnelCounts, "scale", []int{1, 10, 100, 1000}, func(count int) string { return fmt.Sprint(count) })
	flag.IntVar(&o.rounds, "rounds", 5, "turns that each case takes")
	flag.IntVar(&o.seconds, "seconds", 1, "length of each TCP run")
	flag.StringVar(&o.chart, "chart", "", "write a chart of one TCP stream to this SVG `file`")
	flag.StringVar(&o.page, "update", "", "rewrite the marked tables in this Markdown `file`")
	flag.Parse()
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// choose defines a flag that picks some of all by name. Unset, it picks them all.
func choose[T any](chosen *[]T, flagName string, all []T, name func(T) string) {
	*chosen = all
	var names []string
	for _, item := range all {
		names = append(names, name(item))
	}
	usage := "none, or a `list` from " + strings.Join(names, ",") + " (default all)"
	flag.Func(flagName, usage, func(list string) error {
		*chosen = nil
		if list == "none" {
			return nil
		}
		for wanted := range strings.SplitSeq(list, ",") {
			i := slices.Index(names, wanted)
			if i < 0 {
				return fmt.Errorf("%q is not one of %s", wanted, strings.Join(names, ", "))
			}
			*chosen = append(*chosen, all[i])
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
	}
	if o.binary, err = filepath.Abs(o.binary); err != nil {
		return err
	}
	if _, err := exec.LookPath("iperf3"); err != nil {
		return errors.New("iperf3 is not installed; `make bench` installs it")
	}
	if err := o.publish("machine", describeMachine(o)); err != nil {
		return err
	}
	if err := o.compare(); err != nil {
		return err
	}
	return o.scale()
}

// publish prints one part of the results as soon as it is known.
func (o options) publish(section, text string) error {
	fmt.Println(text)
	if o.page == "" {
		return nil
	}
	return rewriteSection(o.page, section, text)
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
