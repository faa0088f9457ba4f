package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const firstSourcePort, sourcePortCount = 50000, 8

var fixedSourcePort = lab.Set("source_ports", "fixed")

var sourcePortRange = lab.Set("source_ports", fmt.Sprint(firstSourcePort, "-", firstSourcePort+sourcePortCount-1))

// requireOnePortPerFlow returns the outer source port of each flow, by its inner one.
func requireOnePortPerFlow(t *testing.T, flows *lab.Flows, capture *lab.Capture) map[uint16]uint16 {
	t.Helper()
	ports := map[uint16]uint16{}
	for _, p := range flows.Among(capture.Packets()) {
		inner, _ := p.Inner()
		if earlier, seen := ports[inner.SrcPort]; seen && earlier != p.SrcPort {
			t.Fatalf("a flow moved from port %d to %d", earlier, p.SrcPort)
		}
		ports[inner.SrcPort] = p.SrcPort
	}
	return ports
}

func TestFlowsKeepToOneSourcePortEachAndEveryPortIsWatched(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), lab.Set("reroute", false), fixedSourcePort, lab.Only(net.A, sourcePortRange))
		a.WaitDatapath(datapath)
		capture := net.Router.Capture()
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 128, Interval: 100 * time.Millisecond})
		flows.WaitWhole(lab.Patience)

		net.Router.Nft(fmt.Sprintf(`table ip6 one_port { chain forward { type filter hook forward priority 0;
			udp sport %d udp checksum 0 drop; }; }`, firstSourcePort+5))

		a.WaitReason("path_drops_zero")
		flows.WaitWhole(lab.Patience)
		report := flows.Stop()
		if report.Lost == 0 {
			t.Error("the fault cost no packet")
		}
		used := map[uint16]bool{}
		for _, port := range requireOnePortPerFlow(t, flows, capture) {
			used[port] = true
			if port < firstSourcePort || port >= firstSourcePort+sourcePortCount {
				t.Fatalf("port %d is outside the range", port)
			}
		}
		if len(used) != sourcePortCount {
			t.Errorf("128 flows used only the ports %v", used)
		}
		for _, p := range capture.Packets().From(b) {
			if p.DstPort != 0 && (p.SrcPort != lab.Port || p.DstPort != lab.Port) {
				t.Fatalf("the end with a fixed source port sent from %d to %d", p.SrcPort, p.DstPort)
			}
		}
	})
}

func TestReportsAboutAnySourcePortAreHeard(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		net.StartVXLAN(acceptsZero)
		capture := net.Router.Capture()
		a := net.Start(net.A, on(datapath), vxlanEncap, sourcePortRange, lab.Set("probe_address", net.B.Inner4.String()))
		a.WaitSending(zero)

		for i := range uint16(sourcePortCount) {
			sent := capture.WaitFor("a keepalive from each port", func(p lab.Packet) bool { return p.SrcPort == firstSourcePort+i && p.Src == a.Addr })
			before := a.Tunnel().ICMP.Accepted
			net.Router.ForgeUnreachable(sent, 4)
			a.WaitFor(lab.Patience, "the report", func(s tunnel.TunnelStatus) bool { return s.ICMP.Accepted > before })
		}

		net.SetPathMTU(1400)
		must(t, lab.Transfer(a, net.B, net.B.Inner6, 1<<20))
		a.WaitFor(lab.Patience, "the true MTU", func(s tunnel.TunnelStatus) bool { return s.PathMTU == 1400 })
	})
}
