package reconcile_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/reconcile"
)

const uplink = 2

var (
	local      = netip.MustParseAddr("2001:db8:a::1")
	near, far  = netip.MustParseAddr("2001:db8:b::1"), netip.MustParseAddr("2001:db8:c::1")
	tunnelPort = reconcile.PortKey{Local: netip.AddrPortFrom(local, 6081)}
)

// host has a link for each peer that it has a route to.
type host struct {
	routes    map[netip.Addr]int
	addresses map[int][]netip.Prefix
	masters   map[int]string
}

func newHost() *host { return &host{routes: map[netip.Addr]int{near: uplink, far: uplink}} }

func (h *host) Resolve(q underlay.Query) (underlay.Route, error) {
	r := underlay.Route{Local: local, Remote: q.Remote}
	if r.Link = h.routes[q.Remote]; r.Link == 0 {
		return r, errors.New("there is no route")
	}
	r.LinkMTU = 1500
	return r, nil
}

func (h *host) Link(string) (underlay.Link, bool) { return underlay.Link{}, false }
func (h *host) Addresses(link int) []netip.Prefix { return h.addresses[link] }

func (h *host) LinkAt(index int) (underlay.Link, bool) {
	return underlay.Link{Index: index, Master: len(h.masters[index]), MasterKind: h.masters[index]}, true
}

// tunnel has the device 10+vni.
func tunnel(name string, remote netip.Addr, vni uint32) reconcile.Tunnel {
	return reconcile.Tunnel{Name: name, Query: underlay.Query{Remote: remote, Port: 6081}, VNI: vni, Device: 10 + int(vni)}
}

func input(tunnels ...reconcile.Tunnel) reconcile.Input {
	return reconcile.Input{Tunnels: tunnels, Agree: func(i, j int) bool { return tunnels[i].Query.Mark == tunnels[j].Query.Mark }}
}

func TestTunnelsToOnePeerShareAPathAndAllShareThePort(t *testing.T) {
	standard := tunnel("c", far, 3)
	standard.Standard, standard.SourcePorts = true, []uint16{7000}

	plan := reconcile.Make(newHost(), input(tunnel("a", near, 1), standard, tunnel("b", near, 2)))

	if len(plan.Paths) != 2 || !slices.Equal(plan.Paths[0].Tunnels, []int{0, 2}) || plan.Paths[0].Peer != survey.Udptund || plan.Paths[1].Peer != survey.Silent {
		t.Errorf("paths: %+v", plan.Paths)
	}
	if source, wanted := plan.Ports[tunnelPort.At(7000)]; len(plan.Ports) != 2 || !plan.Ports[tunnelPort] || source || !wanted {
		t.Errorf("ports: %v", plan.Ports)
	}
}

func TestWhatCannotRunWaitsAndSaysWhy(t *testing.T) {
	for why, edit := range map[string]func(*reconcile.Tunnel, *host, *reconcile.Input){
		"same addresses, port and VNI": func(t *reconcile.Tunnel, _ *host, _ *reconcile.Input) { t.Query.Remote, t.VNI = near, 1 },
		"other settings for the path":  func(t *reconcile.Tunnel, _ *host, _ *reconcile.Input) { t.Query.Remote, t.Query.Mark = near, 7 },
		"no route":                     func(_ *reconcile.Tunnel, h *host, _ *reconcile.Input) { delete(h.routes, far) },
		"no device":                    func(t *reconcile.Tunnel, _ *host, _ *reconcile.Input) { t.Blocked = errors.New("no device") },
		"no address from which": func(t *reconcile.Tunnel, _ *host, _ *reconcile.Input) {
			t.Standard, t.ProbeAddress = true, netip.MustParseAddr("10.0.0.2")
		},
		"port in use": func(t *reconcile.Tunnel, _ *host, in *reconcile.Input) {
			t.SourcePorts, in.Refused = []uint16{7000}, map[reconcile.PortKey]error{tunnelPort.At(7000): errors.New("port in use")}
		},
	} {
		h, in := newHost(), input(tunnel("first", near, 1), tunnel("second", far, 2))
		edit(&in.Tunnels[1], h, &in)

		plan := reconcile.Make(h, in)

		if first, second := plan.Tunnels[0], plan.Tunnels[1]; !first.OnPath || first.Waiting != "" || second.OnPath || !strings.Contains(second.Waiting, why) {
			t.Errorf("%s: %+v", why, plan.Tunnels)
		}
	}
}

func TestPathOutlastsItsRoute(t *testing.T) {
	h, in := newHost(), input(tunnel("a", near, 1))
	before := reconcile.Make(h, in).Tunnels[0]
	in.Tunnels[0].Route = before.Route
	delete(h.routes, near)

	before.Blocked = true
	if after := reconcile.Make(h, in).Tunnels[0]; after.Wiring != before.Wiring || after.Waiting == "" {
		t.Errorf("from %+v to %+v", before, after)
	}
}

func TestNestingIsAllowedAndALoopIsNot(t *testing.T) {
	h, in := newHost(), input(tunnel("outer", near, 1), tunnel("inner", far, 2))
	h.routes[far] = in.Tunnels[0].Device
	if plan := reconcile.Make(h, in); plan.Tunnels[0].Looping || plan.Tunnels[1].Looping {
		t.Errorf("nested: %+v", plan.Tunnels)
	}
	h.routes[near] = in.Tunnels[1].Device
	if plan := reconcile.Make(h, in); !plan.Tunnels[0].Looping || !plan.Tunnels[1].Looping {
		t.Errorf("looped: %+v", plan.Tunnels)
	}
}

func TestDeviceIsComparedWithTheHost(t *testing.T) {
	address := []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")}
	h, in := newHost(), input(tunnel("bridged", near, 1), tunnel("in a VRF", near, 2))
	for i := range in.Tunnels {
		in.Tunnels[i].TAP, in.Tunnels[i].Addresses = true, address
	}
	h.addresses, h.masters = map[int][]netip.Prefix{11: address}, map[int]string{11: "bridge", 12: "vrf"}

	plan := reconcile.Make(h, in)

	if a, b := plan.Tunnels[0], plan.Tunnels[1]; !a.Bridged || a.LacksAddress || b.Bridged || !b.LacksAddress {
		t.Errorf("%+v", plan.Tunnels)
	}
}
