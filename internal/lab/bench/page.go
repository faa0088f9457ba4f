package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

const (
	pagePath  = "docs/performance.md"
	chartPath = "docs/performance.svg"
)

// publish prints a table as soon as it is known. It must have every row and column that its section
// can have. With -update it goes into the page, where what was not measured keeps its figure.
func (o options) publish(section string, lines [][]string) error {
	fmt.Println(table(lines))
	if !o.update {
		return nil
	}
	return rewriteSection(pagePath, section, func(old string) string { return table(fillFrom(parseTable(old), lines)) })
}

// publishMachine keeps the figures of two machines from standing on one page.
func (o options) publishMachine() error {
	machine := describeMachine()
	fmt.Println(machine)
	if !o.update {
		return nil
	}
	page, err := os.ReadFile(pagePath)
	if err != nil {
		return err
	}
	if !o.everything && !strings.Contains(string(page), machine) {
		return fmt.Errorf("%s has the figures of another machine; measure everything, or leave out -update", pagePath)
	}
	return rewriteSection(pagePath, "machine", func(string) string { return machine })
}

// cellName finds a figure in a table. Rows under different bold rows may have the same title.
type cellName struct{ boldRow, row, column string }

// eachCell visits the cells that are in neither the heading nor the first column.
func eachCell(lines [][]string, visit func(cellName, *string)) {
	boldRow := ""
	for row := 1; row < len(lines); row++ {
		line := lines[row]
		if strings.HasPrefix(line[0], "**") {
			boldRow = line[0]
		}
		for column := 1; column < min(len(line), len(lines[0])); column++ {
			visit(cellName{boldRow, line[0], lines[0][column]}, &line[column])
		}
	}
}

// fillFrom gives the cells of lines that were not measured the figures that they have in old.
func fillFrom(old, lines [][]string) [][]string {
	known := map[cellName]string{}
	eachCell(old, func(name cellName, cell *string) { known[name] = *cell })
	filled := make([][]string, len(lines))
	for i, line := range lines {
		filled[i] = slices.Clone(line)
	}
	eachCell(filled, func(name cellName, cell *string) {
		if figure, ok := known[name]; ok && *cell == unmeasured {
			*cell = figure
		}
	})
	return filled
}

// rewriteSection edits what stands between a file's <!-- name --> and <!-- /name --> lines.
func rewriteSection(path, name string, edit func(old string) string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	opening := "<!-- " + name + " -->"
	closing := "<!-- /" + name + " -->"
	before, rest, _ := strings.Cut(string(page), opening)
	old, after, found := strings.Cut(rest, closing)
	if !found {
		return fmt.Errorf("%s has no place for the results; add the lines %s and %s", path, opening, closing)
	}
	return os.WriteFile(path, []byte(before+opening+"\n"+edit(old)+closing+after), 0o644)
}
