package e2e

import (
	"encoding/json"
	"flag"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// startTwoPaths returns once both ends send on the first of two healthy paths.
func (n *network) startTwoPaths(options ...lab.Option) (a, b *lab.Daemon) {
	n.t.Helper()
	a, b = n.StartZeroPair(n.AddBackup(), lab.Options(options...))
	waitOnPath(0, lab.Patience, a, b)
	return a, b
}

func waitOnPath(index int, limit time.Duration, daemons ...*lab.Daemon) {
	for _, d := range daemons {
		d.WaitPaths(limit, index)
	}
}

func waitOnBackup(daemons ...*lab.Daemon) {
	for _, d := range daemons {
		d.WaitFor(lab.Patience, "the backup", func(s tunnel.TunnelStatus) bool { return s.Paths[1].InUse })
	}
}

func requireAlwaysUp(t *testing.T, since time.Time, daemons ...*lab.Daemon) {
	t.Helper()
	for _, d := range daemons {
		requireHistory(t, d, since, "up", func(c tunnel.Change) bool { return c.State == "up" })
	}
}

// requireNoLoss runs traffic both ways through a change.
func (n *network) requireNoLoss(change func()) {
	n.t.Helper()
	both := n.StartBothWays(thousandAmongMany)
	both.FromA.WaitWhole(lab.Patience)
	both.FromB.WaitWhole(lab.Patience)
	start := time.Now()
	change()
	waitSent(n.t, both.FromA, 1000)
	end := time.Now()
	for _, flows := range []*lab.Flows{both.FromA, both.FromB} {
		flows.Stop()
		if flows.SentBetween(start, end).Lost > 0 {
			n.t.Errorf("packets were lost: %+v", flows.SentBetween(start, end))
		}
	}
}

// requirePromiseKept times a failover. A busy machine can delay any one trial, so a late one is repeated.
// It returns the daemons of the trial that was in time.
func requirePromiseKept(t *testing.T, fault lab.UplinkFault, options ...lab.Option) (a, b *lab.Daemon) {
	t.Helper()
	const (
		trials = 3
		// slack is small enough that a promise of 50 ms cannot be kept by noticing silence, which takes over 300 ms.
		slack = 200 * time.Millisecond
		// longestDelay is short of the 3 s in which a path goes down. No trial may be later.
		longestDelay = 2 * time.Second
	)
	for range trials {
		a, b, took := fault.Measure(newNetwork(t).Network, options...)
		t.Logf("traffic was whole after %v", took)
		if took <= fault.Promise+slack {
			return a, b
		}
		if took > fault.Promise+longestDelay {
			break
		}
		a.Stop()
		b.Stop()
	}
	t.Fatalf("the promise of %v was not kept", fault.Promise)
	return nil, nil
}

func TestTunnelLeavesAFailingUplink(t *testing.T) {
	t.Parallel()
	// A busy machine makes the round trip rise, as a full link does, and a tunnel is slow to leave one of those.
	turns := make(chan struct{}, 4)
	for _, fault := range lab.UplinkFaults {
		t.Run(fault.Name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				turns <- struct{}{}
				defer func() { <-turns }()
				punctual(t)

				a, b := requirePromiseKept(t, fault, on(datapath), favoured)

				for _, d := range []*lab.Daemon{a, b} {
					d.WaitFor(lab.Patience, "a warning", warnsAbout("path_unusable", a.Addr.String()))
					if s := d.Tunnel(); s.State != "up" || s.Counters.PathSwitches == 0 || !strings.Contains(s.Path, lab.BackupAddr.String()) {
						t.Errorf("%+v", s)
					}
					requireText(t, d.Output(), "switched from")
				}
				a.WaitDatapath(datapath)
			})
		})
	}
}

func TestGoingBackLosesNothingAndTCPCrossesEverySwitch(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.startTwoPaths(on(datapath), sharedKeys(t, "a key of sixteen or more letters"))
		start := time.Now()
		stream := lab.StartStream(a, b, b.Inner6, 200_000)
		mend := net.KillUplink()
		waitOnBackup(a, b)

		net.requireNoLoss(func() {
			mend()
			mended := time.Now()
			waitOnPath(0, 2*lab.Patience, a, b)
			if time.Since(mended) < 10*time.Second {
				t.Errorf("it went back after only %v", time.Since(mended))
			}
		})

		stream.WaitMoving(lab.Patience)
		must(t, stream.Stop())
		requireAlwaysUp(t, start, a, b)
		if s := a.Tunnel(); s.Counters.PathSwitches != 2 || hasWarning(s, "path_unusable") {
			t.Errorf("%+v", s)
		}
	})
}

func TestFlappingUplinkIsLeftUntilItSteadies(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.startTwoPaths()
	net.StartBothWays(steadyFlows)
	flap := func() {
		mend := net.KillUplink()
		time.Sleep(time.Second)
		mend()
		time.Sleep(time.Second)
	}
	for a.Tunnel().Paths[0].InUse || b.Tunnel().Paths[0].InUse {
		flap()
	}

	net.requireNoLoss(func() {
		for range 12 {
			flap()
		}
	})

	waitOnPath(0, 2*lab.Patience, a, b)
}

func TestPathsOfAnUplinkThatComesBackAreAllHeldDown(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	addresses := []string{net.B.Addr.String(), net.AddPeerAddresses(1)[0].String()}
	a, b := net.startTwoPaths(lab.Only(net.A, lab.Set("remote", addresses)), lab.Only(net.B, lab.Set("local", addresses)))
	net.StartBothWays(steadyFlows)
	bySecondUplink := func(s tunnel.TunnelStatus) bool { return s.Local == lab.BackupAddr.String() }
	a.Sysctl("net.ipv6.conf."+lab.Uplink+".keep_addr_on_down", "1")
	a.Run("ip", "link", "set", lab.Uplink, "down")
	a.WaitFor(lab.Patience, "the second uplink", bySecondUplink)

	mended := time.Now()
	a.SetUp(lab.Uplink)
	a.Run("ip", "route", "add", "default", "via", "2001:db8:a::fe")

	a.WaitFor(2*lab.Patience, "the first uplink", func(s tunnel.TunnelStatus) bool { return !bySecondUplink(s) })
	if took := time.Since(mended); took < 10*time.Second {
		t.Errorf("it went back after only %v: %+v", took, a.Tunnel().History)
	}
	net.RequireTransfer(a, b)
}

func TestUplinkThatTheTunnelFillsIsNotLeft(t *testing.T) {
	t.Parallel()
	each(t, []string{"TCP", "UDP"}, func(t *testing.T, load string) {
		const kilobits = 2000
		net := newNetwork(t, noOffloads)
		a, b := net.startTwoPaths()
		for link, h := range map[string]*lab.Host{lab.Uplink: net.A, "to-a": net.Router.Host} {
			h.Run("tc", "qdisc", "add", "dev", link, "root", "tbf", "rate", "2mbit", "burst", "4k", "latency", "200ms")
		}

		if load == "TCP" {
			lab.StartStream(a, b, b.Inner6, 0)
			lab.StartStream(b, a, a.Inner6, 0)
		} else {
			lab.StartFlows(b, a, a.Inner6, lab.FlowOptions{Count: 4, Size: 1000, Interval: 8 * time.Millisecond})
			requireWarning(t, b, "data_lost")
		}

		watchStatus(t, a, 15*time.Second, func(s tunnel.TunnelStatus) {
			if s.Counters.PathSwitches+b.Tunnel().Counters.PathSwitches > 0 {
				t.Errorf("a full link of %d kbit/s was left: %+v\n%+v", kilobits, s.History, b.Tunnel().History)
			}
		})
		// Keepalives alone fit in the burst, and are never delayed.
		if shaped := net.Shaped(); shaped.Delayed < 1000 {
			t.Errorf("the link was not full: %+v", shaped)
		}
	})
}

func TestEachPathHasItsOwnVerdictAndTheNarrowestSetsTheMTU(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		both := net.AddBackup()
		net.A.SetMTU(lab.Backup, 1400)
		net.Router.SetMTU("to-a2", 1400)
		net.Router.Drop(lab.FromUplink(lab.Backup), lab.ZeroChecksum())
		zeroData := net.Router.Capture()
		a, b := net.StartZeroPair(both, on(datapath))
		a.WaitFor(lab.Patience, "both verdicts", func(s tunnel.TunnelStatus) bool {
			return s.Paths[0].InUse && s.Paths[0].SendChecksum == zero && s.Paths[1].Reason == "path_drops_zero" && s.PathMTU == 1500 && s.MTU == 1344
		})
		var d tunnel.Diagnosis
		must(t, json.Unmarshal([]byte(outputOf(t, a, "probe", lab.Device, "--path", "2", "--json")), &d))
		if d.Local != lab.BackupAddr.String() {
			t.Errorf("%+v", d)
		}
		requireFailure(t, a.Command("probe", lab.Device, "--path", "3"), "no path 3")
		requireText(t, outputOf(t, a, "status"), "path 1", "up, in use; zero checksums", "path 2", "up; calculated checksums")
		flows := lab.StartFlows(a, b, b.Inner6, steadyFlows)

		net.KillUplink()

		waitOnBackup(a)
		flows.WaitWhole(lab.Patience)
		if sent := zeroData.Packets().Data().Zero().Where(func(p lab.Packet) bool { return p.Src == lab.BackupAddr }); len(sent) > 0 || a.Tunnel().MTU != 1344 {
			t.Errorf("%d packets left by the backup without a checksum; %+v", len(sent), a.Tunnel())
		}
	})
}

func TestLinkThatComesLateIsWaitedFor(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.A, lab.Set("local", []string{lab.Backup, lab.Uplink})),
		lab.Only(net.B, lab.Set("remote", []string{lab.BackupAddr.String(), net.A.Addr.String()})))
	requireWarning(t, a, "path_unusable", "the interface lte0 does not exist")

	net.requireNoLoss(func() {
		net.AddBackup()
		waitOnPath(0, lab.Patience, a, b)
	})
}

func TestPathsComeAndGoByReloadAndOutliveARestartWithNoLoss(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), managed)
		a.Run("ip", "link", "set", lab.Device, "txqueuelen", "5000") // for a start that is slow on a busy machine
		both := net.AddBackup()
		net.requireNoLoss(func() {
			a.Reload(both)
			b.Reload(both)
			waitOnPath(0, lab.Patience, a, b)
			a.Restart()
		})
		if s := b.Tunnel(); s.Counters.PathSwitches > 0 {
			t.Errorf("a restart was taken for a fault of one path: %+v", s.History)
		}

		mend := net.KillUplink()
		waitOnBackup(a, b)
		net.requireNoLoss(a.Restart)
		mend()
		waitOnPath(0, 2*lab.Patience, a, b)

		net.requireNoLoss(func() {
			a.Reload(lab.Set("local", lab.Backup))
			a.WaitFor(lab.Patience, "one path", func(s tunnel.TunnelStatus) bool { return len(s.Paths) == 1 })
			b.Reload(lab.Set("remote", lab.BackupAddr.String()))
		})
	})
}

// This runs alone, since it takes every core.
func TestShortIntervalKeepsTheCarrierOnBusyCores(t *testing.T) {
	net := newNetwork(t)
	a, b := net.startTwoPaths(lab.Set("keepalive_interval", "10ms"))
	for range 2 * runtime.NumCPU() {
		net.Router.Spawn(exec.Command("sh", "-c", "while :; do :; done"))
	}
	start := time.Now()
	stream := lab.StartStream(a, b, b.Inner6, 0)

	time.Sleep(*saturation)

	must(t, stream.Stop())
	requireAlwaysUp(t, start, a, b)
}

var saturation = flag.Duration("saturation", 10*time.Second, "how long the cores are kept busy under short keepalives")

func TestUplinksRecipeWorks(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	manual := recipeAt(t, "uplinks.md", "Uplinks and roaming")
	net.AddBackup()
	manual.Text = strings.ReplaceAll(manual.Text, "wan0", lab.Uplink)
	a := net.Start(net.A, manual.Config(0))
	b := net.Start(net.B, manual.Config(1))
	waitOnPath(0, lab.Patience, a, b)

	net.KillUplink()

	waitOnBackup(a, b)
	net.RequireTransfer(a, b)
}
