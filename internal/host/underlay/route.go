package underlay

import (
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Query asks for the way to a peer.
type Query struct {
	// Remote has a zone if it is link-local. Local is unset to have one chosen.
	Remote, Local netip.Addr
	// Link, if set, names the link to leave by, and to choose Local from.
	Link string
	// VRF names the VRF to look in. It is empty for the default one.
	VRF string
	// Port is the tunnel's UDP port, which routing rules may read like Mark.
	Port uint16
	Mark uint32
	// Current is the local address so far. The peer admits no other, so it is kept until the path
	// is Failing, even if the host loses it: that is often for a moment only.
	Current netip.Addr
	Failing bool
	// Tunnels, if set, has the indexes of our own devices. An address of
	// one is chosen only if the route to Remote leads through that one.
	Tunnels Tunnels
}

// Route is the way to a peer.
type Route struct {
	// Local and Remote have no zone. Scope is their link if they are link-local.
	Local, Remote netip.Addr
	Scope         int
	// VRF is the index of the Query's VRF, or 0.
	VRF int
	// Link is the outgoing link.
	Link, LinkMTU int
	// Bound is the index of the Query's Link, or 0.
	Bound int
	// NoCarrier says that the outgoing link has none.
	NoCarrier bool
	Diversion Diversion
}

// Resolve finds the way to a peer. Its error is a sentence for status. If only the route is
// missing, or a Current address that is kept, the addresses are set all the same.
func (v *View) Resolve(q Query) (Route, error) { return v.routes.get(q, v.resolve) }

func (v *View) resolve(q Query) (Route, error) {
	r := Route{Remote: q.Remote.WithZone(""), Local: q.Local.WithZone("")}
	if zone := q.Remote.Zone(); zone != "" {
		link, found := v.Link(zone)
		if !found {
			return Route{}, fmt.Errorf("the interface %s does not exist", zone)
		}
		r.Scope = link.Index
	}
	if err := v.findLinks(q, &r); err != nil {
		return Route{}, err
	}
	if !r.Local.IsValid() {
		var err error
		r.Local, err = v.chooseLocal(q, r)
		if err != nil {
			return Route{}, err
		}
	}
	if err := v.usable(r.Local, r.Scope); err != nil {
		if r.Local == q.Current && !q.Failing {
			return r, err
		}
		return Route{}, err
	}
	link, found := v.outgoing(q, r)
	if !found {
		return r, fmt.Errorf("there is no route from %s to %s", r.Local, q.Remote)
	}
	r.Link = link.Index
	r.LinkMTU = link.MTU
	r.NoCarrier = !link.Carrier
	r.Diversion = v.diversion(q, r)
	return r, nil
}

// findLinks fills in the VRF and the link that a Query names.
func (v *View) findLinks(q Query, r *Route) error {
	if q.VRF != "" {
		switch vrf, found := v.LinkNamed(q.VRF); {
		case !found:
			return fmt.Errorf("the VRF %s does not exist", q.VRF)
		case vrf.Kind != "vrf":
			return fmt.Errorf("the interface %s is not a VRF", q.VRF)
		default:
			r.VRF = vrf.Index
		}
	}
	if q.Link != "" {
		switch link, found := v.LinkNamed(q.Link); {
		case !found:
			return fmt.Errorf("the interface %s does not exist", q.Link)
		case !link.Up:
			return fmt.Errorf("the interface %s is down", q.Link)
		case v.vrfOf(link.Index) != r.VRF:
			return fmt.Errorf("the interface %s is in another VRF than the tunnel; set vrf to match", q.Link)
		default:
			r.Bound = link.Index
		}
	}
	return nil
}

func (v *View) outgoing(q Query, r Route) (Link, bool) {
	flow := Flow{Local: r.Local, Remote: r.Remote, Scope: r.Scope, VRF: r.VRF, Link: r.Bound, SourcePort: q.Port, Port: q.Port, Mark: q.Mark}
	// For a full answer Linux weighs every address of the host, which is slow with many tunnels. The route alone mostly names the link.
	hop, err := v.readRoute(flow, unix.RTM_F_FIB_MATCH)
	if err == nil && (len(hop.Links) != 1 || hop.local) {
		hop, err = v.readRoute(flow, 0)
	}
	if err != nil {
		return Link{}, false
	}
	return v.LinkAt(hop.Link)
}
