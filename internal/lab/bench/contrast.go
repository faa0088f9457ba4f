package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/udptund/udptund/internal/lab"
)

// contrast is a row that is measured once with the program, and once with the baseline.
type contrast struct {
	name, title string
	measure     func(t lab.T, binary string) string
}

func (o options) measureContrasts(section string, rows, chosen []contrast) error {
	if len(chosen) == 0 {
		return nil
	}
	lines := [][]string{{"", "udptund", o.baselineName}}
	var errs []error
	for _, row := range rows {
		if !slices.ContainsFunc(chosen, func(other contrast) bool { return other.name == row.name }) {
			lines = append(lines, unmeasuredLine(row.title, lines[0]))
			continue
		}
		progress("%s", row.title)
		line := []string{row.title}
		for _, binary := range []string{o.binary, o.baseline} {
			figure := failed
			if err := lab.Run(os.Stderr, func(t lab.T) { figure = row.measure(t, binary) }); err != nil && binary == o.binary {
				errs = append(errs, fmt.Errorf("%s: %w", row.title, err))
			}
			line = append(line, figure)
		}
		lines = append(lines, line)
	}
	return errors.Join(append(errs, o.publish(section, lines))...)
}
