package render

import (
	"cmp"
	"slices"
)

// pipeWidth is what a table must fit when there is no terminal to measure.
const pipeWidth = 100

// column is one column of a table of rows.
type column struct {
	heading string
	cell    func(*row) span
	// rank is 0 for a column that is always shown. The others are added while there is room, the lowest rank first.
	rank int
}

// rowTable writes the columns that have something to say and that fit, in the order given.
func (p *page) rowTable(columns []column, rows []*row) {
	if len(rows) == 0 {
		return
	}
	columns = fitting(columns, rows, cmp.Or(p.Width, pipeWidth))
	cells := make([][]span, 1+len(rows))
	for _, c := range columns {
		cells[0] = append(cells[0], span{c.heading, strong})
		for i, r := range rows {
			cells[1+i] = append(cells[1+i], c.cell(r))
		}
	}
	p.gap()
	p.table(cells)
}

func fitting(columns []column, rows []*row, limit int) []column {
	byRank := slices.SortedStableFunc(slices.Values(columns), func(a, b column) int { return cmp.Compare(a.rank, b.rank) })
	chosen := map[string]bool{}
	room := limit + columnGap // The last column needs no gap.
	for _, c := range byRank {
		widest := widestCell(c, rows)
		need := max(widest, width(c.heading)) + columnGap
		if c.rank == 0 || widest > 0 && need <= room {
			chosen[c.heading] = true
			room -= need
		}
	}
	return slices.DeleteFunc(slices.Clone(columns), func(c column) bool { return !chosen[c.heading] })
}

func widestCell(c column, rows []*row) (widest int) {
	for _, r := range rows {
		widest = max(widest, width(c.cell(r).text))
	}
	return widest
}
