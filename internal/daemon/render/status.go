package render

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/tunnel"
)

// maxInFull is the most tunnels, or peers of a named overlay, that get a block each. More get a table.
const maxInFull = 4

// Status describes every tunnel and overlay, and any port that has dropped something.
func (s Screen) Status(status control.Status, now time.Time) string {
	p := &page{Screen: s}
	if len(status.Tunnels)+len(status.Overlays) == 0 {
		p.paragraph(plain, "No tunnels are configured. Add a [[tunnel]] or an [[overlay]] to the file, then run `udptund reload`.")
		return p.String()
	}
	var rows []*row
	if len(status.Tunnels) > maxInFull {
		rows = tunnelRows(status.Tunnels)
	} else {
		for _, t := range status.Tunnels {
			p.tunnel(t, now)
		}
	}
	for _, o := range status.Overlays {
		p.overlay(o, status.PeersOf(o))
	}
	rows = append(rows, peerRows(status.Overlays...)...)

	// The end is what stays on the screen, so what needs attention goes there.
	p.overview(rows, now)
	p.unlistedPeers(status)
	p.ports(status.Ports)
	p.troubles(rows)
	if len(rows) > 0 {
		p.gap()
		p.paragraph(strong, Summary(status)+". "+howToSeeOne(rows))
	}
	return p.String()
}

func howToSeeOne(rows []*row) string {
	switch {
	case rows[0].isPeer:
		return "`udptund status NAME ADDRESS` shows one in full."
	case rows[len(rows)-1].isPeer:
		return "`udptund status NAME [ADDRESS]` shows one in full."
	}
	return "`udptund status NAME` shows one in full."
}

// Peers describes each peer in full, and nothing else.
func (s Screen) Peers(status control.Status, now time.Time) string {
	p := &page{Screen: s}
	for _, o := range status.Overlays {
		for _, peer := range o.Peers {
			p.peer(o.Name, peer, now)
		}
	}
	return p.String()
}

// Details describes each tunnel in full with its recent changes, and each overlay with its peers.
func (s Screen) Details(status control.Status, now time.Time) string {
	p := &page{Screen: s}
	for _, t := range status.Tunnels {
		p.tunnel(t, now)
		p.history(t.History, now.Location())
	}
	for _, o := range status.Overlays {
		p.overlay(o, status.PeersOf(o))
		p.peers(o, now)
	}
	p.unlistedPeers(status)
	p.ports(status.Ports)
	return p.String()
}

func (p *page) tunnel(t tunnel.TunnelStatus, now time.Time) {
	p.gap()
	p.line(span{t.Name + ": ", strong}, span{t.State, stateTone(t.Condition)})
	p.field("about", plain, t.Description)
	p.field("path", plain, fmt.Sprintf("%s -> %s port %d, %s %s, VNI %d, %s peer",
		cmp.Or(t.Local, "(no address yet)"), cmp.Or(t.Remote, "(not heard from)"), t.Port, t.Encap, t.Mode, t.VNI, t.Peer))
	p.paths(t, now)
	c := t.Counters
	p.field("sending", reasonTone(t.Condition), sending(t)+"; "+traffic(c.TxPackets, c.TxBytes, c.TxFragmented, "fragmented"))
	p.field("receiving", plain, receiving(t.ReceiveChecksum)+"; "+traffic(c.RxPackets, c.RxBytes, c.RxUnprotected, "unprotected"))
	if t.State == "up" {
		p.field("loss", lossTone(t.Loss), losses(t))
	}
	p.explanation(t)
	p.changed(t.Since, now)
	p.field("datapath", plain, t.DatapathDetail)
	if t.PathMTU > 0 {
		p.field("MTU", plain, fmt.Sprintf("%d on the device, %d on the path", t.MTU, t.PathMTU))
	}
	if t.RTTMillis > 0 {
		p.field("round trip", plain, roundTrip(t.RTTMillis))
	}
	p.field("key", plain, keys(t.KeyFingerprints))
	p.field("drops", caution, causes(t.Drops))
	p.field("send error", caution, t.SendError)
	p.field("ICMPv6", plain, reports(t.ICMP))
}

func (p *page) paths(t tunnel.TunnelStatus, now time.Time) {
	for i := 0; i < len(t.Paths) && len(t.Paths) > 1; i++ {
		path := t.Paths[i]
		tone := plain
		text := fmt.Sprintf("%s -> %s: %s", cmp.Or(path.Local, "(no address yet)"), path.Remote, path.State)
		if path.InUse {
			text += ", in use"
		}
		if path.State == "up" {
			text += fmt.Sprintf("; %s checksums, round trip %s, jitter %s", path.SendChecksum, roundTrip(path.RTTMillis), roundTrip(path.JitterMillis))
		}
		if path.Detail != "" {
			text += "; " + path.Detail
			tone = caution
		}
		p.field(fmt.Sprint("path ", i+1), tone, text)
	}
	if m := t.PeerMoved; m != nil {
		p.field("moved", plain, fmt.Sprintf("%s ago, from %s to %s", age(m.Time, now), m.From, m.To))
	}
}

func (p *page) explanation(t tunnel.TunnelStatus) {
	p.field("why", plain, t.Detail)
	p.field("step down", caution, t.StepDetail)
	p.field("what to do", strong, t.Advice)
	p.warnings(t.Warnings)
}

func (p *page) changed(since, now time.Time) {
	p.field("changed", plain, fmt.Sprintf("%s ago, at %s", age(since, now), since.In(now.Location()).Format(time.DateTime+" MST")))
}

func (p *page) warnings(warnings []tunnel.Warning) {
	for _, w := range warnings {
		p.field("warning", caution, w.Kind+": "+w.Detail)
	}
}

func (p *page) history(changes []tunnel.Change, zone *time.Location) {
	p.gap()
	p.line(span{"Recent changes:", strong})
	for _, c := range changes {
		p.line(span{c.Time.In(zone).Format("  2006-01-02 15:04:05.0  "), plain},
			span{c.State, stateTone(c.Condition)},
			span{fmt.Sprintf(", %s (%s), %s path, MTU %d", c.SendChecksum, c.Reason, c.Datapath, c.MTU), reasonTone(c.Condition)})
		p.field("", plain, c.Cause)
	}
}

func (p *page) ports(ports []tunnel.PortStatus) {
	for _, port := range ports {
		drops := causes(port.Drops)
		icmp := reports(port.ICMP)
		if drops == "" && icmp == "" {
			continue
		}
		p.gap()
		p.line(span{fmt.Sprintf("port %d on %s", port.Port, port.Local), strong})
		p.field("drops", caution, drops)
		p.field("ICMPv6", plain, icmp)
	}
}

func traffic(packets, bytes, special uint64, specialKind string) string {
	text := count(packets, "packet") + ", " + scaled(float64(bytes), "B")
	if special > 0 {
		text += fmt.Sprintf(", %d %s", special, specialKind)
	}
	return text
}

func sending(t tunnel.TunnelStatus) string {
	if t.State != "up" {
		return "no data (" + t.Reason + ")"
	}
	return fmt.Sprintf("%s checksums (%s) on the %s path", t.SendChecksum, t.Reason, mainDatapath(t))
}

// mainDatapath is the one that sends most of the data.
func mainDatapath(t tunnel.TunnelStatus) tunnel.Datapath {
	if t.SocketShare > 0 {
		return tunnel.DatapathSocket
	}
	return t.Datapath
}

func keys(fingerprints []string) string {
	if len(fingerprints) <= 1 {
		return strings.Join(fingerprints, "")
	}
	return fingerprints[0] + " signs; also accepted: " + strings.Join(fingerprints[1:], ", ")
}

func receiving(checksum string) string {
	if checksum == "unknown" {
		return "checksums not known"
	}
	return checksum + " checksums"
}

func losses(t tunnel.TunnelStatus) string {
	switch {
	case t.Loss.Tx != nil || t.Loss.Rx != nil:
		return lossShare(t.Loss.Tx) + " sending, " + lossShare(t.Loss.Rx) + " receiving"
	case slices.ContainsFunc(t.Warnings, func(w tunnel.Warning) bool { return w.Kind == health.CountsUnanswered.String() }):
		return "unknown, because the peer's counts do not come back"
	}
	return "unknown, because the peer does not count data, or has yet to report"
}

func lossShare(share *float64) string {
	if share == nil {
		return "unknown"
	}
	return fmt.Sprintf("%.1f%%", 100**share)
}

func reports(icmp tunnel.ICMPStatus) string {
	if icmp.Accepted+icmp.Rejected == 0 {
		return ""
	}
	text := fmt.Sprintf("%s accepted, %d rejected", count(icmp.Accepted, "report"), icmp.Rejected)
	if by := causes(icmp.RejectedBy); by != "" {
		text += " (" + by + ")"
	}
	if icmp.Last != "" {
		text += "; latest: " + icmp.Last
	}
	return text
}

func stateTone(c tunnel.Condition) tone {
	switch c.State {
	case "up":
		return good
	case "down":
		return bad
	}
	return caution
}

func reasonTone(c tunnel.Condition) tone {
	if trouble.HasFallenBack(c.Reason, c.Step) {
		return caution
	}
	return plain
}

func lossTone(loss tunnel.Loss) tone {
	if trouble.LosesData(loss) {
		return caution
	}
	return plain
}
