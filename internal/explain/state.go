// Package explain puts a tunnel's condition into words, for status and the log.
// It decides nothing, and any of its sentences may change from one release to the next.
package explain

import (
	"fmt"
	"time"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/keepalive"
)

// Tunnel is what the sentences about a tunnel's state may quote.
type Tunnel struct {
	Name string
	Port uint16
	// Path is nil while the tunnel waits for one.
	Path   *path.Path
	Reason keepalive.Reason
	// Cause is the evidence for Reason, or what the tunnel waits for.
	Cause string
	// Since is when the state or Reason last changed.
	Since time.Time
	// These four are the tunnel's settings.
	Interval               time.Duration
	Keyed, Roaming, CRCAll bool
	// PortNotListed and SocketChosen say which setting keeps it off the kernel path, if one does.
	PortNotListed, SocketChosen bool
	// Looping says that the route to the peer leads into the tunnel.
	Looping bool
	// Diversion is that of the path in use.
	Diversion underlay.Diversion
}

// Waiting says what the tunnel waits for, and what to do about it.
func (t Tunnel) Waiting() (detail, advice string) {
	return "Waiting: " + t.Cause + ".", "The tunnel starts by itself once that is mended."
}

// Up says why the tunnel sends the checksums that it does, and what to do about it.
func (t Tunnel) Up() (detail, advice string) {
	p := t.Path
	port := t.Port
	switch t.Reason {
	case keepalive.Validated:
		return "The path carries zero checksums: " + t.Cause + ".", ""
	case path.ReasonForced:
		return "Zero checksums are sent without proof, as force_zero_checksum demands.",
			"If the path drops them, nothing will notice. Set probe_address instead, if a host behind the peer answers ping."
	case keepalive.PortNotEnabled:
		if t.PortNotListed && !t.CRCAll {
			advice = `For the faster kernel path, set datapath = "kernel", or on a managed network list the port under [zero_checksum] at both ends.`
		}
		return fmt.Sprintf("Checksums are calculated, because port %d is not in send_ports.", port), advice
	case keepalive.PeerRefuses:
		return "Checksums are calculated, because the peer does not accept zero.",
			fmt.Sprintf("Add port %d to receive_ports at the peer.", port)
	case keepalive.Validating:
		return "Checksums are calculated while the path is tested with zero.", ""
	case keepalive.PathDropsZero:
		advice = fmt.Sprintf("Run `udptund probe %s` to find where. Zero returns by itself once it passes.", t.Name)
		if p.Peer == path.PeerEchoes {
			advice = "Check that the peer accepts zero checksums (udp6zerocsumrx on Linux). " + advice
		}
		return "Checksums are calculated, because the path drops zero: " + t.Cause + ".", advice
	case path.ReasonOffKernelPath:
		return "The path carries zero checksums, but " + t.Cause + ".", ""
	case path.ReasonSteppedDown:
		return "Checksums are calculated, because " + t.Cause + ".", ""
	case keepalive.PathCorrupts:
		return "Checksums are calculated, because the path damages datagrams that have none: " + t.Cause + ".",
			fmt.Sprintf("Run `udptund probe %s`, and look for a faulty link or middlebox.", t.Name)
	}
	return "Checksums are calculated, and the path is assumed to be up, because a standard peer answers no keepalives.",
		"Set probe_address to an inner address behind the peer."
}

// Down says why the path is down, and what to do about it.
func (t Tunnel) Down(now time.Time) (detail, advice string) {
	if t.Looping {
		return "The path is down.", health.LoopDetail
	}
	p := t.Path
	stats := p.Stats()
	if stats.SendError != nil {
		return fmt.Sprintf("Keepalives cannot leave this host: %v.", stats.SendError), "Check this host's firewall, routes and IPsec policy."
	}
	if t.hearsPeer(now) && t.Diversion.Mark == 0 {
		return "This end hears the peer, but the peer does not hear it: only the direction from here is broken.",
			fmt.Sprintf("Look for what drops UDP from %s to %s, on the way or in the peer's firewall.", p.Local.Addr(), p.Remote)
	}
	detail = "The peer does not answer keepalives"
	advice = fmt.Sprintf("Check that udptund runs there with %s, and that UDP port %d passes both ways.", t.peerSetting(), p.Remote.Port())
	if p.Peer == path.PeerEchoes {
		echo, vni := p.Echo()
		detail = fmt.Sprintf("%s does not answer echo requests through the tunnel", echo.Target)
		advice = fmt.Sprintf("Check the peer's tunnel (VNI %d, port %d, remote %s), and that the address answers ping.",
			vni, t.Port, p.Local.Addr())
	}
	if icmp := p.ICMP(); icmp.Unreachable(now) {
		detail += "; ICMPv6 says " + icmp.Last.String()
	}
	if t.Diversion.Mark != 0 {
		detail += "; " + mayBeDiverted(t.Diversion)
		advice = "If it does, " + diversionCure + ". " + advice
	}
	return detail + ".", advice
}

func (t Tunnel) hearsPeer(now time.Time) bool {
	// The peer's interval may be longer than ours.
	lately := now.Add(-max(3*t.Interval, 3*time.Second))
	return t.Path.HeardSince(probing.Latest(t.Since, lately))
}

// peerSetting names what the peer's config needs, for it to accept this end.
func (t Tunnel) peerSetting() string {
	p := t.Path
	remote := fmt.Sprintf("remote = %q", p.Local.Addr())
	// A private address reaches a public one through a NAT, as a rule.
	behindNAT := p.Local.Addr().IsPrivate() && !p.Remote.Addr().IsPrivate()
	switch {
	case t.Roaming:
		return "the same key and vni"
	case t.Keyed && (behindNAT || p.State().PeerRole.Has(message.Roams)):
		return "roaming = true and the same key and vni"
	case behindNAT:
		return "roaming = true and a key_file at both ends, if a NAT translates this host's private address"
	case t.Keyed:
		return "the same key and " + remote + " (or roaming = true, if this end is behind a NAT)"
	}
	return remote
}

const diversionCure = "name links in local, or set a fwmark that the firewall leaves alone"

func mayBeDiverted(d underlay.Diversion) string {
	return fmt.Sprintf("this host's firewall may be giving its packets the mark %#x, which a routing rule sends by %s", d.Mark, d.Link)
}

// PathDiverted says, in a clause, that this host may be why a path gets no answers.
func PathDiverted(d underlay.Diversion) string {
	return "it gets no answers, and " + mayBeDiverted(d) + "; if so, " + diversionCure
}

// SlowZero is the advice for a tunnel that sends zero checksums by socket.
func (t Tunnel) SlowZero() string {
	const why = "Without the kernel path, zero checksums are slower than calculated ones. "
	switch {
	case t.CRCAll:
		return why + "For speed, take the port out of send_ports."
	case t.SocketChosen:
		return why + `For speed, set datapath = "auto", or take the port out of send_ports.`
	}
	return why + "For speed, get the kernel path working, or take the port out of send_ports."
}

// LeftToSockets says why a share of a tunnel's data is slow, although the tunnel has the kernel path.
func LeftToSockets(share float64) string {
	return percent(share) + " of the data goes by socket, because the kernel path does not take its packets. " +
		"It leaves those of another tunnel inside this one, those with VLAN tags, and those that are not IP"
}
