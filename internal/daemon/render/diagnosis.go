package render

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/udptund/udptund/tunnel"
)

var unmeasured = span{"-", plain}

// findings are the rows of a diagnosis.
var findings = []struct {
	title string
	of    func(tunnel.Direction) span
}{
	{"datagrams lost", func(d tunnel.Direction) span { return lostPercent(d.LossPercent) }},
	{"round trips lost", roundTripLoss},
	{"checksummed datagrams pass", func(d tunnel.Direction) span { return share(&d.ChecksummedPassed, d.Labels) }},
	{"zero-checksum datagrams pass", func(d tunnel.Direction) span { return share(d.ZeroPassed, d.Labels) }},
	{"unlabelled datagrams pass", func(d tunnel.Direction) span { return answer(d.UnlabelledPassed, true) }},
	{"zero checksum rewritten", func(d tunnel.Direction) span { return answer(d.ZeroRewritten, false) }},
	{"zero-checksum payload damaged", func(d tunnel.Direction) span { return answer(d.ZeroDamaged, false) }},
	{"flow label preserved", func(d tunnel.Direction) span { return answer(d.LabelPreserved, true) }},
	{"DSCP preserved", func(d tunnel.Direction) span { return answer(d.DSCPPreserved, true) }},
	{"ECN preserved", func(d tunnel.Direction) span { return answer(d.ECNPreserved, true) }},
	{"path MTU", func(d tunnel.Direction) span { return size(d.PathMTU) }},
	{"ICMPv6 reports arrive", func(d tunnel.Direction) span { return answer(d.ICMPArrives, true) }},
}

// Diagnosis sets the two directions side by side, and ends with the conclusion.
func (s Screen) Diagnosis(d tunnel.Diagnosis) string {
	p := &page{Screen: s}
	p.line(span{d.Name + ": ", strong}, span{d.Local + " -> " + d.Remote, plain})
	p.gap()

	rows := [][]span{spans(strong, "", "OUTBOUND", "INBOUND")}
	for _, f := range findings {
		row := []span{{"  " + f.title, plain}, f.of(d.Outbound), unmeasured}
		if d.Inbound != nil {
			row[2] = f.of(*d.Inbound)
		}
		if row[1] != unmeasured || row[2] != unmeasured {
			rows = append(rows, row)
		}
	}
	p.table(rows)
	if slices.ContainsFunc(rows, func(row []span) bool { return slices.Contains(row, unmeasured) }) {
		p.line(span{"  (- could not be measured)", plain})
	}

	p.hops("Outbound", d.Outbound)
	if d.Inbound != nil {
		p.hops("Inbound", *d.Inbound)
	}
	p.gap()
	p.paragraph(strong, d.Summary)
	return p.String()
}

func (p *page) hops(direction string, d tunnel.Direction) {
	if len(d.Hops) == 0 {
		return
	}
	var rows [][]span
	for i, hop := range d.Hops {
		router := hop.Router.String()
		seen := span{"did not see zero checksums", caution}
		switch {
		case !hop.Router.IsValid():
			router = "*"
			seen = span{"no answer", plain}
		case hop.Router == d.LastRouter:
			seen = span{"the last to see zero checksums", bad}
		case hop.SawZero:
			seen = span{"saw zero checksums", good}
		}
		rows = append(rows, []span{{fmt.Sprintf("%4d", i+1), plain}, {router, plain}, seen})
	}
	p.gap()
	p.line(span{direction + " routers, on a label that loses zero checksums:", plain})
	p.table(rows)
}

// roundTripLoss stands in for the loss of a direction, where that is unknown.
func roundTripLoss(d tunnel.Direction) span {
	if d.LossPercent != nil {
		return unmeasured
	}
	return lostPercent(d.RoundTripLossPercent)
}

func lostPercent(percent *float64) span {
	switch {
	case percent == nil:
		return unmeasured
	case *percent == 0:
		return span{"0%", good}
	case *percent < 1:
		return span{"under 1%", caution}
	}
	return span{fmt.Sprintf("%.0f%%", *percent), bad}
}

func share(passed *int, labels int) span {
	if passed == nil || labels == 0 {
		return unmeasured
	}
	text := fmt.Sprintf("%d of %s", *passed, count(labels, "label"))
	switch *passed {
	case labels:
		return span{text, good}
	case 0:
		return span{text, bad}
	}
	return span{text, caution}
}

func answer(got *bool, wanted bool) span {
	if got == nil {
		return unmeasured
	}
	s := span{"no", caution}
	if *got {
		s.text = "yes"
	}
	if *got == wanted {
		s.tone = good
	}
	return s
}

func size(bytes int) span {
	if bytes == 0 {
		return unmeasured
	}
	return span{strconv.Itoa(bytes), plain}
}
