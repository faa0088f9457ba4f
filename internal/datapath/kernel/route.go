package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/underlay"
)

const loopbackIndex = 1

// route is where a path's packets leave.
type route struct {
	// unsendable says why the kernel path can only receive.
	unsendable error
	links      []underlay.Link
	nextHop    netip.Addr
	// perPacket is set where flows may take different next hops.
	perPacket bool
	// gro is set if a link has GRO on.
	gro      bool
	hopLimit uint8
	// linkMTU is the links' own. The route's MTU is never used, since a forged report can lower it.
	linkMTU uint32
}

// route returns a flow's route, or why the kernel path must keep off it.
func (h *host) route(flow underlay.Flow) (*route, error) {
	covered, ipsecErr := h.view.IPsecCovers(flow)
	rules, rulesErr := h.view.Rules()
	if err := errors.Join(ipsecErr, rulesErr); err != nil {
		return nil, fmt.Errorf("reading the host's IPsec policies and routing rules: %w", err)
	}
	hop, err := h.view.NextHop(flow)
	switch {
	case covered:
		return nil, errors.New("an IPsec policy covers the path, and the kernel path would bypass it")
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errNoRoute, err)
	case hop.Encapsulates:
		return nil, errors.New("the route to the peer adds an encapsulation, which the kernel path would bypass")
	case len(hop.Links) == 0 || hop.Link == 0:
		return nil, errors.New("the route to the peer hides its next hops; set net.ipv4.nexthop_compat_mode=1")
	}

	pinnedToLink := flow.Scope != 0 || flow.Link != 0
	r := &route{
		nextHop:   cmp.Or(hop.Gateway, flow.Remote),
		perPacket: !pinnedToLink && (len(hop.Links) > 1 || rules.PerFlow),
		linkMTU:   math.MaxUint32,
	}
	indexes := []int{hop.Link}
	if r.perPacket {
		indexes = hop.Links
		r.unsendable = h.checkPerPacket(flow, rules)
	}
	if rules.Unknown != "" {
		r.unsendable = fmt.Errorf("a routing rule selects by %s, which the kernel path does not know", rules.Unknown)
	}
	for _, index := range indexes {
		l, found := h.view.LinkAt(index)
		if !found {
			return nil, fmt.Errorf("%w: its link has gone", errNoRoute)
		}
		r.links = append(r.links, l)
		r.linkMTU = min(r.linkMTU, uint32(l.MTU))
		if !r.gro {
			r.gro = h.hasGRO(l)
		}
	}
	r.hopLimit = cmp.Or(hop.HopLimit, r.links[0].HopLimit)
	return r, nil
}

// checkPerPacket says why bpf_fib_lookup cannot give the socket's answer, if so.
func (h *host) checkPerPacket(flow underlay.Flow, rules underlay.Rules) error {
	const differ = "flows to the peer may take different next hops (multipath, or a routing rule), "
	switch loopback, _ := h.view.LinkAt(loopbackIndex); {
	case flow.VRF != 0:
		return errors.New(differ + "which the kernel path cannot follow in a VRF")
	case rules.SocketOnly != "":
		return errors.New(differ + "which the kernel path cannot follow while a rule has " + rules.SocketOnly)
	case !loopback.Forwarding:
		return errors.New(differ + "which the kernel path can follow only with net.ipv6.conf.lo.forwarding=1")
	case flow.Mark != 0 && !tcx.LinuxAtLeast(6, 10):
		return errors.New(differ + "which the kernel path can follow with a fwmark only on Linux 6.10 or later")
	}
	return nil
}
