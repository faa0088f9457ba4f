package kernel

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/underlay"
)

// host caches what one review has learnt of the host's links, routes and policies.
type host struct {
	// view is nil if there was no tunnel to look for.
	view *underlay.View

	// gro says whether a link has GRO on, by index. It is filled as tunnels ask.
	gro map[int]bool
}

func (d *Datapath) refreshHost() {
	d.host = &host{view: d.watcher.View(), gro: map[int]bool{}}
}

func (h *host) hasGRO(l underlay.Link) bool {
	if _, known := h.gro[l.Index]; !known {
		on, err := tcx.Ethtool(l.Name, unix.ETHTOOL_GGRO, 0)
		h.gro[l.Index] = err == nil && on != 0
	}
	return h.gro[l.Index]
}

// placement is what the host allows a tunnel on one path. Finding that out is slow, so Set works from the last answer.
type placement struct {
	// flow is what the route was looked up for.
	flow  underlay.Flow
	route *route
	// forwards is set if the host may pass the device's packets on to another.
	forwards bool
	// unusable says why the kernel path can do nothing, and the next two why it cannot serve one direction.
	unusable, unsendable, unreceivable error
	// hooked says that unsendable is for something on the tunnel's own device.
	hooked bool
	// noEngine says why the engine is missing, or a part of it.
	noEngine error
}

func flowOf(e *datapath.Entry) underlay.Flow {
	return underlay.Flow{Local: e.Local, Remote: e.Remote, Scope: e.Scope, VRF: e.VRF, Link: e.Link, SourcePort: e.Port, Port: e.RemotePort, Mark: e.Mark}
}

// place finds what the host allows the tunnel, and puts that in force. The caller holds d.mu.
func (h *Handle) place() {
	h.unplaced.Store(false)
	h.placedAfter = h.packets()
	h.mu.Lock()
	entries := h.entries
	h.mu.Unlock()
	placements := make(map[underlay.Flow]*placement, len(entries))
	for _, e := range entries {
		p := &placement{flow: flowOf(e), noEngine: h.d.engine.err}
		p.unusable = h.examine(p)
		placements[p.flow] = p
	}
	h.update(func() { h.placements = placements })
}

// examine fills in p, and attaches to the route's links, unless it returns why the kernel path can do nothing.
func (h *Handle) examine(p *placement) error {
	d := h.d
	device, found := d.host.view.LinkAt(h.device)
	if !found || !h.holdsDevice(device) {
		return errors.New("the device has left this network namespace")
	}
	p.forwards = d.host.view.Forwards(device)

	if !device.Up {
		p.unreceivable = errors.New("the device is down") // only the socket path would count the drops
	} else if device.XDP {
		p.unreceivable = errors.New("received data goes by socket, because the device has an XDP program, which the kernel path would bypass")
	}

	var err error
	p.route, err = d.host.route(p.flow)
	if err != nil {
		return err
	}
	for _, l := range p.route.links {
		if d.handles[l.Index] != nil {
			return fmt.Errorf("the route to the peer leads through the tunnel %s", l.Name)
		}
		if !l.Ethernet {
			return fmt.Errorf("the route to the peer leaves by %s, which is not an Ethernet link", l.Name)
		}
		if p.unreceivable == nil {
			p.unreceivable = d.host.checkFilters(l)
		}
		if p.unreceivable == nil {
			p.unreceivable = d.attachIngress(l)
		}
	}
	hook := cmp.Or(d.host.checkQdisc(h.device), d.checkCaptures(h.device))
	p.unsendable = cmp.Or(p.route.unsendable, hook)
	p.hooked = hook != nil
	return nil
}

// holdsDevice reports whether the programs know the tunnel's device, and tells them of one that has come back.
func (h *Handle) holdsDevice(device underlay.Link) bool {
	var index uint32
	if h.d.objects.Devices.Lookup(h.slot, &index) == nil {
		return true
	}
	if device.Kind != "tun" || !h.egress.isOn(device.Index) {
		return false
	}
	err := h.d.objects.Devices.Put(h.slot, uint32(device.Index))
	return err == nil
}

func (h *host) checkQdisc(device int) error {
	kind, err := h.view.Qdisc(device)
	if err != nil {
		return fmt.Errorf("reading the device's qdisc: %w", err)
	}
	if kind != "" {
		return fmt.Errorf("the device has a %s qdisc, which the kernel path would bypass", kind)
	}
	return nil
}

// checkCaptures keeps a capture whole. Packet taps run after tc egress, and would miss all that the kernel path sends.
func (d *Datapath) checkCaptures(device int) error {
	if d.captures[device] || d.captures[underlay.AnyLink] {
		return errors.New("a packet capture is open on the device, and would miss what the kernel path sends")
	}
	return nil
}

func (h *host) checkFilters(l underlay.Link) error {
	kind, err := h.view.IngressFilter(l.Index)
	if err != nil {
		return fmt.Errorf("reading the tc filters of %s: %w", l.Name, err)
	}
	if kind != "" {
		return fmt.Errorf("received data goes by socket, because %s has a tc ingress filter (%s), which the kernel path would bypass", l.Name, kind)
	}
	return nil
}
