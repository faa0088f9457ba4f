package main

import (
	"os"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/lab"
)

// result is what was measured of one subject on one kind of link.
type result struct {
	subject subject
	link    lab.LinkKind
	figures figures
}

// compare measures the chosen subjects side by side.
func (o options) compare() error {
	var results []result
	for _, link := range o.links {
		for _, s := range o.subjects {
			results = append(results, result{s, link, figures{}})
		}
	}
	if len(results) == 0 || len(o.metrics) == 0 {
		return nil
	}
	if err := lab.Run(os.Stderr, func(t lab.T) { o.takeTurns(t, results) }); err != nil {
		return err
	}
	byLink := slices.Collect(slices.Chunk(results, len(o.subjects)))
	for _, group := range byLink {
		if err := o.publish(group[0].link.String(), comparison(group)); err != nil {
			return err
		}
	}
	if o.chart == "" {
		return nil
	}
	return os.WriteFile(o.chart, []byte(chart(byLink)), 0o644)
}

// takeTurns measures one thing of every subject before the next thing, so that the figures in a ratio
// are seconds apart and meet the same mood of the machine.
func (o options) takeTurns(t lab.T, results []result) {
	rigs := make([]*rig, len(results))
	for i, r := range results {
		progress("building %v %s", r.link, r.subject.name)
		rigs[i] = r.subject.build(t, lab.New(t, o.binary, lab.Topology{Links: r.link}))
	}
	for round := range o.rounds {
		for _, m := range o.metrics {
			latest := make([]string, len(results))
			for range m.turns {
				for i, r := range results {
					m.measure(rigs[i], o.seconds, r.figures)
					rigs[i].verify()
					values := r.figures[m.column]
					latest[i] = threeDigits(values[len(values)-1])
				}
			}
			progress("round %d/%d  %-20s  %s", round+1, o.rounds, m.column, strings.Join(latest, " "))
		}
	}
	for i, r := range results {
		if daemons := rigs[i].daemons; len(daemons) > 0 {
			r.figures.add(memory, max(daemons[0].PeakMiB(), daemons[1].PeakMiB()))
		}
	}
}

var comparedColumns = []string{oneStream, largeWrites, withCUBIC, eightStreams, cpuCost, packetRate, roundTrip, memory}

// comparison is the table of one kind of link. A figure in brackets is the ratio to the reference.
func comparison(results []result) string {
	var base figures
	if i := slices.IndexFunc(results, func(r result) bool { return r.subject.name == reference }); i >= 0 {
		base = results[i].figures
	}
	rows := [][]string{append([]string{results[0].link.String() + " links"}, comparedColumns...)}
	for _, r := range results {
		row := []string{r.subject.title}
		for _, column := range comparedColumns {
			cell := r.figures[column].String()
			if ratios := r.figures[column].over(base[column]); len(ratios) > 0 {
				cell += " (" + threeDigits(ratios.median()) + ")"
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	return table(rows)
}
