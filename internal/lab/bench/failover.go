package main

import (
	"errors"
	"fmt"
	"os"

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
	for _, fault := range o.failovers {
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
			line = append(line, times.String())
		}
		lines = append(lines, line)
	}
	return errors.Join(append(errs, o.publish("failover", table(lines)))...)
}
