package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// In these tests B is the hub, and A a spoke that has to find a way to it.

// requireOutage wants a fault to lose packets, and traffic both ways to be whole within a time of when fault returns.
func (n *network) requireOutage(limit time.Duration, what string, fault func()) {
	n.t.Helper()
	both := n.StartBothWays(steadyFlows)
	both.FromA.WaitWhole(lab.Patience)
	both.FromB.WaitWhole(lab.Patience)
	waitSent(n.t, both.FromA, 1500) // A tunnel that carries data watches its path more closely.
	before := time.Now()

	fault()

	start := time.Now()
	took := max(both.FromA.WaitWhole(lab.Patience).Sub(start), both.FromB.WaitWhole(lab.Patience).Sub(start))
	end := time.Now()
	lost := 0
	for _, flows := range []*lab.Flows{both.FromA, both.FromB} {
		flows.Stop()
		lost += flows.SentBetween(before, end).Lost
	}
	n.t.Logf("%s: whole after %v, and %d packets lost", what, took.Round(time.Millisecond), lost)
	if lost == 0 {
		n.t.Errorf("%s: nothing was lost, so the fault did not bite", what)
	}
	if took > limit {
		n.t.Errorf("%s: traffic was whole only after %v, not within %v", what, took, limit)
	}
}

// requireZeroBothWays wants a datapath to carry data both ways, and the router to see no checksum on any of it.
func (n *network) requireZeroBothWays(datapath tunnel.Datapath, a, b *lab.Daemon) {
	n.t.Helper()
	for _, d := range []*lab.Daemon{a, b} {
		d.WaitSending(zero)
		d.WaitDatapath(datapath)
	}
	without := n.Router.Count(lab.Data(), lab.ZeroChecksum())
	with := n.Router.Count(lab.Data(), lab.Checksummed())
	carries := n.RequireTransfer
	if datapath == tunnel.DatapathKernel {
		carries = n.requireKernelCarries
	}
	carries(a, b)
	carries(b, a)
	if without.Hits() == 0 || with.Hits() > 0 {
		n.t.Errorf("%d packets of data had zero checksums, and %d had calculated ones", without.Hits(), with.Hits())
	}
}

// waitPathsUp waits until each daemon has so many paths, all of them up.
func waitPathsUp(count int, daemons ...*lab.Daemon) {
	isDown := func(p tunnel.PathStatus) bool { return p.State != "up" }
	for _, d := range daemons {
		d.WaitFor(lab.Patience, "its paths", func(s tunnel.TunnelStatus) bool {
			return len(s.Paths) == count && !slices.ContainsFunc(s.Paths, isDown)
		})
	}
}

func TestTwoUplinksShareOneNATAddress(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t)
		uplinks := net.AddBackup()
		outside := net.AddNAT().Outside().String()
		a, b := net.StartZeroPair(on(datapath), uplinks, net.hubAndSpoke())
		waitPathsUp(2, a, b)
		a.WaitPaths(lab.Patience, 0)
		byBackup := net.Router.Count(lab.FromUplink(lab.Backup), lab.Control())

		net.requireNoLoss(func() {
			lab.Wait(t, lab.Patience, "keepalives by the second uplink", func() bool { return byBackup.Hits() >= 5 })
		})

		s := b.Tunnel()
		if len(s.Paths) != 2 || s.Paths[0].Remote != outside || s.Paths[1].Remote != outside {
			t.Errorf("want two paths to %s: %+v", outside, s.Paths)
		}
		if len(s.Warnings) > 0 || b.Drops("auth_failed") > 0 || strings.Contains(b.Output(), "[WARN]") {
			t.Errorf("the hub is troubled: %+v", s)
		}
		net.requireZeroBothWays(datapath, a, b)

		net.requireOutage(1500*time.Millisecond, "the first uplink dies", func() { net.KillUplink() })

		net.requireZeroBothWays(datapath, a, b)
		if s := a.Tunnel(); s.Local != lab.BackupAddr.String() {
			t.Errorf("want the second uplink: %+v", s)
		}
	})
}

func TestFreshPortGetsPastDeadMappingsAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	nat := net.AddNAT()
	a, b := net.StartZeroPair(net.hubAndSpoke(), lab.Only(net.A, managed))
	var dead *lab.Fault

	net.requireOutage(12*time.Second, "the mappings die", func() { dead = nat.KillMappings() })

	dead.WaitHit()
	waitPathsUp(1, a, b)
	port := a.Tunnel().Paths[0].LocalPort
	if remote := b.Tunnel().Remote; port == 0 || remote != nat.Outside().String() {
		t.Fatalf("the spoke has the fresh port %d, and the hub sends to %s", port, remote)
	}
	net.requireZeroBothWays(tunnel.DatapathKernel, a, b)

	net.requireNoLoss(a.Restart)

	requireText(t, a.Output(), "adopted=true")
	if paths := a.Tunnel().Paths; len(paths) != 1 || paths[0].LocalPort != port {
		t.Errorf("want port %d to be kept: %+v", port, paths)
	}
	net.requireZeroBothWays(tunnel.DatapathKernel, a, b)
}

func TestSpokeWithNoLocalMovesToItsOtherUplink(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	net.AddBackup()
	net.addFirewall()
	a, b := net.StartZeroPair(net.hubAndSpoke())
	if s := a.Tunnel(); s.Local != a.Addr.String() {
		t.Fatalf("want the first uplink at first: %+v", s)
	}

	net.requireOutage(2500*time.Millisecond, "the first uplink dies", func() { net.KillUplink() })

	waitPathsUp(1, a, b)
	if local, remote := a.Tunnel().Local, b.Tunnel().Remote; local != lab.BackupAddr.String() || remote != local {
		t.Errorf("the spoke sends from %s, and the hub to %s", local, remote)
	}
	net.requireZeroBothWays(tunnel.DatapathKernel, a, b)
}

func TestSpokeLeavesAPreferredAddressThatIsDropped(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	net.addFirewall()
	a, b := net.StartZeroPair(net.hubAndSpoke())
	var moved string

	net.requireOutage(2500*time.Millisecond, "a new prefix comes", func() {
		net.Router.Drop(lab.From(a))
		net.Router.Drop(lab.To(a))
		moved = net.AddPrefix(1).String()
	})

	waitPathsUp(1, a, b)
	if local, remote := a.Tunnel().Local, b.Tunnel().Remote; local != moved || remote != moved {
		t.Errorf("the spoke sends from %s, and the hub to %s", local, remote)
	}
	requireText(t, a.Run("ip", "address", "show", lab.Uplink, "-deprecated"), a.Addr.String())
	net.requireZeroBothWays(tunnel.DatapathKernel, a, b)
}

func TestHubBehindAPortForward(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		outside := net.ForwardPort(16081)

		a, b := net.StartZeroPair(on(datapath), net.hubAndSpoke(), lab.Only(net.A, lab.Set("remote", outside.String())))

		net.requireZeroBothWays(datapath, a, b)
		if path := a.Tunnel().Paths[0]; path.Remote != outside.Addr().String() || path.RemotePort != outside.Port() {
			t.Errorf("want a path to %v: %+v", outside, path)
		}
		for _, d := range []*lab.Daemon{a, b} {
			if s := d.Tunnel(); len(s.Warnings) > 0 || d.Drops("auth_failed") > 0 {
				t.Errorf("%s is troubled: %+v", d.Name, s)
			}
		}
		requireText(t, a.Run(udptund, "check", "-c", a.ConfigPath), outside.String())
	})
}

// eachRoleOfRelease runs a parallel subtest with a release as the hub, and one with it as the spoke.
func eachRoleOfRelease(t *testing.T, version string, test func(net *network, role string, released lab.Option)) {
	t.Helper()
	each(t, []string{"hub", "spoke"}, func(t *testing.T, role string) {
		binary := lab.Binary(releasedBinary(t, version))
		punctual(t)
		net := newNetwork(t)
		end := net.A
		if role == "hub" {
			end = net.B
		}
		test(net, role, lab.Only(end, binary))
	})
}

// startCold has a daemon start again with nothing to adopt.
func startCold(t *testing.T, d *lab.Daemon) {
	t.Helper()
	d.Signal(os.Interrupt)
	must(t, d.WaitExit(lab.Patience))
	d.Start()
}

func TestNATRebindAndColdHubAreFollowedWithARelease(t *testing.T) {
	t.Parallel()
	eachRoleOfRelease(t, "0.3.0", func(net *network, _ string, released lab.Option) {
		nat := net.AddNAT()
		a, b := net.StartZeroPair(net.hubAndSpoke(), released)

		net.requireOutage(4*time.Second, "the NAT forgets", nat.Flush)

		b.WaitFor(lab.Patience, "the move", func(s tunnel.TunnelStatus) bool { return s.PeerMoved != nil })
		net.requireZeroBothWays(tunnel.DatapathKernel, a, b)

		net.requireOutage(4*time.Second, "the hub starts cold", func() { startCold(net.t, b) })

		net.requireZeroBothWays(tunnel.DatapathKernel, a, b)
	})
}

// 0.2.0 can be no hub, and works neither behind a NAT nor with two uplinks.
func TestColdHubFindsASpokeThatCannotIntroduceItself(t *testing.T) {
	t.Parallel()
	released := lab.Binary(releasedBinary(t, "0.2.0"))
	punctual(t)
	net := newNetwork(t)
	net.addFirewall()
	a, b := net.StartZeroPair(net.hubAndSpoke(), lab.Only(net.A, released))

	net.requireOutage(4*time.Second, "the hub starts cold", func() { startCold(t, b) })

	net.requireZeroBothWays(tunnel.DatapathKernel, a, b)
	waitDeviceMTUs(1432, a, b)
}

func waitDeviceMTUs(mtu int, a, b *lab.Daemon) {
	has := func(d *lab.Daemon) bool { return d.Link(lab.Device).Attrs().MTU == mtu }
	b.WaitFor(lab.Patience, "both devices to have the MTU of the narrowest path", func(tunnel.TunnelStatus) bool { return has(a) && has(b) })
}

func TestMTUOfUnequalUplinksIsAgreedWithARelease(t *testing.T) {
	t.Parallel()
	eachRoleOfRelease(t, "0.3.0", func(net *network, role string, released lab.Option) {
		uplinks := net.AddBackup()
		net.SetBackupMTU(1400)
		if role == "spoke" { // As a hub, 0.3.0 cannot tell two paths to one NAT address apart.
			net.AddNAT()
		}
		a, b := net.StartZeroPair(uplinks, net.hubAndSpoke(), released)

		waitPathsUp(2, a, b)

		waitDeviceMTUs(1332, a, b)
		net.RequireTransfer(a, b)
		net.RequireTransfer(b, a)
	})
}
