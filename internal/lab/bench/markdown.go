package main

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// The cells that hold no figure. One that failed must not keep the figure of an earlier run.
const (
	unmeasured = "–"
	failed     = "failed"
)

func unmeasuredLine(title string, heading []string) []string {
	line := slices.Repeat([]string{unmeasured}, len(heading))
	line[0] = title
	return line
}

// table lays out a Markdown table that also reads well on a terminal. The first row is the heading.
// The first column is aligned left and the rest right, and a row or column with no figure is left out.
func table(rows [][]string) string {
	measured := func(cell string) bool { return cell != unmeasured }
	body := slices.DeleteFunc(slices.Clone(rows[1:]), func(row []string) bool { return !slices.ContainsFunc(row[1:], measured) })
	rows = slices.Concat(rows[:1], body)
	lines := make([]string, len(rows))
	rule := ""
	for column := range rows[0] {
		if !slices.ContainsFunc(body, func(row []string) bool { return measured(row[column]) }) {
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

// parseTable is the reverse of table.
func parseTable(text string) (rows [][]string) {
	for line := range strings.Lines(text) {
		cells := strings.Split(line, "|")
		if len(cells) < 3 || strings.HasPrefix(line, "|-") {
			continue
		}
		cells = cells[1 : len(cells)-1]
		for i, cell := range cells {
			cells[i] = strings.TrimSpace(cell)
		}
		rows = append(rows, cells)
	}
	return rows
}
