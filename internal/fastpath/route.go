package fastpath

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"
)

const loopbackIndex = 1

// routeQuery is what a socket's route depends on.
type routeQuery struct {
	local, remote    netip.Addr
	scope            int
	sourcePort, port uint16
	mark             uint32
}

// route is where a path's packets leave.
type route struct {
	// err says why the kernel path cannot use the route, and unsendable why it can only receive.
	err, unsendable error
	links           []*netLink
	nextHop         netip.Addr
	// perPacket is set where flows may take different next hops.
	perPacket bool
	hopLimit  uint8
	// linkMTU is the links' own. The route's MTU is never used, since a forged report can lower it.
	linkMTU uint32
}

func (h *host) route(q routeQuery) *route {
	if h.routes[q] == nil {
		r, err := h.resolve(q)
		if err != nil {
			r = &route{err: err}
		}
		h.routes[q] = r
	}
	return h.routes[q]
}

func (h *host) resolve(q routeQuery) (*route, error) {
	// The first answer follows redirects; the second lists every next hop.
	taken, err := h.kernel.route(q, 0)
	var matched routeAnswer
	if err == nil {
		matched, err = h.kernel.route(q, unix.RTM_F_FIB_MATCH)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("there is no route to the peer: %w", err)
	case taken.encapsulates || matched.encapsulates:
		return nil, errors.New("the route to the peer adds an encapsulation, which the kernel path would bypass")
	case len(matched.links) == 0 || len(taken.links) == 0:
		return nil, errors.New("the route to the peer hides its next hops; set net.ipv4.nexthop_compat_mode=1")
	}

	r := &route{
		nextHop:   cmp.Or(taken.gateway, q.remote),
		perPacket: q.scope == 0 && (len(matched.links) > 1 || h.finickyRules),
		linkMTU:   math.MaxUint32,
	}
	indexes := taken.links
	if r.perPacket {
		indexes, r.unsendable = matched.links, h.checkPerPacket(q)
	}
	for _, index := range indexes {
		l, err := h.link(index)
		if err != nil {
			return nil, err
		}
		r.links, r.linkMTU = append(r.links, l), min(r.linkMTU, l.mtu)
	}
	r.hopLimit = cmp.Or(taken.hopLimit, r.links[0].hopLimit)
	return r, nil
}

// checkPerPacket says why bpf_fib_lookup cannot give the socket's answer, if so.
func (h *host) checkPerPacket(q routeQuery) error {
	const differ = "flows to the peer may take different next hops (multipath, or a routing rule), "
	loopback, err := h.link(loopbackIndex)
	switch {
	case err != nil:
		return err
	case !loopback.forwarding:
		return errors.New(differ + "which the kernel path can follow only with net.ipv6.conf.lo.forwarding=1")
	case q.mark != 0 && !linuxAtLeast(6, 10):
		return errors.New(differ + "which the kernel path can follow with a fwmark only on Linux 6.10 or later")
	}
	return nil
}

func linuxAtLeast(wantMajor, wantMinor int) bool {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return major > wantMajor || major == wantMajor && minor >= wantMinor
}
