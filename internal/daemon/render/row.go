package render

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

// row is a tunnel, one peer of an overlay, or an overlay's totals. The last two have
// the overlay's name, and those fields of a tunnel that apply.
type row struct {
	tunnel.TunnelStatus
	level             trouble.Level
	isPeer, isOverlay bool
	// sharesRemote says that another peer of the overlay differs only in its local address.
	sharesRemote bool
	// rate is set only by --watch.
	rate rate
}

func tunnelRows(tunnels []tunnel.TunnelStatus) []*row {
	var rows []*row
	for _, t := range tunnels {
		rows = append(rows, &row{TunnelStatus: t, level: trouble.OfTunnel(t)})
	}
	return rows
}

func peerRows(overlays ...tunnel.OverlayStatus) []*row {
	var rows []*row
	for _, o := range overlays {
		remotes := map[string]int{}
		for _, p := range o.Peers {
			remotes[p.Remote]++
		}
		for _, p := range o.Peers {
			rows = append(rows, &row{TunnelStatus: asTunnel(o.Name, p), level: trouble.OfPeer(p), isPeer: true, sharesRemote: remotes[p.Remote] > 1})
		}
	}
	return rows
}

func asTunnel(name string, p tunnel.OverlayPeerStatus) tunnel.TunnelStatus {
	return tunnel.TunnelStatus{
		Name: name, Local: p.Local, Remote: p.Remote, Peer: p.Peer,
		Condition: tunnel.Condition{State: p.State, SendChecksum: p.SendChecksum, Reason: p.Reason, Step: p.Step, PathMTU: p.PathMTU},
		Loss:      p.Loss, RTTMillis: p.RTTMillis, Counters: asCounters(p.Counters),
		Warnings: p.Warnings, Detail: p.Detail, Advice: p.Advice, Since: p.Since,
	}
}

func asCounters(c tunnel.OverlayCounters) tunnel.Counters {
	return tunnel.Counters{TxPackets: c.TxPackets, TxBytes: c.TxBytes, RxPackets: c.RxPackets, RxBytes: c.RxBytes}
}

// title names the row in a sentence.
func (r *row) title() string {
	switch {
	case r.sharesRemote:
		return r.Name + " " + r.Remote + " from " + r.Local
	case r.isPeer:
		return r.Name + " " + r.Remote
	}
	return r.Name
}

func worstFirst(rows []*row) []*row {
	return slices.SortedStableFunc(slices.Values(rows), func(a, b *row) int { return cmp.Compare(b.level, a.level) })
}

// The cells of a row. An empty one does not apply.

func (r *row) nameCell() span { return span{r.Name, plain} }

// maxAddress is the length of the longest IPv6 address. Only a host name or a zone makes a peer longer.
const maxAddress = 39

func (r *row) peerCell() span {
	if r.isOverlay {
		return span{"(all peers)", plain}
	}
	return span{shorten(cmp.Or(r.Remote, "-"), maxAddress), plain}
}

func (r *row) localCell() span {
	if !r.sharesRemote {
		return span{}
	}
	return span{r.Local, plain}
}

// stateCell marks trouble in words, because a pipe has no colour.
func (r *row) stateCell() span {
	switch {
	case r.level == trouble.Degraded:
		return span{"up (!)", caution}
	case r.isOverlay && r.level == trouble.Down:
		return span{"inactive", bad}
	case r.isOverlay:
		return span{"active", good}
	}
	return span{r.State, stateTone(r.Condition)}
}

func (r *row) lossCell() span {
	if r.isOverlay {
		return span{}
	}
	return span{shortShare(r.Loss.Tx) + "/" + shortShare(r.Loss.Rx), lossTone(r.Loss)}
}

func (r *row) roundTripCell() span {
	if r.isOverlay {
		return span{}
	}
	return span{roundTrip(r.RTTMillis), plain}
}

func (r *row) sendingCell() span { return span{r.SendChecksum, reasonTone(r.Condition)} }

func (r *row) reasonCell() span {
	if r.isPeer && r.Peer == tunnel.PeerStandard {
		return span{"standard peer", plain}
	}
	return span{r.Reason, reasonTone(r.Condition)}
}

func (r *row) datapathCell() span { return span{string(mainDatapath(r.TunnelStatus)), plain} }

func (r *row) mtuCell() span {
	if r.isPeer {
		return span{}
	}
	return span{strconv.Itoa(r.MTU), plain}
}

func (r *row) dropsCell() span {
	switch drops := total(r.Drops); {
	case r.isPeer:
		return span{}
	case drops > 0:
		return span{strconv.FormatUint(drops, 10), caution}
	}
	return span{"0", plain}
}

func (r *row) changedCell(now time.Time) span { return span{age(r.Since, now), plain} }

func (r *row) aboutCell() span { return span{r.Description, plain} }

// cause is the same for rows that one explanation serves.
// Advice and warnings quote names and VNIs, and a peer's detail its address, so their wording would set each row apart.
func (r *row) cause() string {
	parts := []string{r.State, r.Detail}
	if r.isPeer {
		parts = []string{r.State, r.Name, r.Reason, r.Step}
	}
	if trouble.LosesData(r.Loss) {
		parts = append(parts, "loss")
	}
	for _, w := range r.Warnings {
		parts = append(parts, w.Kind)
	}
	return strings.Join(parts, "\n")
}
