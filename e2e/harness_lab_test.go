package e2e

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// These tests check the lab's instruments on the bare underlay, with no daemon.

func TestLabCarriesTrafficOnEveryKindOfLink(t *testing.T) {
	t.Parallel()
	for _, kind := range []lab.LinkKind{lab.Veth, lab.NoOffloads, lab.Wire} {
		net := newNetwork(t, lab.Topology{Routers: 3, Links: kind})
		oversized := net.Router.Count(lab.LongerThan(1500))

		must(t, lab.Transfer(net.A, net.B, net.B.Addr, 1<<20))

		if crossedWhole := oversized.Hits() > 0; crossedWhole != (kind == lab.Veth) {
			t.Errorf("%v: %d packets were over the MTU", kind, oversized.Hits())
		}
	}
}

func TestLabFlowsNoticeOneDeadLeg(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, lab.Topology{Legs: 4})
	flows := lab.StartFlows(net.A, net.B, net.B.Addr, lab.FlowOptions{Count: 64})
	flows.WaitWhole(lab.Patience)

	broken := time.Now()
	fault := net.Router.Drop(lab.OnLeg(2), lab.UDP())
	fault.WaitHit()
	fault.Remove()

	since := flows.WaitWhole(lab.Patience)
	if since.Before(broken) {
		t.Errorf("the flows claim to be whole since %v before the fault", broken.Sub(since))
	}
	report := flows.Stop()
	if uint64(report.Lost) < fault.Hits() || report.Lost > report.Sent/2 {
		t.Errorf("the router dropped %d, and the flows report %+v", fault.Hits(), report)
	}
}

func TestLabRouterRewritesOnlyWhatMatches(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	arrived := net.B.CaptureOn(lab.Uplink)
	net.Router.Corrupt(9, 0x20, lab.From(net.A), lab.ZeroChecksum(), lab.Data())
	net.Router.SetLabel(0x12345, lab.Labelled())
	net.Router.SetECN(3, lab.PayloadAt(8, 'a', 'B'))
	net.Router.SetDSCP(46, lab.Checksummed(), lab.Percent(100))
	net.Router.Drop(lab.Percent(0))

	checksummed := lab.Outer(net.A, net.B, lab.Geneve(1, lab.TypeExperimental, []byte("abc")))
	unchecked := checksummed
	unchecked.Zero = true
	unchecked.Label = 7
	net.A.Inject(checksummed, unchecked)

	got := arrived.WaitFor("the checksummed packet", func(p lab.Packet) bool { return p.IsData() && !p.Zero })
	if _, text := got.Carried(); string(text) != "abc" || got.Label != 0 || got.TrafficClass != 46<<2 {
		t.Errorf("the checksummed packet arrived as %+v", got)
	}
	got = arrived.WaitFor("the zero-checksum packet", func(p lab.Packet) bool { return p.Zero })
	if _, text := got.Carried(); string(text) != "aBc" || got.Label != 0x12345 || got.TrafficClass != 3 {
		t.Errorf("the zero-checksum packet arrived as %+v", got)
	}

	file := filepath.Join(t.TempDir(), "lab.pcap")
	must(t, arrived.Packets().Data().Checksummed().WritePcap(file))
	status := net.B.Run("tshark", "-r", file, "-o", "udp.check_checksum:TRUE", "-T", "fields", "-E", "occurrence=f", "-e", "udp.checksum.status")
	if strings.TrimSpace(status) != "1" {
		t.Errorf("tshark rates the injected checksum %q, want 1 (good)", status)
	}
}

func TestLabReportsReachTheSender(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	capture := net.A.CaptureOn(lab.Uplink)
	waitTooBig := func(mtu string) {
		capture.WaitFor("Packet Too Big", func(p lab.Packet) bool { return p.Src == net.Router.Addr && p.Payload[0] == 2 })
		if route := net.A.Run("ip", "route", "get", net.B.Addr.String()); !strings.Contains(route, "mtu "+mtu) {
			t.Errorf("want MTU %s on the route: %s", mtu, route)
		}
		capture.Reset()
	}
	must(t, net.A.PingSize(net.B.Addr, 1500))

	net.SetPathMTU(1400)
	must(t, net.A.PingSize(net.B.Addr, 1400))
	if net.A.PingSize(net.B.Addr, 1401) == nil {
		t.Error("1401 bytes crossed a path of 1400")
	}
	waitTooBig("1400")

	net.A.ListenUDP(net.A.Addr, lab.Port)
	net.Router.ForgeTooBig(lab.Outer(net.A, net.B, make([]byte, 1350)), 1300)
	waitTooBig("1300")
}

func TestLabFramesKeepTheirTags(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	host := net.AddBridgedHost(net.A, "br0")
	sender := host.OpenFrames(lab.Uplink)
	receiver := net.A.OpenFrames("lan0")
	for _, vlans := range [][]uint16{nil, {7}, {7, 8}} {
		frame := lab.Frame(lab.TypeExperimental, make([]byte, 50), vlans...)
		sender.Send(frame)
		receiver.WaitFor(frame)
	}
}
