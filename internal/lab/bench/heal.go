package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// healing is a fault of the legs, and a way to time the recovery from it.
type healing struct {
	name, title string
	prepare     func(*lab.Network)
	// measure returns false if traffic has not recovered within healPatience.
	measure func(*lab.Network) (time.Duration, bool)
}

const (
	legs         = 8
	healPatience = 8 * time.Second
	// healQuiet is how long flows must lose nothing to count as healed.
	healQuiet = 1500 * time.Millisecond
	// healTrials is how often each figure is measured. The trials of a figure run side by side, as each is light.
	healTrials = 5
)

var (
	healings    = append(flowHealings(), healing{"quiet-tcp", "A leg dies under quiet TCP connections", func(*lab.Network) {}, healQuietTCP})
	allHealings = slices.Concat(healings, overlayHealings)

	healColumns = []healColumn{
		{"udptund", subject{datapath: kernel, checksum: lab.Zero}},
		{"udptund sockets", subject{datapath: socket, checksum: lab.Zero}},
		{"VXLAN", subject{datapath: vxlan, checksum: lab.Zero}},
	}
	overlayHealColumns = []healColumn{{"overlay", subject{datapath: overlay, checksum: lab.Zero}}}
)

type healColumn struct {
	title   string
	subject subject
}

func flowHealings() (all []healing) {
	for _, fault := range lab.LegFaults {
		all = append(all, healing{fault.Name, fault.Title, fault.Prepare, func(n *lab.Network) (time.Duration, bool) {
			flows := lab.StartLegFlows(n.A, n.B)
			defer flows.Stop()
			flows.WaitWhole(lab.Patience)
			time.Sleep(time.Second) // The fault meets a path that has been busy for a while.
			leg := n.BusiestLeg()
			start := time.Now()
			fault.Start(n, leg)
			return flows.WaitHealed(start, healQuiet, healPatience)
		}})
	}
	return all
}

// callHealingCost is a row of the table of costs, because a small budget is paid for in time to heal.
func callHealingCost() cost {
	h := healing{"heal-call", "A leg dies under one call: median (worst) time to heal, s", func(*lab.Network) {}, healCall}
	return cost{
		name: h.name, title: h.title, stage: healStage,
		measure: func(t lab.T, binary string, s subject, _ time.Duration) outcome {
			times, err := h.run(s, binary)
			must(t, "time the healing", err)
			return outcome{healing: times}
		},
		limit:    func(outcome) string { return "" },
		describe: func(got, _ outcome) string { return describeHealing(got.healing) },
	}
}

func healCall(n *lab.Network) (time.Duration, bool) {
	call := n.StartBothWays(lab.Call)
	call.FromA.WaitWhole(lab.Patience)
	time.Sleep(lab.StartUp) // So little data earns few probes, and those of the start must not help.
	leg := n.LegOf(call.FromA)
	start := time.Now()
	n.KillLeg(leg, lab.UDP())
	return call.FromA.WaitHealed(start, healQuiet, healPatience)
}

func healQuietTCP(n *lab.Network) (time.Duration, bool) {
	connections := lab.OpenConnections(n.A, n.B, 64)
	time.Sleep(4 * time.Second) // The path turns idle.
	n.KillLeg(3, lab.UDP())
	return connections.SendByteEach(healPatience)
}

// measureHealing measures those rows of one table that were chosen.
func (o options) measureHealing(section string, rows []healing, columns []healColumn) error {
	chosen := func(h healing) bool {
		return slices.ContainsFunc(o.healings, func(other healing) bool { return other.name == h.name })
	}
	if !slices.ContainsFunc(rows, chosen) {
		return nil
	}
	heading := []string{"Median (worst), s"}
	for _, column := range columns {
		heading = append(heading, column.title)
	}
	lines := [][]string{heading}
	var errs []error
	for _, h := range rows {
		if !chosen(h) {
			lines = append(lines, unmeasuredLine(h.title, heading))
			continue
		}
		progress("%s", h.title)
		line := []string{h.title}
		for _, column := range columns {
			times, err := h.run(column.subject, o.binary)
			line = append(line, describeHealing(times))
			errs = append(errs, err)
		}
		lines = append(lines, line)
	}
	return errors.Join(append(errs, o.publish(section, lines))...)
}

// run returns the seconds that each trial took to heal. One that did not heal counts as healPatience.
func (h healing) run(s subject, binary string) (sample, error) {
	times := make(sample, healTrials)
	errs := make([]error, healTrials)
	var trials sync.WaitGroup
	for i := range times {
		trials.Go(func() {
			errs[i] = lab.Run(os.Stderr, func(t lab.T) {
				n := lab.New(t, binary, lab.Topology{Legs: legs})
				h.prepare(n)
				if s.datapath == vxlan {
					n.HashPortsOnly() // It sets no flow label, and would use one leg.
				}
				s.connect(t, n)
				n.A.WaitReachable(n.B.Inner6)
				took, healed := h.measure(n)
				if !healed {
					took = healPatience
				}
				times[i] = took.Seconds()
			})
		})
	}
	trials.Wait()
	if err := errors.Join(errs...); err != nil {
		return nil, fmt.Errorf("%s, %v: %w", h.title, s, err)
	}
	return times, nil
}

func describeHealing(times sample) string {
	if len(times) == 0 {
		return failed
	}
	seconds := func(v float64) string {
		if v >= healPatience.Seconds() {
			return fmt.Sprintf(">%.0f", healPatience.Seconds())
		}
		return threeDigits(v)
	}
	return fmt.Sprintf("%s (%s)", seconds(times.median()), seconds(slices.Max(times)))
}
