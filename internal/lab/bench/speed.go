package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/lab"
)

var allLinks = []lab.LinkKind{lab.Veth, lab.Wire}

// speeds holds what was measured of each subject on each kind of link. A subject that failed has nil.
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

// headlineRows are those that the README quotes. The chart is redrawn only if it would have them all.
var headlineRows = []string{"zero-tun", "calculated-tun", "calculated-socket"}

func (o options) measureTunnelSpeeds() error {
	if len(o.rows) == 0 {
		return nil
	}
	results, err := o.measureSpeeds(o.rows)
	errs := []error{err, o.publish("speed", o.speedTable(speedRows, o.rows, results))}
	if o.update && coversHeadline(results) {
		drawn := slices.DeleteFunc(subjectsOf(o.rows), func(s subject) bool { return s.baseline || s.packaged || s.multipath || s.displaced })
		errs = append(errs, os.WriteFile(chartPath, []byte(chart(drawn, o.links, results)), 0o644))
	}
	return errors.Join(errs...)
}

func coversHeadline(results speeds) bool {
	for _, r := range speedRows {
		for _, link := range allLinks {
			if slices.Contains(headlineRows, r.name) && len(results[link][r.subject][oneStream]) == 0 {
				return false
			}
		}
	}
	return true
}

func (o options) measureOverlaySpeeds() error {
	if len(o.overlayRows) == 0 {
		return nil
	}
	results, err := o.measureSpeeds(o.overlayRows)
	return errors.Join(err, o.publish("overlay-speed", o.speedTable(overlaySpeedRows, o.overlayRows, results)))
}

// measureSpeeds measures rows side by side. The rounds of all runs follow each other in one sample.
func (o options) measureSpeeds(rows []row) (speeds, error) {
	subjects := subjectsOf(rows)
	results := speeds{}
	for _, link := range o.links {
		results[link] = map[subject]figures{}
		for _, s := range subjects {
			results[link][s] = figures{}
		}
	}
	var errs []error
	for run := range o.runs {
		progress("run %d/%d", run+1, o.runs)
		for _, link := range o.links {
			working := slices.DeleteFunc(slices.Clone(subjects), func(s subject) bool { return results[link][s] == nil })
			errs = append(errs, o.takeTurns(link, working, results[link]))
		}
	}
	return results, errors.Join(errs...)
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
		runners[i].Step(func() { rigs[i] = s.rig(runners[i], lab.New(runners[i], binary, s.topology(link))) })
	}
	for round := range o.rounds {
		order := slices.All(subjects)
		if round%2 == 1 {
			order = slices.Backward(subjects)
		}
		for _, m := range o.metrics {
			latest := slices.Repeat([]string{failed}, len(subjects))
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
			into[s] = nil
			errs = append(errs, fmt.Errorf("%s, on %v links: %w", titles[i], link, err))
		}
	}
	return errors.Join(errs...)
}

// speedTable gives each reference's own figures in a bold row, and under it the ratios to them.
// It has a line for all rows, but figures only for the chosen ones.
func (o options) speedTable(all, chosen []row, results speeds) [][]string {
	var lines [][]string
	addLine := func(title, rounds string, cell func(lab.LinkKind, column) string) {
		line := []string{title}
		for _, c := range speedColumns {
			for _, link := range allLinks {
				line = append(line, cell(link, c))
			}
		}
		lines = append(lines, append(line, rounds))
	}
	addFigures := func(title string, measured bool, cell func(lab.LinkKind, column) string) {
		if measured {
			addLine(title, fmt.Sprint(o.runs, " × ", o.rounds), cell)
		} else {
			addLine(title, unmeasured, func(lab.LinkKind, column) string { return unmeasured })
		}
	}
	addLine("", "Runs × rounds", func(link lab.LinkKind, c column) string { return c.title + ", " + link.String() })
	for i, r := range all {
		if i == 0 || r.reference != all[i-1].reference {
			_, title := o.program(r.reference.baseline, r.reference.String())
			used := slices.ContainsFunc(chosen, func(other row) bool { return other.reference == r.reference })
			addFigures("**"+title+"**", used, func(link lab.LinkKind, c column) string { return o.describeSpeed(results[link], r.reference, c) })
		}
		addFigures(r.subject.String(), slices.Contains(chosen, r), func(link lab.LinkKind, c column) string { return o.describeRatio(results[link], r, c) })
	}
	return lines
}

// failedIn reports whether a subject failed, in a run that was to fill this column.
func (o options) failedIn(results map[subject]figures, s subject, c column) bool {
	if c == cpuCost {
		c = oneStream // One metric fills both.
	}
	got, tried := results[s]
	return tried && got == nil && slices.ContainsFunc(o.metrics, func(m metric) bool { return m.column == c })
}

func (o options) describeSpeed(results map[subject]figures, s subject, c column) string {
	values := results[s][c]
	switch {
	case o.failedIn(results, s, c):
		return failed
	case len(values) == 0:
		return unmeasured
	}
	if text, differ := values.rangeOfRuns(o.runs); differ {
		return text + " " + c.unit
	}
	return threeDigits(values.median()) + " " + c.unit
}

func (o options) describeRatio(results map[subject]figures, r row, c column) string {
	ratios := results[r.subject][c].over(results[r.reference][c])
	switch {
	case o.failedIn(results, r.subject, c) || o.failedIn(results, r.reference, c):
		return failed
	case len(ratios) == 0:
		return unmeasured
	}
	if text, differ := ratios.rangeOfRuns(o.runs); differ {
		return text
	}
	return ratios.String()
}
