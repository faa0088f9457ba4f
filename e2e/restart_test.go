package e2e

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// thousandAmongMany is 1,000 packets a second, on enough flows to meet every leg and source port.
var thousandAmongMany = lab.FlowOptions{Count: 50, Interval: 50 * time.Millisecond}

// favoured puts a daemon ahead of whatever else wants the cores.
var favoured = lab.Wrap("nice", "-n", "-15")

// managed is for a daemon that must be back before its peer misses it, however busy the other tests keep the cores.
var managed = lab.Options(lab.Managed(), favoured)

// The ways in which one daemon follows another.
func replace(d *lab.Daemon) { d.Replace() }
func restart(d *lab.Daemon) { d.Restart() }

// handovers are the two orderly ones, each with the option that it needs.
var handovers = map[string]struct {
	how    lab.Option
	change func(*lab.Daemon)
}{"replaced": {lab.Options(), replace}, "restarted": {managed, restart}}

func crash(d *lab.Daemon) {
	d.Kill()
	time.Sleep(time.Second)
	d.Start()
}

// crashWhileStarting kills the successor too, ever later in its start.
func crashWhileStarting(d *lab.Daemon) {
	for delay := 20 * time.Millisecond; delay < 500*time.Millisecond; delay *= 2 {
		d.Kill()
		d.Launch()
		time.Sleep(delay)
		d.Kill()
		d.Start()
		time.Sleep(500 * time.Millisecond) // The peer needs two answers from one daemon to count its data.
	}
}

func carrierChanges(d *lab.Daemon) string {
	return d.Run("unshare", "--mount", "sh", "-ec", "mount -t sysfs sysfs /sys; cat /sys/class/net/"+lab.Device+"/carrier_changes")
}

// hostState is all that others can see of a tunnel's device.
func hostState(d *lab.Daemon) string {
	const changing = `(?m)^.*(_lft|link/netns).*\n`
	text := d.Run("ip", "address", "show", lab.Device) + routesOf(d) + "carrier changes: " + carrierChanges(d)
	return regexp.MustCompile(changing).ReplaceAllString(text, "")
}

// requireSeamless runs traffic both ways through some changes of A's daemon. No packet, no flow and no device may notice.
func (n *network) requireSeamless(a, b *lab.Daemon, changes ...func(*lab.Daemon)) {
	t := n.t
	t.Helper()
	a.Run("ip", "route", "replace", "10.99.0.0/16", "dev", lab.Device)
	both := n.StartBothWays(thousandAmongMany)
	both.FromA.WaitWhole(lab.Patience)
	both.FromB.WaitWhole(lab.Patience)
	capture := n.Router.Capture()
	start := time.Now()
	before := a.Tunnel()
	hosts := hostState(a) + hostState(b)

	for _, change := range changes {
		change(a)
		if s := a.Tunnel(); s.Condition != before.Condition || !s.Since.Equal(before.Since) || s.Legs.Rerouted != before.Legs.Rerouted {
			t.Fatalf("from %+v\nto %+v", before, s)
		}
	}
	waitSent(t, both.FromA, 1500)

	end := time.Now()
	for _, flows := range []*lab.Flows{both.FromA, both.FromB} {
		flows.Stop()
		if d := flows.SentBetween(start, end); d.Lost > 0 {
			t.Errorf("%d of %d packets were lost", d.Lost, d.Sent)
		}
	}
	requireOnePortPerFlow(t, both.FromA, capture)
	for port, labels := range both.FromA.LabelsByFlow(capture.Packets()) {
		if len(labels) != 1 {
			t.Fatalf("the flow from port %d had the labels %#x", port, labels)
		}
	}
	if now := hostState(a) + hostState(b); now != hosts {
		t.Errorf("the devices went from\n%s\nto\n%s", hosts, now)
	}
	requireUnchangedSince(t, start, b)
	for _, s := range []tunnel.TunnelStatus{a.Tunnel(), b.Tunnel()} {
		isNew := func(w tunnel.Warning) bool { return !hasWarning(before, w.Kind) }
		if slices.ContainsFunc(s.Warnings, isNew) || s.Loss.Tx != nil && *s.Loss.Tx > 0.01 || s.Loss.Rx != nil && *s.Loss.Rx > 0.01 {
			t.Errorf("%+v", s)
		}
	}
	sent := uint64(both.FromA.SentBetween(start, end).Sent)
	counted := a.Tunnel().Counters.TxPackets - before.Counters.TxPackets
	if counted < sent*9/10 || counted > 2*sent {
		t.Errorf("%d packets were sent, and %d counted", sent, counted)
	}
}

// waitAllPortsProven waits until flows have no more cause to move.
func waitAllPortsProven(d *lab.Daemon) {
	d.WaitFor(lab.Patience, "all source ports", func(s tunnel.TunnelStatus) bool { return s.Legs.SourcePorts == 16 })
}

func TestKernelPathLosesNoPacketBetweenDaemons(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, lab.Option) (*network, *lab.Daemon, *lab.Daemon){
		"TUN, zero": func(t *testing.T, how lab.Option) (*network, *lab.Daemon, *lab.Daemon) {
			net := newNetwork(t)
			a, b := net.StartZeroPair(how, lab.Only(net.A, lab.Set("routes", []string{"10.98.0.0/16"})))
			return net, a, b
		},
		"TAP, calculated, with a key": func(t *testing.T, how lab.Option) (*network, *lab.Daemon, *lab.Daemon) {
			net := newNetwork(t, wireLinks)
			a, b := net.StartPair(how, onKernel, tapMode, sharedKeys(t, "a key of sixteen or more letters"))
			return net, a, b
		},
		"after a fallback": func(t *testing.T, how lab.Option) (*network, *lab.Daemon, *lab.Daemon) {
			net := newNetwork(t)
			a, b := net.StartZeroPair(how)
			waitAllPortsProven(a)
			net.Router.DropZeroFrom(a)
			a.WaitReason("path_drops_zero")
			return net, a, b
		},
		"off a dead leg": func(t *testing.T, how lab.Option) (*network, *lab.Daemon, *lab.Daemon) {
			net := newNetwork(t, eightLegs)
			a, b, flows := net.startLegFlows(how)
			waitAllPortsProven(a)
			fault := time.Now()
			net.KillLeg(net.BusiestLeg(), lab.UDP())
			requireHealed(t, flows, fault, 2*time.Second, lab.Patience)
			flows.Stop()
			requireLossShareForgotten(a, b)
			return net, a, b
		},
	} {
		t.Run(name+", replaced", func(t *testing.T) {
			t.Parallel()
			punctual(t)
			net, a, b := start(t, lab.Options())
			a.WaitDatapath(tunnel.DatapathKernel)
			waitAllPortsProven(a)
			net.requireSeamless(a, b, replace, replace)
		})
		t.Run(name+", under systemd", func(t *testing.T) {
			t.Parallel()
			punctual(t)
			net, a, b := start(t, managed)
			a.WaitDatapath(tunnel.DatapathKernel)
			waitAllPortsProven(a)
			net.requireSeamless(a, b, restart, crash, crashWhileStarting)
		})
	}
}

func TestCrashLosesNoPacketWithTheShortestKeepalives(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel, managed, lab.Set("keepalive_interval", "10ms"))
	waitAllPortsProven(a)
	waitAllPortsProven(b)

	net.requireSeamless(a, b, crash)
}

func requireLossShareForgotten(daemons ...*lab.Daemon) {
	for _, d := range daemons {
		d.WaitFor(lab.Patience, "no loss", func(s tunnel.TunnelStatus) bool { return measured(s.Loss.Tx, 0) && measured(s.Loss.Rx, 0) })
	}
}

func TestSocketPathLosesNoPacketThatItsQueuesHold(t *testing.T) {
	t.Parallel()
	for name, c := range handovers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			punctual(t)
			net := newNetwork(t)
			a, b := net.StartZeroPair(c.how, on(tunnel.DatapathSocket), lab.Set("flow_label", "kernel"))
			a.Run("ip", "link", "set", lab.Device, "txqueuelen", "5000") // for a start that is slow on a busy machine
			waitAllPortsProven(a)
			net.requireSeamless(a, b, c.change, c.change)
		})
	}
}

func TestPeerTakesAPauseOfUnderThreeIntervalsCalmly(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t, eightLegs)
	a, b := net.StartZeroPair(managed)
	waitAllPortsProven(a)

	net.requireSeamless(a, b, func(a *lab.Daemon) {
		a.Kill()
		watchStatus(t, b, 2*time.Second, func(s tunnel.TunnelStatus) {
			if len(s.Warnings) > 0 {
				t.Errorf("%+v", s.Warnings)
			}
		})
		a.Start()
	})

	if s := b.Tunnel(); s.Legs.Reroutes > 0 || strings.Contains(b.Output(), "[WARN]") {
		t.Errorf("%+v", s)
	}
}

func TestBridgePortAndOSPFSessionOutliveTheDaemon(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	office := addSite(t, net.B, "fd02::")
	bridged := net.AddBridgedHost(net.A, "br0")
	a, _ := net.StartZeroPair(lab.Managed(), lab.Only(net.A, lab.AddTunnel(lab.Table{"name": "tap0", "mode": "tap", "vni": 2, "bridge": "br0"})))
	bridged.DeleteAddress(lab.Uplink, bridged.Inner6.String()+"/64")
	startBIRD(t, net.A, 1)
	startBIRD(t, net.B, 2)
	a.WaitReachable(office.Inner6)
	monitor := a.Spawn(exec.Command("ip", "monitor", "link", "route"))
	lab.Wait(t, lab.Patience, "the monitor to listen", func() bool {
		a.Run("ip", "link", "set", "lo", "alias", fmt.Sprint(time.Now()))
		return monitor.Output() != ""
	})

	restart(a)
	crash(a)

	must(t, a.Ping(office.Inner6))
	if news := monitor.Output(); strings.Contains(news, "Deleted") || strings.Contains(news, "NO-CARRIER") {
		t.Errorf("the host heard:\n%s", news)
	}
	requireText(t, a.Run("ip", "link", "show", "tap0"), "master br0")
}

func TestConfigFileDecidesWhatIsAdopted(t *testing.T) {
	t.Parallel()
	for name, c := range handovers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			more := lab.Options(lab.AddTunnel(lab.Table{"name": "gone", "port": 7000}), lab.AddTunnel(lab.Table{"name": "remade", "vni": 2}))
			a, b := net.StartZeroPair(c.how, lab.Only(net.A, lab.Set("routes", []string{"10.98.0.0/16"}), more))
			index := a.Link(lab.Device).Attrs().Index
			a.Configure(keepFirstTunnel, lab.Set("routes", []string{"10.97.0.0/16"}), lab.Set("addresses", []string{"fd77::1/64", "10.76.0.1/24"}),
				lab.AddTunnel(lab.Table{"name": "remade", "vni": 2, "mode": "tap"}), lab.AddTunnel(lab.Table{"name": "new", "vni": 3}))

			c.change(a)

			waitEveryTunnel(t, a, lab.Patience, "up", func(s tunnel.TunnelStatus) bool { return s.State == "up" })
			must(t, lab.Transfer(a, b, b.Inner6, 1<<20))
			routes := routesOf(a)
			requireText(t, routes, "10.97.0.0/16", "10.76.0.0/24")
			if strings.Contains(routes, "10.98.") || strings.Contains(routes, "10.77.") {
				t.Errorf("an old route or address remains:\n%s", routes)
			}
			if a.HasLink("gone") || a.Link(lab.Device).Attrs().Index != index || a.Link("remade").Attrs().HardwareAddr == nil {
				t.Error(a.Run("ip", "link"))
			}
			lab.Wait(t, lab.Patience, "the unused port to be freed", func() bool { return !strings.Contains(a.Run("ss", "-uan"), ":7000") })
		})
	}
}

func TestSuccessorOnSocketsKeepsNothingOfTheKernelPath(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	net.requireKernelCarries(a, b)
	hasEngine := func() bool {
		_, index := engineLink(t, a.Host)
		return index != 0
	}
	if !hasEngine() {
		t.Fatal("there is no engine to inherit")
	}
	a.Configure(on(tunnel.DatapathSocket))

	a.Replace()

	lab.Wait(t, lab.Patience, "the engine and the programs to go", func() bool { return !hasEngine() && attachedPrograms(t, a.Host, lab.Uplink) == 0 })
	net.RequireTransfer(a, b)
	a.Configure(on(tunnel.DatapathKernel))
	a.Replace()
	a.WaitDatapath(tunnel.DatapathKernel)
	net.requireKernelCarries(a, b)
}

// holdings counts what a daemon and its manager hold.
func holdings(t *testing.T, d *lab.Daemon) map[string]int {
	t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", d.Pid()))
	must(t, err)
	links, err := d.Netlink.LinkList()
	must(t, err)
	return map[string]int{"open": len(open), "stored": len(d.Manager.Stored()), "links": len(links), "programs": attachedPrograms(t, d.Host, lab.Uplink)}
}

func TestHundredRestartsLeakNothingAndAStopLeavesNothing(t *testing.T) {
	t.Parallel()
	heavy(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.A, lab.Managed()))
	net.requireKernelCarries(a, b)
	a.Restart()
	a.Manager.WaitFor("READY=1")
	waitKeepaliveRounds(net, a, b)
	before := holdings(t, a)

	for i := range 100 {
		if i%2 == 0 {
			a.Stop()
		} else {
			a.Kill()
		}
		a.Start()
	}

	net.requireKernelCarries(a, b)
	var after map[string]int
	t.Cleanup(func() { t.Logf("the holdings were %v, and are %v", before, after) })
	lab.Wait(t, lab.Patience, "the holdings to be as before", func() bool {
		after = holdings(t, a)
		// The first count may have caught a descriptor that was open only for a moment.
		if after["open"] < before["open"] {
			after["open"] = before["open"]
		}
		return maps.Equal(after, before)
	})

	a.Signal(os.Interrupt)
	must(t, a.WaitExit(lab.Patience))
	if left := a.Manager.Stored(); len(left) > 0 || a.HasLink(lab.Device) {
		t.Errorf("%d descriptors are left, and the links:\n%s", len(left), a.Run("ip", "link"))
	}
}
