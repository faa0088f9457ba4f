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

// origin is the main file, or an included one.
type origin struct {
	// order is 0 for the main file.
	order int
	path  string
	// folder is absolute, or relative to the main file's. It is empty for the main file.
	folder string
}

// place is a line of a file.
type place struct {
	file *origin
	line int
}

func (p place) String() string { return fmt.Sprintf("%s:%d", p.file.path, p.line) }

// report collects the faults of all files.
type report struct {
	faults []fault
	// stopped is set once reading on would be of no use.
	stopped bool
	last    fault
}

type fault struct {
	at      place
	table   *table // its name may come later in the file than the fault
	message string
}

func (f fault) String() string {
	return printable.String(fmt.Sprintf("%v: %s%s", f.at, f.table.label(), f.message))
}

func (r *report) add(at place, t *table, message string) {
	if len(r.faults) == maxFaults {
		r.stop(at, fmt.Sprintf("stopped after %d errors; mend those and check again", maxFaults))
	}
	if !r.stopped {
		r.faults = append(r.faults, fault{at, t, message})
	}
}

func (r *report) stop(at place, message string) {
	if !r.stopped {
		r.stopped = true
		r.last = fault{at: at, message: message}
	}
}

// err lists the faults in the order of the files and their lines.
func (r *report) err() error {
	slices.SortStableFunc(r.faults, func(a, b fault) int {
		return cmp.Or(cmp.Compare(a.at.file.order, b.at.file.order), cmp.Compare(a.at.line, b.at.line))
	})
	faults := slices.Clone(r.faults)
	if r.stopped {
		faults = append(faults, r.last)
	}
	var errs []error
	for _, f := range faults {
		errs = append(errs, errors.New(f.String()))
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
