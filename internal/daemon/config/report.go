package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/daemon/printable"
)

const (
	maxFaults      = 100
	maxQuotedRunes = 100
)

// report collects the faults of one file.
type report struct {
	path   string
	faults []fault
	// stopped is set once reading on would be of no use.
	stopped bool
	last    fault
}

type fault struct {
	line    int
	table   *table // its name may come later in the file than the fault
	message string
}

func (r *report) add(line int, t *table, message string) {
	if len(r.faults) == maxFaults {
		r.stop(line, fmt.Sprintf("stopped after %d errors; mend those and check again", maxFaults))
	}
	if !r.stopped {
		r.faults = append(r.faults, fault{line, t, message})
	}
}

func (r *report) stop(line int, message string) {
	if !r.stopped {
		r.stopped = true
		r.last = fault{line: line, message: message}
	}
}

// err lists the faults in the order of the file.
func (r *report) err() error {
	slices.SortStableFunc(r.faults, func(a, b fault) int { return cmp.Compare(a.line, b.line) })
	faults := slices.Clone(r.faults)
	if r.stopped {
		faults = append(faults, r.last)
	}
	var errs []error
	for _, f := range faults {
		errs = append(errs, errors.New(printable.String(fmt.Sprintf("%s:%d: %s%s", r.path, f.line, f.table.label(), f.message))))
	}
	return errors.Join(errs...)
}

func shorten(s string) string {
	if short := fmt.Sprintf("%.*s", maxQuotedRunes, s); len(short) < len(s) {
		return short + "..."
	}
	return s
}

// nearest returns the candidate that word most likely stands for, or "".
func nearest(word string, candidates []string) string {
	if len(word) > maxKeyLength {
		return ""
	}
	best := ""
	bestDistance := max(1, len(word)/3) + 1
	for _, c := range candidates {
		if d := editDistance(word, c); d < bestDistance {
			best = c
			bestDistance = d
		}
	}
	if best != "" || len(word) < 3 {
		return best
	}
	for _, c := range candidates {
		if strings.Contains(c, word) || strings.Contains(word, c) {
			return c
		}
	}
	return ""
}

// editDistance counts insertions, deletions, replacements and swaps of neighbours.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case endsSwapped(a[:i], b[:j]):
				d[i][j] = 1 + min(d[i-2][j-2], d[i-1][j], d[i][j-1])
			default:
				d[i][j] = 1 + min(d[i-1][j-1], d[i-1][j], d[i][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}

// endsSwapped reports whether a ends in the last two bytes of b, in the other order.
func endsSwapped(a, b string) bool {
	if len(a) < 2 || len(b) < 2 {
		return false
	}
	return a[len(a)-1] == b[len(b)-2] && a[len(a)-2] == b[len(b)-1]
}
