package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// waitEveryTunnel asks seldom, because the status of many tunnels is costly.
func waitEveryTunnel(t *testing.T, d *lab.Daemon, limit time.Duration, what string, met func(tunnel.TunnelStatus) bool) {
	t.Helper()
	lab.Wait(t, limit, fmt.Sprintf("every tunnel of %s to be %s", d.Name, what), func() bool {
		time.Sleep(250 * time.Millisecond)
		return !slices.ContainsFunc(d.Status().Tunnels, func(s tunnel.TunnelStatus) bool { return !met(s) })
	})
}

// This runs alone: every device takes the kernel's host-wide lock, which other tests need too.
func TestThousandTunnelsToOnePeer(t *testing.T) {
	const tunnels, deadline, mostMiB = 1000, 30 * time.Second, 150
	addr := func(vni int, h *lab.Host) netip.Addr {
		return netip.MustParseAddr(fmt.Sprintf("fd80:%d::%d", vni, h.Inner4.As4()[3]))
	}
	many := func(c *lab.Config) {
		for vni := 2; vni <= tunnels; vni++ {
			lab.AddTunnel(lab.Table{"name": fmt.Sprint("many", vni), "vni": vni, "addresses": []string{addr(vni, c.Local).String() + "/64"}})(c)
		}
	}
	net := newNetwork(t)
	a := net.Prepare(net.A, zeroEnabled, many, on(tunnel.DatapathKernel))
	b := net.Prepare(net.B, zeroEnabled, many, on(tunnel.DatapathSocket))
	ends := []*lab.Daemon{a, b}

	start := time.Now()
	for _, d := range ends {
		d.Launch()
		t.Cleanup(func() { // After a kill, the kernel would take a minute to delete the devices one by one.
			d.Signal(syscall.SIGTERM)
			must(t, d.WaitExit(time.Minute))
		})
	}
	for _, d := range ends {
		waitEveryTunnel(t, d, deadline, "up", func(s tunnel.TunnelStatus) bool { return s.State == "up" })
	}
	if took := time.Since(start); took > deadline {
		t.Errorf("the tunnels took %v to come up", took)
	}

	keepalives, counting := net.Router.Count(lab.From(a), lab.Control()), time.Now()
	waitEveryTunnel(t, a, 2*time.Minute, "on the kernel path", func(s tunnel.TunnelStatus) bool { return s.Datapath == tunnel.DatapathKernel })
	for vni := 2; vni <= tunnels; vni++ {
		a.WaitReachable(addr(vni, b.Host))
	}
	must(t, lab.Transfer(a, b, addr(tunnels, b.Host), 1<<20))
	waitKeepaliveRounds(net, a, b)

	// With keepalives of its own, each tunnel would send several packets a second.
	if rate := float64(keepalives.Hits()) / max(time.Since(counting).Seconds(), 1); rate >= tunnels {
		t.Errorf("%.0f control messages crossed each second, so the tunnels do not share their keepalives", rate)
	}
	for _, d := range ends {
		if peak := d.PeakMiB(); peak >= mostMiB {
			t.Errorf("%s held %.0f MiB", d.Name, peak)
		}
	}
}
