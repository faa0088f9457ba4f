package render

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
)

// Sample is a status, and when it was taken.
type Sample struct {
	control.Status
	Time time.Time
}

// rate is one row's traffic per second.
type rate struct {
	known                                       bool
	txBits, txPackets, rxBits, rxPackets, drops float64
}

var rateColumns = []column{
	{"NAME", (*row).nameCell, 0},
	{"PEER", (*row).peerCell, 0},
	{"LOCAL", (*row).localCell, 1},
	{"STATE", (*row).stateCell, 0},
	{"LOSS TX/RX", (*row).lossCell, 0},
	{"RTT", (*row).roundTripCell, 0},
	{"SENDING", (*row).sendingCell, 4},
	{"BIT/S TX/RX", func(r *row) span { return r.rate.bothWays(r.rate.txBits, r.rate.rxBits) }, 0},
	{"PKT/S TX/RX", func(r *row) span { return r.rate.bothWays(r.rate.txPackets, r.rate.rxPackets) }, 3},
	{"DROP/S", (*row).dropRateCell, 2},
}

// Rates is one frame of `status --watch`: the traffic of each tunnel, overlay and peer between
// two samples. If the screen is too short, the troubled and the busy come first.
func (s Screen) Rates(before, after Sample) string {
	p := &page{Screen: s}
	p.paragraph(strong, after.Time.Format(time.TimeOnly)+"  "+Summary(after.Status))
	p.rates(ratesBetween(before, after), unlistedCount(after.Status))
	return p.String()
}

// ProblemRates is Rates for only what is in trouble.
func (s Screen) ProblemRates(before, after Sample) string {
	p := &page{Screen: s}
	p.paragraph(strong, after.Time.Format(time.TimeOnly)+"  "+problemCount(after.Status)+". "+Summary(after.Status))
	rows := slices.DeleteFunc(ratesBetween(before, after), func(r *row) bool { return !r.level.Troubled() })
	unlisted := 0
	for _, o := range after.Overlays {
		unlisted += after.PeersOf(o).Troubled() - trouble.CountPeers(o.Peers).Troubled()
	}
	p.rates(rows, unlisted)
	return p.String()
}

func unlistedCount(status control.Status) (n int) {
	for _, o := range status.Overlays {
		n += status.PeersOf(o).All - len(o.Peers)
	}
	return n
}

// rates writes the rows that fit under what the page has, and counts the others with those that are hidden already.
func (p *page) rates(rows []*row, hidden int) {
	const otherLines = 4 // a gap; the heading; the footer; the cursor
	room := max(p.Height-strings.Count(p.String(), "\n")-otherLines, 1)
	if p.Height > 0 && len(rows) > room {
		slices.SortStableFunc(rows, func(a, b *row) int {
			return cmp.Or(cmp.Compare(b.level, a.level), cmp.Compare(b.rate.txBits+b.rate.rxBits, a.rate.txBits+a.rate.rxBits))
		})
		hidden += len(rows) - room
		rows = rows[:room]
	}
	p.rowTable(rateColumns, rows)
	switch {
	case hidden > 0:
		p.paragraph(plain, fmt.Sprintf("and %d more, no worse off than these", hidden))
	case len(rows) == 1:
		p.gap()
		p.explanation(rows[0].TunnelStatus)
	}
}

// watchedRows has a row for each overlay's totals, above its peers.
func watchedRows(status control.Status) []*row {
	rows := tunnelRows(status.Tunnels)
	for _, o := range status.Overlays {
		totals := &row{level: trouble.OfOverlay(o), isOverlay: true}
		totals.Name = o.Name
		totals.Counters = asCounters(o.Counters)
		totals.Drops = o.Drops
		totals.Warnings = o.Warnings
		rows = append(rows, totals)
		rows = append(rows, peerRows(o)...)
	}
	return rows
}

// rowKey finds a row again in the next sample. A tunnel stays the same one when its addresses change.
type rowKey struct{ name, local, remote string }

func (r *row) key() rowKey {
	if r.isPeer {
		return rowKey{r.Name, r.Local, r.Remote}
	}
	return rowKey{name: r.Name}
}

func ratesBetween(before, after Sample) []*row {
	earlier := map[rowKey]*row{}
	for _, r := range watchedRows(before.Status) {
		earlier[r.key()] = r
	}
	seconds := after.Time.Sub(before.Time).Seconds()
	rows := watchedRows(after.Status)
	for _, r := range rows {
		if old := earlier[r.key()]; old != nil && seconds > 0 {
			r.rate = rateBetween(old, r, seconds)
		}
	}
	return rows
}

func rateBetween(old, now *row, seconds float64) rate {
	perSecond := func(from, to uint64) float64 {
		if to < from { // A reload has replaced the tunnel, or the peer was forgotten.
			from = 0
		}
		return float64(to-from) / seconds
	}
	return rate{
		known:     true,
		txBits:    8 * perSecond(old.Counters.TxBytes, now.Counters.TxBytes),
		rxBits:    8 * perSecond(old.Counters.RxBytes, now.Counters.RxBytes),
		txPackets: perSecond(old.Counters.TxPackets, now.Counters.TxPackets),
		rxPackets: perSecond(old.Counters.RxPackets, now.Counters.RxPackets),
		drops:     perSecond(total(old.Drops), total(now.Drops)),
	}
}

func (r rate) bothWays(tx, rx float64) span {
	if !r.known {
		return span{"-/-", plain}
	}
	return span{compact(tx) + "/" + compact(rx), plain}
}

func (r *row) dropRateCell() span {
	switch {
	case r.isPeer:
		return span{}
	case !r.rate.known:
		return span{"-", plain}
	case r.rate.drops > 0:
		return span{compact(r.rate.drops), caution}
	}
	return span{"0", plain}
}
