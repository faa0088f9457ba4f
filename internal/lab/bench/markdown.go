package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode/utf8"
)

// table lays out a Markdown table that also reads well on a terminal. The first row is the heading.
// The first column is aligned left and the rest right, and a column with no figure is left out.
func table(rows [][]string) string {
	lines := make([]string, len(rows))
	rule := ""
	for column := range rows[0] {
		if !slices.ContainsFunc(rows[1:], func(row []string) bool { return row[column] != sample{}.String() }) {
			continue
		}
		width := 0
		for _, row := range rows {
			width = max(width, utf8.RuneCountInString(row[column]))
		}
		format := "| %*s "
		edge := ":"
		if column == 0 {
			format = "| %-*s "
			edge = "-"
		}
		rule += "|" + strings.Repeat("-", width+1) + edge
		for i, row := range rows {
			lines[i] += fmt.Sprintf(format, width, row[column])
		}
	}
	return strings.Join(slices.Insert(lines, 1, rule), "|\n") + "|\n"
}

// rewriteSection replaces what stands between a file's <!-- name --> and <!-- /name --> lines.
func rewriteSection(path, name, text string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	opening := "<!-- " + name + " -->"
	closing := "<!-- /" + name + " -->"
	before, rest, _ := strings.Cut(string(page), opening)
	_, after, found := strings.Cut(rest, closing)
	if !found {
		return fmt.Errorf("%s has no place for the results; add the lines %s and %s", path, opening, closing)
	}
	return os.WriteFile(path, []byte(before+opening+"\n"+text+closing+after), 0o644)
}
