package control

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/udptund/udptund/tunnel"
)

// fleet is twoTunnels with a small overlay and a large one.
type fleet struct{ twoTunnels }

func (f fleet) Status() Status {
	status := f.twoTunnels.Status()
	status.Tunnels[0].State = "up"
	status.Tunnels[1].State = "down"
	status.Overlays = []tunnel.OverlayStatus{overlayOf("small", 3), overlayOf("large", 10000)}
	peers := status.Overlays[1].Peers
	peers[7000].Reason = "path_drops_zero"
	peers[8000].Loss.Tx = new(0.03)
	peers[9000].State = "down"
	return status
}

func overlayOf(name string, peers int) tunnel.OverlayStatus {
	o := tunnel.OverlayStatus{Name: name, Active: true}
	for i := range peers {
		o.Peers = append(o.Peers, tunnel.OverlayPeerStatus{Remote: fmt.Sprint("fd00::", i), State: "up"})
	}
	return o
}

// contents names all that a status lists.
func contents(s Status) string {
	var names []string
	for _, t := range s.Tunnels {
		names = append(names, t.Name)
	}
	for _, p := range s.Ports {
		names = append(names, fmt.Sprint(p.Port))
	}
	for _, o := range s.Overlays {
		names = append(names, o.Name)
		for _, p := range o.Peers {
			names = append(names, strings.TrimPrefix(p.Remote, "fd00"))
		}
	}
	return strings.Join(names, " ")
}

var somePeer = netip.MustParseAddr("fd00::5")

func TestQuerySelectsNamesAndPeers(t *testing.T) {
	client, _ := serve(t, fleet{})
	for query, want := range map[Query]string{
		{Name: "tun*"}:                  "tun0 tun1 6081 7000",
		{Name: "t?n[1-9]"}:              "tun1 7000",
		{Name: "small"}:                 "small ::0 ::1 ::2",
		{Name: "*l*", MaxPeers: 100}:    "small ::0 ::1 ::2 large ::9000 ::8000 ::7000",
		{Name: "large", MaxPeers: 2}:    "large ::9000 ::8000",
		{Name: "large", Peer: somePeer}: "large ::5",
	} {
		if status, err := client.Status(t.Context(), query); err != nil || contents(status) != want {
			t.Errorf("%+v: got %.200q, %v; want %q", query, contents(status), err, want)
		}
	}
	for query, want := range map[Query]string{
		{Name: "tun"}:                   `no tunnel or overlay is named "tun"`,
		{Name: "x*"}:                    `no name matches "x*"`,
		{Name: "tun["}:                  "not a valid pattern",
		{Name: "tun0", Peer: somePeer}:  "takes no address",
		{Peer: somePeer}:                "takes no address",
		{Name: "small", Peer: somePeer}: "has no peer fd00::5",
	} {
		_, err := client.Status(t.Context(), query)
		requireError(t, err, want)
	}
}

func TestPeersThatAreLeftOutAreStillCounted(t *testing.T) {
	client, _ := serve(t, fleet{})
	for _, query := range []Query{{Name: "large"}, {Name: "large", MaxPeers: 1}} {
		status, err := client.Status(t.Context(), query)
		if err != nil {
			t.Fatal(err)
		}
		if peers := status.PeersOf(status.Overlays[0]); peers.All != 10000 || peers.Troubled() != 2 {
			t.Errorf("%+v: got %+v", query, peers)
		}
	}
}

func TestNameThatLooksLikeAPatternIsItself(t *testing.T) {
	status := Status{Status: tunnel.Status{Tunnels: []tunnel.TunnelStatus{{Name: "a*"}, {Name: "ab"}, {Name: "a["}}}}
	for _, name := range []string{"a*", "a["} {
		if got, err := narrow(status, Query{Name: name}); err != nil || contents(got) != name {
			t.Errorf("%s: got %q, %v", name, contents(got), err)
		}
	}
}

func TestProbeTakesAnAddressForAnOverlayOnly(t *testing.T) {
	client, _ := serve(t, fleet{})

	if d, err := client.ProbePeer(t.Context(), "large", somePeer); err != nil || d.Name != "large" || d.Remote != "fd00::5" {
		t.Errorf("got %+v, %v", d, err)
	}
	_, err := client.Probe(t.Context(), "large", 0)
	requireError(t, err, "udptund probe large ADDRESS")
	_, err = client.ProbePeer(t.Context(), "tun0", somePeer)
	requireError(t, err, "takes no address")
	_, err = client.ProbePeer(t.Context(), "l*", somePeer)
	requireError(t, err, "no tunnel or overlay is named")
}
