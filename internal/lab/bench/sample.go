package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// sample is one figure's values, one from each round.
type sample []float64

func (s sample) quantile(q float64) float64 {
	sorted := slices.Sorted(slices.Values(s))
	whole, fraction := math.Modf(q * float64(len(s)-1))
	below := sorted[int(whole)]
	above := sorted[min(int(whole)+1, len(s)-1)]
	return below + fraction*(above-below)
}

func (s sample) median() float64 { return s.quantile(0.5) }

// spread is half the interquartile range, as a share of the median.
func (s sample) spread() float64 {
	if s.median() == 0 {
		return 0
	}
	return (s.quantile(0.75) - s.quantile(0.25)) / 2 / s.median()
}

// over divides round by round, so that a slow minute on the host cancels out.
func (s sample) over(reference sample) sample {
	ratios := make(sample, min(len(s), len(reference)))
	for round := range ratios {
		ratios[round] = s[round] / reference[round]
	}
	return ratios
}

func (s sample) String() string {
	switch len(s) {
	case 0:
		return unmeasured
	case 1:
		return threeDigits(s[0])
	}
	return fmt.Sprintf("%s±%.0f%%", threeDigits(s.median()), 100*s.spread())
}

// rangeOfRuns gives the lowest and the highest median of the runs that s was measured in,
// if they differ by more than a tenth.
func (s sample) rangeOfRuns(runs int) (text string, differ bool) {
	var medians sample
	for run := range slices.Chunk(s, max(len(s)/runs, 1)) {
		medians = append(medians, run.median())
	}
	lowest := slices.Min(medians)
	highest := slices.Max(medians)
	return threeDigits(lowest) + " to " + threeDigits(highest), highest > 1.1*lowest
}

func threeDigits(v float64) string {
	decimals := 2
	for limit := 10.0; v >= limit && decimals > 0; limit *= 10 {
		decimals--
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

// figures holds what was measured of one row of a table, by column.
type figures map[column]sample

func (f figures) add(c column, value float64) { f[c] = append(f[c], value) }

func headingOf(columns []column) []string {
	heading := []string{""}
	for _, c := range columns {
		heading = append(heading, c.title+", "+c.unit)
	}
	return heading
}

// line returns the cells of a row whose measurement ended with err.
func (f figures) line(title string, columns []column, err error) []string {
	line := []string{title}
	for _, c := range columns {
		if err != nil {
			line = append(line, failed)
		} else {
			line = append(line, f[c].String())
		}
	}
	return line
}
