package render

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/udptund/udptund/tunnel"
)

// Sample is a status, and when it was taken.
type Sample struct {
	tunnel.Status
	Time time.Time
}

// rate is one tunnel's traffic per second.
type rate struct {
	tunnel.TunnelStatus
	known                                       bool
	txBits, txPackets, rxBits, rxPackets, drops float64
}

// Rates is one frame of `status --watch`: each tunnel's traffic between two
// samples. If the screen is too short, the troubled and the busy come first.
func (s Screen) Rates(before, after Sample) string {
	p := &page{Screen: s}
	p.paragraph(strong, after.Time.Format(time.TimeOnly)+"  "+Summary(after.Status))
	p.gap()

	rates := ratesBetween(before, after)
	const otherLines = 6 // the summary, perhaps wrapped; a gap; the heading; the footer; the cursor
	if room := max(s.Height-otherLines, 1); s.Height > 0 && len(rates) > room {
		slices.SortStableFunc(rates, func(a, b rate) int {
			return cmp.Or(cmp.Compare(severity(b.TunnelStatus), severity(a.TunnelStatus)),
				cmp.Compare(b.txBits+b.rxBits, a.txBits+a.rxBits))
		})
		rates = rates[:room]
	}
	rows := [][]span{spans(strong, "NAME", "STATE", "SENDING", "TX", "", "RX", "", "DROPS", "RTT")}
	for _, r := range rates {
		rows = append(rows, r.row())
	}
	p.table(rows)

	switch hidden := len(after.Tunnels) - len(rates); {
	case hidden > 0:
		p.paragraph(plain, fmt.Sprintf("and %d more, no worse off than these", hidden))
	case len(rates) == 1:
		p.gap()
		p.explanation(rates[0].TunnelStatus)
	}
	return p.String()
}

func ratesBetween(before, after Sample) []rate {
	earlier := make(map[string]*tunnel.TunnelStatus, len(before.Tunnels))
	for i, t := range before.Tunnels {
		earlier[t.Name] = &before.Tunnels[i]
	}
	seconds := after.Time.Sub(before.Time).Seconds()
	perSecond := func(from, to uint64) float64 {
		if to < from { // A reload has replaced the tunnel.
			from = 0
		}
		return float64(to-from) / seconds
	}
	rates := make([]rate, len(after.Tunnels))
	for i, t := range after.Tunnels {
		rates[i].TunnelStatus = t
		if old := earlier[t.Name]; old != nil && seconds > 0 {
			r := &rates[i]
			r.known = true
			r.txBits = 8 * perSecond(old.Counters.TxBytes, t.Counters.TxBytes)
			r.rxBits = 8 * perSecond(old.Counters.RxBytes, t.Counters.RxBytes)
			r.txPackets = perSecond(old.Counters.TxPackets, t.Counters.TxPackets)
			r.rxPackets = perSecond(old.Counters.RxPackets, t.Counters.RxPackets)
			r.drops = perSecond(total(old.Drops), total(t.Drops))
		}
	}
	return rates
}

func (r rate) row() []span {
	traffic := spans(plain, "-", "", "-", "", "-")
	if r.known {
		traffic = spans(plain, scaled(r.txBits, "b/s"), scaled(r.txPackets, "pps"),
			scaled(r.rxBits, "b/s"), scaled(r.rxPackets, "pps"), scaled(r.drops, "pps"))
	}
	if r.drops > 0 {
		traffic[len(traffic)-1].tone = caution
	}
	return slices.Concat(
		[]span{{r.Name, plain}, {r.State, stateTone(r.Condition)}, {r.SendChecksum, reasonTone(r.Condition)}},
		traffic, spans(plain, roundTrip(r.RTTMillis)))
}
