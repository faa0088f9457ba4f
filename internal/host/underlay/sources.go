package underlay

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// maxSources bounds the route lookups on a host with very many addresses.
const maxSources = 16

// Source is an address of the host from which a peer might be reached.
type Source struct {
	Address netip.Addr
	// Link, if set, names the link to send by. The host's routes would take another, whose provider is likely to drop the address.
	Link string
}

// Sources lists what a Query without a Local could choose from, best first.
func (v *View) Sources(q Query) []Source {
	q.Current = netip.Addr{}
	q.Failing = false
	list, _ := v.sources.get(q, v.findSources)
	return list
}

// Usable reports whether the host has an address, and can send from it. scope is its link if it is link-local.
func (v *View) Usable(local netip.Addr, scope int) bool { return v.usable(local, scope) == nil }

func (v *View) findSources(q Query) ([]Source, error) {
	r := Route{Remote: q.Remote}
	if q.Local.IsValid() || q.Remote.Zone() != "" {
		return nil, nil
	}
	if err := v.findLinks(q, &r); err != nil {
		return nil, err
	}
	addresses := slices.DeleteFunc(v.candidates(q, r), func(a assigned) bool { return a.has(unix.IFA_F_TEMPORARY) })
	slices.SortStableFunc(addresses, betterFor(r.Remote))
	// Addresses of uplinks come before those of other links, such as a LAN with a delegated prefix.
	var onUplinks, elsewhere []Source
	for _, a := range addresses[:min(len(addresses), maxSources)] {
		r.Local = a.Addr()
		out, routed := v.outgoing(q, r)
		if routed && out.Index == a.link {
			onUplinks = append(onUplinks, Source{Address: r.Local})
		} else if own, isUplink := v.ownUplink(q, r, a); isUplink {
			onUplinks = append(onUplinks, Source{Address: r.Local, Link: own.Name})
		} else if routed && !q.isTunnel(out.Index) {
			elsewhere = append(elsewhere, Source{Address: r.Local})
		}
	}
	return append(onUplinks, elsewhere...), nil
}

// ownUplink returns the link that holds an address, if that has a route of its own to the peer.
func (v *View) ownUplink(q Query, r Route, a assigned) (Link, bool) {
	r.Bound = a.link
	link, routed := v.outgoing(q, r)
	return link, routed && link.Index == a.link
}
