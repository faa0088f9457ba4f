package render

import (
	"time"

	"github.com/udptund/udptund/internal/daemon/trouble"
)

// maxTroubles keeps the explanations under a table to about one screen.
const maxTroubles = 5

func (p *page) overview(rows []*row, now time.Time) {
	p.rowTable([]column{
		{"NAME", (*row).nameCell, 0},
		{"PEER", (*row).peerCell, 0},
		{"LOCAL", (*row).localCell, 2},
		{"STATE", (*row).stateCell, 0},
		{"LOSS TX/RX", (*row).lossCell, 0},
		{"RTT", (*row).roundTripCell, 0},
		{"SENDING", (*row).sendingCell, 1},
		{"REASON", (*row).reasonCell, 3},
		{"DATAPATH", (*row).datapathCell, 5},
		{"MTU", (*row).mtuCell, 7},
		{"DROPS", (*row).dropsCell, 4},
		{"CHANGED", func(r *row) span { return r.changedCell(now) }, 6},
		{"ABOUT", (*row).aboutCell, 8},
	}, rows)
}

// troubles explains the rows that are not healthy, once for all that have the same cause.
func (p *page) troubles(rows []*row) {
	var causes []string
	alike := map[string][]*row{}
	for _, r := range worstFirst(rows) {
		if r.level == trouble.Healthy {
			break
		}
		cause := r.cause()
		if alike[cause] == nil {
			causes = append(causes, cause)
		}
		alike[cause] = append(alike[cause], r)
	}
	var unexplained []*row
	for i, cause := range causes {
		if i < maxTroubles {
			p.explainAlike(alike[cause])
		} else {
			unexplained = append(unexplained, alike[cause]...)
		}
	}
	if len(unexplained) > 0 {
		p.gap()
		p.paragraph(caution, "Also worth a look: "+someOf(titles(unexplained))+".")
	}
}

func (p *page) explainAlike(rows []*row) {
	first := rows[0]
	state := span{first.State, stateTone(first.Condition)}
	p.gap()
	switch {
	case len(rows) == 1:
		p.line(span{first.title() + ": ", strong}, state)
	case first.isPeer: // Their addresses are in the table, and too long to repeat.
		p.line(span{count(len(rows), "peer") + " of " + first.Name + ": ", strong}, state, span{". Taking " + first.Remote + ":", plain})
	default:
		p.line(span{someOf(titles(rows)) + ": ", strong}, state, span{". Taking " + first.Name + ":", plain})
	}
	p.field("about", plain, first.Description)
	if trouble.LosesData(first.Loss) {
		p.field("loss", caution, losses(first.TunnelStatus))
	}
	p.explanation(first.TunnelStatus)
}

func titles(rows []*row) []string {
	list := make([]string, len(rows))
	for i, r := range rows {
		list[i] = r.title()
	}
	return list
}
