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
		count := 0
		for _, s := range d.Status().Tunnels {
			if met(s) {
				count++
			}
		}
		return count == len(d.Config.Tunnels)
	})
}

// requireTimeoutsExtended wants the service manager to be asked for more time again and again after a notification.
func requireTimeoutsExtended(d *lab.Daemon, after string, times int) {
	d.Manager.WaitFor(after)
	for range times {
		d.Manager.WaitFor("EXTEND_TIMEOUT_USEC=")
	}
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
	a := net.Prepare(net.A, zeroEnabled, many, on(tunnel.DatapathKernel), lab.Managed())
	b := net.Prepare(net.B, zeroEnabled, many, on(tunnel.DatapathSocket))
	ends := []*lab.Daemon{a, b}

	start := time.Now()
	for _, d := range ends {
		d.Launch()
		defer func() { // After a kill, the kernel would take a minute to delete the devices one by one.
			d.Signal(syscall.SIGINT)
			if d == a {
				requireTimeoutsExtended(a, "STOPPING=1", 3)
			}
			must(t, d.WaitExit(time.Minute))
		}()
	}
	a.Manager.WaitFor("EXTEND_TIMEOUT_USEC=")
	a.Manager.WaitFor("READY=1")
	for _, d := range ends {
		waitEveryTunnel(t, d, deadline, "up", func(s tunnel.TunnelStatus) bool { return s.State == "up" })
	}
	if took := time.Since(start); took > deadline {
		t.Errorf("the tunnels took %v to come up", took)
	}

	keepalives := net.Router.Count(lab.From(a), lab.Control())
	counting := time.Now()
	waitEveryTunnel(t, a, 2*time.Minute, "on the kernel path", func(s tunnel.TunnelStatus) bool { return s.Datapath == tunnel.DatapathKernel })
	for vni := 2; vni <= tunnels; vni++ {
		a.WaitReachable(addr(vni, b.Host))
	}
	must(t, lab.Transfer(a, b, addr(tunnels, b.Host), 1<<20))
	waitKeepaliveRounds(net, a, b)

	// With keepalives of its own, each tunnel would send several packets a second.
	if rate := float64(keepalives.Hits()) / max(time.Since(counting).Seconds(), 1); rate >= tunnels/2 {
		t.Errorf("%.0f control messages crossed each second, so the tunnels do not share their keepalives", rate)
	}
	requireSmall := func(d *lab.Daemon) {
		if peak := d.PeakMiB(); peak >= mostMiB {
			t.Errorf("%s held %.0f MiB", d.Name, peak)
		}
	}
	requireSmall(a) // The peak is that of one process, so the restart forgets it.
	restarted := time.Now()
	a.Restart()
	for _, s := range slices.Concat(a.Status().Tunnels, b.Status().Tunnels) {
		if s.State != "up" || s.Since.After(restarted) {
			t.Fatalf("after a restart: %+v", s)
		}
	}
	for _, span := range []time.Duration{time.Second, 5 * time.Second} { // The second is long enough to end the path.
		a.LoseAddress(span)
		back := time.Now()
		a.Status()
		a.WaitReachable(addr(tunnels, b.Host))
		took := time.Since(back)
		generous := 3*time.Second + span
		if took > generous {
			t.Errorf("after %v without the local address, status and traffic took %v", span, took)
		}
	}
	waited := func(c tunnel.Change) bool { return c.State == "waiting" }
	a.WaitFor(lab.Patience, "a sign that the loss ended the path", func(s tunnel.TunnelStatus) bool { return slices.ContainsFunc(s.History, waited) })
	requireSmall(a)
	requireSmall(b)
}

// Each spoke is a daemon of its own, so nothing paces them but the hub. This too runs alone.
func TestManyPeersMeetOneRestartedHub(t *testing.T) {
	const peers, deadline = 100, 30 * time.Second
	inner := func(peer, end int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("fd80:%d::%d", peer+1, end)) }
	tunnelOf := func(peer, end int, key string, outer netip.Addr) lab.Option {
		return lab.AddTunnel(lab.Table{"name": fmt.Sprint("peer", peer), key: outer.String(), "addresses": []string{inner(peer, end).String() + "/64"}})
	}
	noTunnel := func(c *lab.Config) { c.Tunnels = nil }
	net := newNetwork(t)
	hub := net.Prepare(net.A, noTunnel, zeroEnabled)
	var spokes []*lab.Daemon
	for peer, outer := range net.AddPeerAddresses(peers) {
		hub.Configure(tunnelOf(peer, 1, "remote", outer))
		spokes = append(spokes, net.Start(net.B, noTunnel, tunnelOf(peer, 2, "local", outer), zeroEnabled, on(tunnel.DatapathSocket)))
	}
	t.Cleanup(func() { // Together, they wait for the kernel once instead of a hundred times.
		for _, spoke := range spokes {
			spoke.Signal(syscall.SIGTERM)
		}
	})
	requireAllOnZero := func() {
		start := time.Now()
		hub.Start()
		onZero := func(s tunnel.TunnelStatus) bool { return s.State == "up" && s.SendChecksum == zero }
		waitEveryTunnel(t, hub, deadline, "on zero", onZero)
		for _, spoke := range spokes {
			spoke.WaitFor(deadline-time.Since(start), "zero checksums", onZero)
		}
		t.Logf("all were on zero after %v", time.Since(start).Round(time.Millisecond))
		for peer := range spokes {
			hub.WaitReachable(inner(peer, 2))
		}
		for _, d := range append(spokes, hub) {
			for _, s := range d.Status().Tunnels {
				if slices.ContainsFunc(s.History, func(c tunnel.Change) bool { return c.Reason == "path_drops_zero" }) {
					t.Fatalf("%s of %s took the crowd for a fault of its path: %+v", s.Name, d.Name, s.History)
				}
			}
		}
	}
	requireAllOnZero()

	hub.Stop()
	for _, spoke := range spokes {
		spoke.WaitState("down")
	}
	requireAllOnZero()

	hub.Stop() // and back before the spokes notice
	requireAllOnZero()
	hub.Stop()
}
