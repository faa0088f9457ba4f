package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/udptund/udptund/tunnel"
)

// outcome is what one bed went through.
type outcome struct {
	datapath   tunnel.Datapath
	roams      bool
	troubles   [kinds]int
	footprints []footprint

	corrupted              uint64
	tcpBytes, frames       int64
	datagrams              int
	packets, kernelPackets uint64
}

func (o outcome) name() string {
	if o.roams {
		return "spoke"
	}
	return string(o.datapath)
}

// levels gives a gauge's median in the second and the last quarter of the run. The first warms up.
func (o outcome) levels(gauge int) (early, late float64) {
	median := func(quarter int) float64 {
		var values []float64
		for _, f := range o.footprints[len(o.footprints)*quarter/4 : len(o.footprints)*(quarter+1)/4] {
			values = append(values, f[gauge])
		}
		slices.Sort(values)
		return values[(len(values)-1)/2]
	}
	return median(1), median(3)
}

func (o outcome) growth() (err error) {
	for i, g := range gauges {
		if early, late := o.levels(i); late > early+g.slack {
			err = errors.Join(err, fmt.Errorf("the steady daemon of the %s network grew: %s went from %.4g to %.4g", o.name(), g.title, early, late))
		}
	}
	return err
}

// summary is a Markdown table with a column for each outcome.
func summary(outcomes []outcome) (table string) {
	row := func(title string, cell func(outcome) string) {
		table += fmt.Sprintf("| %-34s |", title)
		for _, o := range outcomes {
			table += fmt.Sprintf(" %-13s |", cell(o))
		}
		table += "\n"
	}
	row("Network", outcome.name)
	row("---", func(outcome) string { return "---" })
	row("Faults, reloads, peer restarts", func(o outcome) string {
		return fmt.Sprintf("%d, %d, %d", o.troubles[fault], o.troubles[reload], o.troubles[restart])
	})
	row("Packets corrupted by the router", func(o outcome) string { return fmt.Sprint(o.corrupted) })
	row("TCP delivered, all intact", func(o outcome) string { return fmt.Sprintf("%.0f MB", float64(o.tcpBytes)/1e6) })
	row("UDP datagrams, all intact", func(o outcome) string { return fmt.Sprint(o.datagrams) })
	row("Non-IP frames, all intact", func(o outcome) string { return fmt.Sprint(o.frames) })
	row("Packets on the kernel path", func(o outcome) string { return fmt.Sprintf("%d%%", 100*o.kernelPackets/o.packets) })
	for i, g := range gauges {
		row(g.title+", early and late", func(o outcome) string {
			early, late := o.levels(i)
			return fmt.Sprintf("%.3g, %.3g", early, late)
		})
	}
	return table
}
