package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// busyHost is a row of the table of busy hosts.
type busyHost struct {
	name, title string
	measure     func(t lab.T, binary string) string
}

func busyHosts() (rows []busyHost) {
	for _, load := range lab.BusyHosts {
		rows = append(rows, busyHost{load.Name, load.Title + ": % of a core", func(t lab.T, binary string) string {
			n := lab.New(t, binary, lab.Topology{})
			a, _ := n.StartPair(lab.ZeroOn(lab.Port), lab.Only(n.A, load.Option()))
			load.Start(n.A)
			time.Sleep(3 * time.Second)
			return threeDigits(100 * a.CoreShare(10*time.Second))
		}})
	}
	return append(rows, busyHost{"address-loss", "1,000 tunnels, local address gone for 1 s: s until whole; slowest status, s", measureAddressLoss})
}

func measureAddressLoss(t lab.T, binary string) string {
	s := scale{tunnels: 1000}
	n, a, _ := s.start(t, binary)
	s.launch(t, a)
	flows := lab.StartFlows(a, n.B, n.B.Inner6, lab.FlowOptions{Interval: 10 * time.Millisecond})
	flows.WaitWhole(lab.Patience)

	n.A.LoseAddress(time.Second)

	back, slowest := time.Now(), time.Duration(0)
	for time.Since(back) < 3*time.Second {
		asked := time.Now()
		a.Status()
		slowest = max(slowest, time.Since(asked))
	}
	return threeDigits(max(flows.WaitWhole(time.Minute).Sub(back), 0).Seconds()) + "; " + threeDigits(slowest.Seconds())
}

func (o options) measureBusyHosts() error {
	if len(o.busyHosts) == 0 {
		return nil
	}
	lines := [][]string{{"", "udptund", o.baselineName}}
	var errs []error
	for _, row := range o.busyHosts {
		progress("%s", row.title)
		line := []string{row.title}
		for _, binary := range []string{o.binary, o.baseline} {
			figure := "failed"
			if err := lab.Run(os.Stderr, func(t lab.T) { figure = row.measure(t, binary) }); err != nil && binary == o.binary {
				errs = append(errs, fmt.Errorf("%s: %w", row.title, err))
			}
			line = append(line, figure)
		}
		lines = append(lines, line)
	}
	return errors.Join(append(errs, o.publish("busy", table(lines)))...)
}
