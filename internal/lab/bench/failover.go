package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/udptund/udptund/internal/lab"
)

// failoverTrials is how often each figure is measured. They run one at a time, since milliseconds count.
const failoverTrials = 5

func (o options) measureFailover() error {
	if len(o.failovers) == 0 {
		return nil
	}
	lines := [][]string{{"", "Allowed, ms", "Kernel path, ms", "Socket path, ms"}}
	var errs []error
	for _, fault := range lab.UplinkFaults {
		if !slices.ContainsFunc(o.failovers, func(other lab.UplinkFault) bool { return other.Name == fault.Name }) {
			lines = append(lines, unmeasuredLine(fault.Title, lines[0]))
			continue
		}
		progress("%s", fault.Title)
		line := []string{fault.Title, fmt.Sprint(fault.Promise.Milliseconds())}
		for _, datapath := range []string{"kernel", "socket"} {
			var times sample
			for range failoverTrials {
				errs = append(errs, lab.Run(os.Stderr, func(t lab.T) {
					_, _, took := fault.Measure(lab.New(t, o.binary, lab.Topology{}), lab.SetDaemon("datapath", datapath))
					times = append(times, 1000*took.Seconds())
				}))
			}
			if len(times) == 0 {
				line = append(line, failed)
			} else {
				line = append(line, times.String())
			}
		}
		lines = append(lines, line)
	}
	return errors.Join(append(errs, o.publish("failover", lines))...)
}
