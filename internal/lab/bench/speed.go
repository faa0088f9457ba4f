package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/lab"
)

// speeds holds what was measured of each subject on each kind of link.
type speeds map[lab.LinkKind]map[subject]figures

// subjectsOf lists each subject once, a reference before the rows that refer to it.
func subjectsOf(rows []row) (subjects []subject) {
	for _, r := range rows {
		for _, s := range []subject{r.reference, r.subject} {
			switch {
			case slices.Contains(subjects, s):
			case s.baseline && slices.Contains(subjects, r.subject):
				subjects = slices.Insert(subjects, slices.Index(subjects, r.subject), s)
			default:
				subjects = append(subjects, s)
			}
		}
	}
	return subjects
}

// measureSpeeds measures the chosen rows side by side.
func (o options) measureSpeeds() error {
	if len(o.rows) == 0 {
		return nil
	}
	subjects := subjectsOf(o.rows)
	results := speeds{}
	var errs []error
	for _, link := range o.links {
		results[link] = map[subject]figures{}
		errs = append(errs, o.takeTurns(link, subjects, results[link]))
	}
	errs = append(errs, o.publish("speed", o.speedTable(results)))
	if o.update {
		drawn := slices.DeleteFunc(subjects, func(s subject) bool { return s.baseline || s.packaged || s.multipath || s.displaced })
		errs = append(errs, os.WriteFile(chartPath, []byte(chart(drawn, o.links, results)), 0o644))
	}
	return errors.Join(errs...)
}

// takeTurns measures one thing of every subject before the next thing, so that the figures in a ratio
// are seconds apart. Every other round runs backwards, so that a drift in the machine's speed cancels out.
func (o options) takeTurns(link lab.LinkKind, subjects []subject, into map[subject]figures) error {
	runners := make([]*lab.Runner, len(subjects))
	rigs := make([]*rig, len(subjects))
	titles := make([]string, len(subjects))
	for i, s := range subjects {
		var binary string
		binary, titles[i] = o.program(s.baseline, s.String())
		progress("%v links: %s", link, titles[i])
		runners[i] = lab.NewRunner(os.Stderr)
		into[s] = figures{}
		runners[i].Step(func() { rigs[i] = s.rig(runners[i], lab.New(runners[i], binary, s.topology(link))) })
	}
	for round := range o.rounds {
		order := slices.All(subjects)
		if round%2 == 1 {
			order = slices.Backward(subjects)
		}
		for _, m := range o.metrics {
			latest := slices.Repeat([]string{"failed"}, len(subjects))
			for range m.turns {
				for i, s := range order {
					runners[i].Step(func() {
						m.measure(rigs[i], o.seconds, into[s])
						values := into[s][m.column]
						latest[i] = threeDigits(values[len(values)-1])
						rigs[i].verify()
					})
				}
			}
			progress("round %d/%d  %-5s  %s", round+1, o.rounds, m.name, strings.Join(latest, " "))
		}
	}
	var errs []error
	for i, s := range subjects {
		if err := runners[i].Close(); err != nil {
			delete(into, s)
			errs = append(errs, fmt.Errorf("%s, on %v links: %w", titles[i], link, err))
		}
	}
	return errors.Join(errs...)
}

// speedTable gives each reference's own figures in a bold row, and under it the ratios to them.
func (o options) speedTable(results speeds) string {
	var lines [][]string
	addLine := func(title string, cell func(lab.LinkKind, column) string) {
		line := []string{title}
		for _, c := range speedColumns {
			for _, link := range o.links {
				line = append(line, cell(link, c))
			}
		}
		lines = append(lines, line)
	}
	addLine("", func(link lab.LinkKind, c column) string { return c.title + ", " + link.String() })
	for i, r := range o.rows {
		if i == 0 || r.reference != o.rows[i-1].reference {
			_, title := o.program(r.reference.baseline, r.reference.String())
			addLine("**"+title+"**", func(link lab.LinkKind, c column) string {
				if values := results[link][r.reference][c]; len(values) > 0 {
					return threeDigits(values.median()) + " " + c.unit
				}
				return sample{}.String()
			})
		}
		addLine(r.subject.String(), func(link lab.LinkKind, c column) string {
			return results[link][r.subject][c].over(results[link][r.reference][c]).String()
		})
	}
	return table(lines)
}
