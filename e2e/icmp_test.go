package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// capturedFullSize pings at full size, and returns the outer packet: the best quote that a forger could have.
func capturedFullSize(t *testing.T, capture *lab.Capture, a, b *lab.Daemon) lab.Packet {
	t.Helper()
	must(t, a.PingSize(b.Inner6, 1500-tunOverhead))
	return capture.WaitFor("full-size data", func(p lab.Packet) bool { return p.Src == a.Addr && p.IsData() && len(p.Raw) == 1500 })
}

func waitReportsAccepted(d *lab.Daemon, count uint64) {
	d.WaitFor(lab.Patience, fmt.Sprint(count, " accepted reports"), func(s tunnel.TunnelStatus) bool { return s.ICMP.Accepted >= count })
}

func TestForgedTooBigNeverShrinksTheMTU(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath))
		a.WaitDatapath(datapath)
		capture := net.Router.Capture()
		quote := capturedFullSize(t, capture, a, b)
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4, Size: 1500 - tunOverhead - 48})
		start := time.Now()

		net.Router.ForgeTooBig(quote, 1300)

		// The report prompts a probe along the quoted flow. Even a forger who sees that probe gains nothing.
		waitReportsAccepted(a, 1)
		probe := capture.WaitFor("a probe on the quoted label", func(p lab.Packet) bool {
			return p.IsControl() && p.Label == quote.Label && len(p.Raw) == 1500
		})
		for range 10 {
			net.Router.ForgeTooBig(probe, 1280)
			net.Router.ForgeTooBig(quote, 1400)
			flows.WaitWhole(lab.Patience)
		}

		must(t, a.PingSize(b.Inner6, 1500-tunOverhead))
		net.RequireTransfer(a, b)
		report := flows.Stop()
		if report.Lost > 0 {
			t.Errorf("full-size datagrams were lost: %+v", report)
		}
		if fragments := capture.Packets().Where(func(p lab.Packet) bool { return p.Fragment }); len(fragments) > 0 {
			t.Errorf("%d outer fragments were sent", len(fragments))
		}
		requireUnchangedSince(t, start, a)
	})
}

func TestImplausibleReportsAreRejectedByCause(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair()
	quote := capturedFullSize(t, net.Router.Capture(), a, b)
	rejected := func(cause string) (count uint64) {
		status := a.Status()
		for _, port := range status.Ports {
			count += port.ICMP.RejectedBy[cause]
		}
		return count + status.Tunnels[0].ICMP.RejectedBy[cause]
	}
	before := a.Tunnel().ICMP.Accepted
	start := time.Now()

	for _, c := range []struct {
		cause string
		mtu   uint32
		edit  func(*lab.Packet)
	}{
		{"wrong_address", 1400, func(p *lab.Packet) { p.Dst = p.Dst.Next() }},
		{"wrong_address", 1400, func(p *lab.Packet) { p.DstPort++ }},
		{"short_quote", 1400, func(p *lab.Packet) { p.Payload = p.Payload[:4] }},
		{"wrong_header", 1400, func(p *lab.Packet) { p.Payload[0] |= 0x40 }},
		{"wrong_vni", 1400, func(p *lab.Packet) { p.Payload[5] = 9 }},
		{"mtu_too_small", 1279, func(*lab.Packet) {}},
		{"mtu_too_large", 9000, func(*lab.Packet) {}},
	} {
		forged := quote
		forged.Payload = slices.Clone(quote.Payload)
		c.edit(&forged)
		want := rejected(c.cause) + 1

		net.Router.ForgeTooBig(forged, c.mtu)

		lab.Wait(t, lab.Patience, "one rejection for "+c.cause, func() bool { return rejected(c.cause) == want })
	}

	if accepted := a.Tunnel().ICMP.Accepted - before; accepted > 0 {
		t.Errorf("%d reports were accepted", accepted)
	}
	must(t, a.PingSize(b.Inner6, 1500-tunOverhead))
	requireUnchangedSince(t, start, a)
}

func TestForgedUnreachableNeverTakesThePathDown(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath))
		a.WaitDatapath(datapath)
		quote := capturedFullSize(t, net.Router.Capture(), a, b)
		flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{})
		start := time.Now()

		// This lasts longer than the three intervals after which a path goes down.
		for code := uint8(0); time.Since(start) < 4*time.Second; code = (code + 1) % 7 {
			net.Router.ForgeUnreachable(quote, code)
			flows.WaitWhole(lab.Patience)
		}

		waitReportsAccepted(a, 7)
		last := a.Tunnel().ICMP.Last
		report := flows.Stop()
		if last == "" || report.Lost > 0 {
			t.Errorf("the last report is %q; %+v", last, report)
		}
		requireUnchangedSince(t, start, a)
	})
}

func TestTrueTooBigIsConfirmedAndObeyed(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath))
		stream := lab.StartStream(a, b, b.Inner6, modestRate)
		stream.WaitMoving(lab.Patience)
		before := a.Tunnel().ICMP.Accepted
		start := time.Now()

		net.SetPathMTU(1371)

		waitReportsAccepted(a, before+1)
		waitPathMTU(a, lab.Patience, 1371)
		stream.WaitMoving(lab.Patience)
		t.Logf("TCP moved after %v", time.Since(start).Round(time.Millisecond))
		must(t, stream.Stop())
		requireExactTUNMTU(t, a, b, 1371)
		requireHistory(t, a, start, "zero checksums", func(c tunnel.Change) bool { return c.SendChecksum == zero })
	})
}

func TestForgedReportsDoNotHideATrueLimit(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair()
	quote := capturedFullSize(t, net.Router.Capture(), a, b)
	start := time.Now()

	fault := net.Router.Drop(lab.From(a), lab.LongerThan(1460))
	lab.Wait(t, lab.Patience, "the true path MTU", func() bool {
		net.Router.ForgeTooBig(quote, 1300)
		return a.Tunnel().PathMTU == 1460
	})

	fault.WaitHit()
	requireExactTUNMTU(t, a, b, 1460)
	requireHistory(t, a, start, "not the forged MTU", func(c tunnel.Change) bool { return c.PathMTU != 1300 })
}
