package render

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/udptund/udptund/tunnel"
)

// maxTroubles keeps the explanations under a table to about one screen.
const maxTroubles = 5

// notableLoss is the share of lost data above which the packaged alert fires.
const notableLoss = 0.02

// Summary counts the tunnels by state: "3 tunnels: 2 up (1 sending zero checksums), 1 down".
func Summary(status tunnel.Status) string {
	states := map[string]int{}
	zero := 0
	warned := 0
	for _, t := range status.Tunnels {
		states[t.State]++
		if t.State == "up" && t.SendChecksum == "zero" {
			zero++
		}
		if len(t.Warnings) > 0 {
			warned++
		}
	}
	text := fmt.Sprintf("%s: %d up (%d sending zero checksums)", count(len(status.Tunnels), "tunnel"), states["up"], zero)
	for _, state := range []string{"down", "waiting"} {
		if states[state] > 0 {
			text += fmt.Sprintf(", %d %s", states[state], state)
		}
	}
	if warned > 0 {
		text += fmt.Sprintf(", %d with warnings", warned)
	}
	return text
}

func (p *page) overview(tunnels []tunnel.TunnelStatus, now time.Time) {
	rows := [][]span{spans(strong, "NAME", "STATE", "SENDING", "RECEIVING", "REASON", "DATAPATH", "MTU", "LOSS", "DROPS", "CHANGED")}
	for _, t := range tunnels {
		rows = append(rows, []span{
			{t.Name, plain},
			{t.State, stateTone(t.Condition)},
			{t.SendChecksum, plain},
			{t.ReceiveChecksum, plain},
			{t.Reason, reasonTone(t.Condition)},
			{string(mainDatapath(t)), plain},
			{strconv.Itoa(t.MTU), plain},
			lossCell(t),
			dropCell(total(t.Drops)),
			{age(t.Since, now), plain},
		})
	}
	p.table(rows)
}

// mainDatapath is the one that sends most of the data.
func mainDatapath(t tunnel.TunnelStatus) tunnel.Datapath {
	if t.SocketShare > 0 {
		return tunnel.DatapathSocket
	}
	return t.Datapath
}

// worstLoss is that of the worse direction, or nil if neither is known.
func worstLoss(t tunnel.TunnelStatus) *float64 {
	if t.Loss.Tx == nil || t.Loss.Rx != nil && *t.Loss.Rx > *t.Loss.Tx {
		return t.Loss.Rx
	}
	return t.Loss.Tx
}

func losesData(t tunnel.TunnelStatus) bool {
	share := worstLoss(t)
	return share != nil && *share > notableLoss
}

func lossCell(t tunnel.TunnelStatus) span {
	switch share := worstLoss(t); {
	case share == nil:
		return span{"-", plain}
	case losesData(t):
		return span{lossShare(share), caution}
	default:
		return span{lossShare(share), plain}
	}
}

func dropCell(drops uint64) span {
	if drops == 0 {
		return span{"0", plain}
	}
	return span{strconv.FormatUint(drops, 10), caution}
}

// troubles explains the tunnels that need attention, once for all that have the same cause.
func (p *page) troubles(tunnels []tunnel.TunnelStatus) {
	var causes []string
	alike := map[string][]tunnel.TunnelStatus{}
	for _, t := range worstFirst(tunnels) {
		if severity(t) == healthy {
			break
		}
		// Advice and warnings quote names and VNIs, so their wording would set each tunnel apart.
		cause := t.State + t.Detail
		if losesData(t) {
			cause += "loss"
		}
		for _, w := range t.Warnings {
			cause += w.Kind
		}
		if alike[cause] == nil {
			causes = append(causes, cause)
		}
		alike[cause] = append(alike[cause], t)
	}
	var unexplained []string
	for i, cause := range causes {
		var names []string
		for _, t := range alike[cause] {
			names = append(names, t.Name)
		}
		if i >= maxTroubles {
			unexplained = append(unexplained, names...)
			continue
		}
		first := alike[cause][0]
		example := ""
		if len(names) > 1 {
			example = ". Taking " + first.Name + ":"
		}
		p.gap()
		p.line(span{someOf(names) + ": ", strong}, span{first.State, stateTone(first.Condition)}, span{example, plain})
		if losesData(first) {
			p.field("loss", caution, losses(first))
		}
		p.explanation(first)
	}
	if len(unexplained) > 0 {
		p.gap()
		p.paragraph(caution, "Also worth a look: "+someOf(unexplained)+".")
	}
}

const (
	healthy = iota
	degraded
	waiting
	down
)

func severity(t tunnel.TunnelStatus) int {
	switch {
	case t.State == "down":
		return down
	case t.State != "up":
		return waiting
	case fellBack(t.Condition) || len(t.Warnings) > 0 || losesData(t):
		return degraded
	}
	return healthy
}

func worstFirst(tunnels []tunnel.TunnelStatus) []tunnel.TunnelStatus {
	return slices.SortedStableFunc(slices.Values(tunnels), func(a, b tunnel.TunnelStatus) int {
		return cmp.Compare(severity(b), severity(a))
	})
}
