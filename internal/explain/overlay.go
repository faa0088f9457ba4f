package explain

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/keepalive"
)

// OverlayPeer is what the sentences about a remote end of an overlay may quote.
// The Name of its Tunnel is the arguments of `udptund probe`.
type OverlayPeer struct {
	Tunnel
	// Standard says that the peer has no udptund, and Adding that its packets are given checksums.
	Standard, Adding bool
	NothingArrived   bool
}

// Up says why the peer is sent the checksums that it is, and what to do about it.
func (p OverlayPeer) Up() (detail, advice string) {
	const standard = "The peer does not run udptund, so the path cannot be tested, and is assumed to be up."
	switch {
	case p.Standard && p.Adding:
		return standard + " Checksums are still added, since zero did not get through when it was last tested.", "Start udptund at the peer again."
	case p.Standard && p.NothingArrived:
		return standard + " Nothing has ever arrived from it.",
			fmt.Sprintf("If its data is expected, or it does run udptund, check that UDP port %d passes both ways.", p.Port)
	case p.Standard:
		return standard, ""
	case p.Reason == keepalive.PortNotEnabled:
		return "The peer answers, and this host's devices send it calculated checksums.", ""
	case p.Reason == keepalive.PeerRefuses:
		return "Checksums are added, because the peer's device does not accept zero.",
			"For speed, make the peer's devices with udp6zerocsumrx, or this host's without udp6zerocsumtx."
	case p.Reason == keepalive.Validating && !p.Adding:
		return "The peer answers, and the path is being tested with zero checksums.", ""
	}
	detail, advice = p.Tunnel.Up()
	return strings.Replace(detail, "Checksums are calculated", "Checksums are added", 1), advice
}

// Down says why the path is down, and what to do about it.
func (p OverlayPeer) Down(now time.Time) (detail, advice string) {
	if p.Path.Stats().SendError != nil || p.hearsPeer(now) {
		return p.Tunnel.Down(now)
	}
	detail = "The peer has stopped answering keepalives, and none of its data arrives"
	if icmp := p.Path.ICMP(); icmp.Unreachable(now) {
		detail += "; ICMPv6 says " + icmp.Last.String()
	}
	return detail + ".", fmt.Sprintf("Check that the peer and its udptund run, and that UDP port %d passes both ways.", p.Port)
}

// OverlayInactive warns that an overlay's programs cannot work.
func OverlayInactive(cause error) health.Fault {
	return health.Fault{Kind: health.OverlayInactive, Cause: cause.Error(), Detail: "The port's packets pass untouched, because " + cause.Error() + "."}
}

// PartlyAttached warns that the programs miss some link or address.
func PartlyAttached(cause error) health.Fault {
	return health.Fault{Kind: health.Device, Detail: "Some packets pass untouched: " + cause.Error() + "."}
}

// NotEthernet warns that some peers are reached by a link that cannot have the programs.
func NotEthernet(peers netip.Prefix, link string) health.Fault {
	return health.Fault{Kind: health.Device, Detail: fmt.Sprintf(
		"The route to %s leaves by %s, which is not an Ethernet link, so those packets pass untouched.", peers, link)}
}

// IPv4Underlay warns of devices whose outer addresses are IPv4.
func IPv4Underlay(devices []string) health.Fault {
	return health.Fault{Kind: health.IPv4Underlay, Detail: fmt.Sprintf(
		"The outer addresses of %s are IPv4, so those packets pass untouched. Only an IPv6 underlay is looked after.", listDevices(devices))}
}

// PeerLimit warns that an overlay takes no more peers. ownLimit says that its max_peers is why.
func PeerLimit(peers int, ownLimit bool) health.Fault {
	why := "the daemon has as many as it can take in all"
	if ownLimit {
		why = "that is max_peers"
	}
	return health.Fault{Kind: health.PeerLimit, Detail: fmt.Sprintf(
		"The overlay takes no more than its %d peers, because %s. The packets of any others pass untouched.", peers, why)}
}

// NarrowPath warns that some devices' packets do not fit a path. lowerErr says why the kernel does not know that, if so.
func NarrowPath(pathMTU int, devices []string, lowerErr error) health.Fault {
	outcome := "The kernel has been told, and has senders keep to it."
	if lowerErr != nil {
		outcome = "The kernel could not be told: " + lowerErr.Error() + "."
	}
	return health.Fault{Kind: health.PathMTU, Cause: fmt.Sprint(pathMTU), Detail: fmt.Sprintf(
		"The path carries only %d bytes, which is too little for the MTU of %s. %s Widen the path, or set that MTU to %d.",
		pathMTU, listDevices(devices), outcome, pathMTU-encap.Overhead(true, false, false))}
}

func listDevices(names []string) string {
	const most = 4
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
