package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// startBIRD makes a host a router as docs/routing.md says.
func startBIRD(t *testing.T, host *lab.Host, id int) {
	t.Helper()
	manual := recipeAt(t, "routing.md", "More than one gateway")
	host.Run("sh", "-ec", manual.Block("sh", 0))
	runBIRD(t, host, strings.Replace(manual.Block("bird", 0), "192.0.2.1", fmt.Sprint("192.0.2.", id), 1))
}

func runBIRD(t *testing.T, host *lab.Host, conf string) {
	t.Helper()
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "bird.conf"), []byte(conf), 0o600))
	cmd := exec.Command("bird", "-d", "-c", "bird.conf", "-s", "bird.ctl")
	cmd.Dir = dir
	host.Spawn(cmd)
}

// addSite gives a router a network on lan0, and returns a host in it.
func addSite(t *testing.T, router *lab.Host, prefix string) *lab.Host {
	t.Helper()
	host := lab.NewHost(t, "site-"+router.Name)
	host.Inner6 = netip.MustParseAddr(prefix + "2")
	lab.Connect(host, lab.Uplink, router, "lan0", lab.Veth)
	router.AddAddress("lan0", prefix+"1/64")
	host.AddAddress(lab.Uplink, prefix+"2/64")
	host.AddRoute("::/0", host.Inner6.Prev())
	return host
}

func TestBIRDSpreadsFlowsOverTwoGatewaysAndSurvivesLosingOne(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	second := lab.NewHost(t, "c")
	core := lab.NewHost(t, "core")
	second.Addr = netip.MustParseAddr("2001:db8:c::1")
	lab.Connect(second, lab.Uplink, net.Router, "to-c", lab.Veth)
	second.AddAddress(lab.Uplink, "2001:db8:c::1/64")
	net.Router.AddAddress("to-c", "2001:db8:c::fe/64")
	second.AddRoute("::/0", netip.MustParseAddr("2001:db8:c::fe"))
	lab.Connect(net.B, "core0", core, "core0", lab.Veth)
	lab.Connect(second, "core0", core, "core1", lab.Veth)
	office := addSite(t, net.A, "fd01::")
	server := addSite(t, core, "fd02::")

	unnumbered := lab.Options(zeroEnabled, lab.Set("addresses", nil))
	branch := net.Start(net.A, unnumbered, lab.AddTunnel(lab.Table{"name": "tun1", "remote": second.Addr.String()}))
	net.Start(net.B, unnumbered)
	net.Start(second, unnumbered)
	for i, router := range []*lab.Host{net.A, net.B, second, core} {
		startBIRD(t, router, i+1)
	}
	waitNextHops := func(limit time.Duration, count int) {
		t.Helper()
		lab.Wait(t, limit, fmt.Sprint(count, " next hops in both directions"), func() bool {
			return strings.Count(branch.Run("ip", "-6", "route", "show", "fd02::/64"), " via ") == count &&
				strings.Count(core.Run("ip", "-6", "route", "show", "fd01::/64"), " via ") == count
		})
	}
	waitNextHops(2*lab.Patience, 2)
	office.WaitReachable(server.Inner6)
	underlay := net.Router.Capture()
	flows := lab.StartFlows(office, server, server.Inner6, lab.FlowOptions{Count: 32, Interval: 100 * time.Millisecond})
	flows.WaitWhole(lab.Patience)
	for _, gateway := range []*lab.Host{net.B, second} {
		if len(flows.Among(underlay.Packets()).Where(func(p lab.Packet) bool { return p.Dst == gateway.Addr })) == 0 {
			t.Errorf("no flow went to gateway %s", gateway.Name)
		}
	}
	underlay.Stop()

	net.Router.Nft(`table ip6 cut { chain forward { type filter hook forward priority 0; iifname "to-b" drop; oifname "to-b" drop; }; }`)

	// Patience is half of OSPF's dead time, so only the carrier can have told BIRD.
	waitNextHops(lab.Patience, 1)
	flows.WaitWhole(lab.Patience)
	report := flows.Stop()
	if report.Lost == 0 {
		t.Error("the dead path cost no packet")
	}
	must(t, lab.Transfer(server, office, office.Inner6, 1<<20))

	net.Router.Nft("delete table ip6 cut")
	waitNextHops(2*lab.Patience, 2)
}
