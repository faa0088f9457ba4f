package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// segments are the VNIs of the recipe.
var segments = []int{10, 20}

const spineConf = `frr defaults datacenter
router bgp 65000
 bgp router-id 192.0.2.%d
 no bgp default ipv4-unicast
 neighbor hosts peer-group
 neighbor hosts remote-as external
 neighbor to-host1 interface peer-group hosts
 neighbor to-host2 interface peer-group hosts
 neighbor to-host3 interface peer-group hosts
 address-family ipv6 unicast
  neighbor hosts activate
 exit-address-family
 address-family l2vpn evpn
  neighbor hosts activate
 exit-address-family
`

// evpn is three hosts under two spines, which run FRR.
type evpn struct {
	*lab.Fabric
	t       *testing.T
	frrRoot string
	manual  lab.Recipe
}

// vtep is a host that has followed the recipe. It has a guest in each segment.
type vtep struct {
	*lab.Daemon
	frr    frr
	guests []*lab.Host
}

func newEVPN(t *testing.T, frrRoot string) *evpn {
	t.Helper()
	e := &evpn{lab.NewFabric(t, udptund, 3), t, frrRoot, recipeAt(t, "recipes.md", "EVPN with FRR")}
	for i, spine := range e.Spines {
		startFRR(t, frrRoot, spine.Host, fmt.Sprintf(spineConf, 100+i))
	}
	return e
}

// join has a host follow the recipe. Hosts are counted from 1.
func (e *evpn) join(number int) vtep {
	e.t.Helper()
	host := e.Hosts[number-1]
	own := strings.NewReplacer("2001:db8:100::1", host.Addr.String(), "192.0.2.1", fmt.Sprint("192.0.2.", number), "65001", fmt.Sprint(65000+number))
	v := vtep{Daemon: e.Start(host, e.manual.Config(0))}
	host.Run("sh", "-ec", own.Replace(e.manual.Block("sh", 0)))
	v.frr = startFRR(e.t, e.frrRoot, host, own.Replace(e.manual.Block("frr", 0)))
	for _, vni := range segments {
		guest := lab.NewHost(e.t, fmt.Sprint("guest", vni, "-", host.Name))
		guest.Inner6 = netip.MustParseAddr(fmt.Sprintf("fd00:%d::%d", vni, number))
		port := fmt.Sprint("guest", vni)
		lab.Connect(guest, lab.Uplink, host, port, lab.Veth)
		guest.SetMTU(lab.Uplink, lab.VXLANMTU)
		guest.AddAddress(lab.Uplink, guest.Inner6.String()+"/64")
		host.Run("ip", "link", "set", port, "master", fmt.Sprint("br", vni))
		v.guests = append(v.guests, guest)
	}
	return v
}

// nextHops counts those of the route to another VTEP.
func (v vtep) nextHops(to vtep) int {
	return strings.Count(v.Run("ip", "-6", "route", "show", to.Addr.String()), " via ")
}

// floodsTo counts the segments in which BGP has told the kernel of another VTEP.
func (v vtep) floodsTo(to vtep) (count int) {
	for entry := range strings.Lines(v.Run("bridge", "fdb", "show")) {
		if strings.HasPrefix(entry, "00:00:00:00:00:00 ") && strings.Contains(entry, " dst "+to.Addr.String()+" ") {
			count++
		}
	}
	return count
}

// requireJoined waits for BGP, and then requires traffic in each segment, and that each daemon has tested the other.
func (e *evpn) requireJoined(a, b vtep) {
	e.t.Helper()
	lab.Wait(e.t, 2*lab.Patience, "BGP to join "+a.Name+" and "+b.Name+" by both spines", func() bool {
		return a.nextHops(b) == 2 && b.nextHops(a) == 2 && a.floodsTo(b) == len(segments) && b.floodsTo(a) == len(segments)
	})
	for i, guest := range b.guests {
		a.guests[i].WaitReachable(guest.Inner6)
		must(e.t, lab.Transfer(a.guests[i], guest, guest.Inner6, 1<<20))
	}
	a.WaitPeerTested(b.Addr)
	b.WaitPeerTested(a.Addr)
}

// requireUndisturbedBGP fails if either of the host's sessions is down, or ever has been since it came up.
func (e *evpn) requireUndisturbedBGP(v vtep) {
	e.t.Helper()
	var sessions map[string]struct{ ConnectionsEstablished, ConnectionsDropped int }
	must(e.t, json.Unmarshal([]byte(v.frr.vtysh("-c", "show bgp neighbors json")), &sessions))
	for _, uplink := range []string{"eth0", "eth1"} {
		if s := sessions[uplink]; s.ConnectionsEstablished != 1 || s.ConnectionsDropped != 0 {
			e.t.Errorf("%s: the BGP session on %s has %+v", v.Name, uplink, s)
		}
	}
}

// busierSpine returns the spine that carries more of the data from one host to another.
func (e *evpn) busierSpine(from, to vtep) *lab.Router {
	e.t.Helper()
	first := e.Spines[0].Count(lab.From(from), lab.To(to), lab.Data())
	second := e.Spines[1].Count(lab.From(from), lab.To(to), lab.Data())
	lab.Wait(e.t, lab.Patience, "data at the spines", func() bool { return first.Hits()+second.Hits() > 500 })
	if first.Hits() > second.Hits() {
		return e.Spines[0]
	}
	return e.Spines[1]
}

// startSegmentFlows starts flows in each segment, and returns once they arrive.
func startSegmentFlows(from, to vtep) (all []*lab.Flows) {
	for i := range segments {
		all = append(all, lab.StartLegFlows(from.guests[i], to.guests[i]))
	}
	for _, flows := range all {
		flows.WaitWhole(lab.Patience)
	}
	return all
}

// requireHealed waits until flows lose nothing more, and requires that the fault cost them something.
func (e *evpn) requireHealed(all []*lab.Flows) {
	e.t.Helper()
	lab.Wait(e.t, lab.Patience, "a second without loss", func() bool {
		end := time.Now().Add(-200 * time.Millisecond) // Later ones may be in flight.
		lossy := func(flows *lab.Flows) bool { return flows.SentBetween(end.Add(-time.Second), end).Lost > 0 }
		for _, flows := range all {
			flows.WaitWhole(lab.Patience)
		}
		return !slices.ContainsFunc(all, lossy)
	})
	lost := 0
	for _, flows := range all {
		lost += flows.Stop().Lost
	}
	if lost == 0 {
		e.t.Error("the fault cost no datagram")
	}
}

func TestEVPNRecipeFollowsAVTEPThatJoinsAndLeaves(t *testing.T) {
	t.Parallel()
	fabric := newEVPN(t, fetchFRR(t))
	one := fabric.join(1)
	two := fabric.join(2)
	fabric.requireJoined(one, two)
	if devices := one.Overlay().Devices; !slices.Equal(devices, []string{"vxlan10", "vxlan20"}) {
		t.Errorf("the overlay has the devices %q", devices)
	}
	steady := lab.StartFlows(one.guests[0], two.guests[0], two.guests[0].Inner6, lab.FlowOptions{Count: 8})

	three := fabric.join(3)

	fabric.requireJoined(one, three)
	fabric.requireJoined(two, three)

	three.frr.vtysh("-c", "configure", "-c", "router bgp", "-c", "neighbor spines shutdown")
	three.Stop()

	lab.Wait(t, lab.Patience, "BGP to withdraw the third VTEP", func() bool { return one.floodsTo(three)+one.nextHops(three) == 0 })
	fabric.requireJoined(one, two)
	if report := steady.Stop(); report.Lost > 0 {
		t.Errorf("the other two hosts' traffic suffered: %+v", report)
	}
	if peer := one.Peer(two.Addr); peer.SendChecksum != zero || len(peer.Warnings) > 0 {
		t.Errorf("the peer that stayed is %+v", peer)
	}
}

func TestEVPNRecipeHealsWhatBGPDoesNotSee(t *testing.T) {
	t.Parallel()
	frrRoot := fetchFRR(t)
	// Each drops only UDP, so BGP's own packets pass.
	for name, kill := range map[string]func(spine *lab.Router, from, to vtep) []*lab.Fault{
		"a spine's leg to one host": func(spine *lab.Router, _, to vtep) []*lab.Fault {
			return []*lab.Fault{spine.Drop(lab.To(to), lab.UDP())}
		},
		"the host's own uplink": func(spine *lab.Router, from, _ vtep) []*lab.Fault {
			return []*lab.Fault{spine.Drop(lab.From(from), lab.UDP()), spine.Drop(lab.To(from), lab.UDP())}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			fabric := newEVPN(t, frrRoot)
			one := fabric.join(1)
			two := fabric.join(2)
			three := fabric.join(3)
			fabric.requireJoined(one, two)
			fabric.requireJoined(one, three)
			flows := slices.Concat(startSegmentFlows(one, two), startSegmentFlows(two, one))

			faults := kill(fabric.busierSpine(one, two), one, two)

			faults[0].WaitHit()
			fabric.requireHealed(flows)
			if peer := one.Peer(two.Addr); !peer.Legs.Rerouted {
				t.Errorf("the flows were not moved: %+v", peer)
			}
			// This also shows that the routes still lead by both spines.
			fabric.requireJoined(one, two)
			fabric.requireUndisturbedBGP(one)
			fabric.requireUndisturbedBGP(two)
		})
	}
}
