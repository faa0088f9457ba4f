package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// requireText fails unless text holds every part.
func requireText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// requireFailure fails unless a command failed, and said every part on standard error alone.
func requireFailure(t *testing.T, result lab.Result, parts ...string) {
	t.Helper()
	if result.ExitCode == 0 || result.Stdout != "" {
		t.Fatalf("want a failure, got %+v", result)
	}
	requireText(t, result.Stderr, parts...)
}

// outputOf runs a subcommand that must succeed against a daemon.
func outputOf(t *testing.T, d *lab.Daemon, args ...string) string {
	t.Helper()
	result := d.Command(args...)
	if result.ExitCode != 0 || result.Stderr != "" {
		t.Fatalf("udptund %v: %+v", args, result)
	}
	return result.Stdout
}

// uplinkPrograms counts the eBPF programs on the ingress of a host's uplink.
func uplinkPrograms(t *testing.T, h *lab.Host) (count int) {
	t.Helper()
	index := h.Link(lab.Uplink).Attrs().Index
	must(t, h.Do(func() error {
		attached, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXIngress})
		if err == nil {
			count = len(attached.Programs)
		}
		return err
	}))
	return count
}

// This test and the next are not parallel. They time the making and deleting of devices,
// which queues on a host-wide lock with the same work of every other test.
func TestIdleDaemonExitsPromptlyAndLeavesNothing(t *testing.T) {
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.A, on(tunnel.DatapathKernel)), lab.Only(net.B, on(tunnel.DatapathSocket)))

	for signal, d := range map[os.Signal]*lab.Daemon{syscall.SIGTERM: a, syscall.SIGINT: b} {
		signalled := time.Now()
		d.Signal(signal)
		must(t, d.WaitExit(2*time.Second))
		t.Logf("%s exited after %v", d.Name, time.Since(signalled))

		if _, err := os.Stat(d.Socket); err == nil || d.HasLink(lab.Device) || uplinkPrograms(t, d.Host) > 0 {
			t.Errorf("after %v, the socket, the device or a program is left", signal)
		}
	}
}

func TestTrafficFlowsWithinThreeSecondsOfARestartAfterSIGKILL(t *testing.T) {
	for _, mode := range []tunnel.Mode{tunnel.ModeTUN, tunnel.ModeTAP} {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(tunnel.DatapathKernel), lab.Set("mode", mode))
		if uplinkPrograms(t, a.Host) == 0 {
			t.Fatal("no program is attached before the kill")
		}

		a.Kill()
		lab.Wait(t, time.Second, "the programs to go", func() bool { return uplinkPrograms(t, a.Host) == 0 })
		if a.HasLink(lab.Device) {
			t.Error("the device outlived the daemon")
		}
		requireFailure(t, a.Command("status"), "no daemon is running")
		if _, err := os.Stat(a.Socket); err != nil {
			t.Fatalf("there is no stale socket to replace: %v", err)
		}

		restarted := time.Now()
		a.Start()
		a.WaitState("up")
		a.WaitReachable(b.Inner6)
		b.WaitReachable(a.Inner4)
		took := time.Since(restarted)
		t.Logf("%s: traffic flowed again after %v", mode, took)
		if took > 3*time.Second {
			t.Error("that is over 3 s")
		}
		a.WaitDatapath(tunnel.DatapathKernel)
		net.RequireTransfer(a, b)
	}
}

func TestDeletedDeviceComesBackAndNothingSpins(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		deleted := a.Link(lab.Device).Attrs().Index
		start := time.Now()
		used := a.CPU()

		a.DeleteLink(lab.Device)

		b.WaitReachable(a.Inner6)
		a.WaitDatapath(datapath)
		net.RequireTransfer(a, b)
		net.RequireTransfer(b, a)
		if a.Link(lab.Device).Attrs().Index == deleted {
			t.Error("the device was never deleted")
		}
		time.Sleep(2 * time.Second) // long enough for a spinning thread to show
		used = a.CPU() - used
		elapsed := time.Since(start)
		if used > elapsed/5 {
			t.Errorf("the daemon computed for %v of %v", used, elapsed)
		}
	})
}

func TestSecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	index := a.Link(lab.Device).Attrs().Index
	flows := lab.StartFlows(b, a, a.Inner6, lab.FlowOptions{Count: 4})

	requireFailure(t, a.Exec(udptund, "run", "-c", a.ConfigPath), "already running", a.Socket)

	// With a control socket of its own, it must still take neither the device nor the port.
	for _, option := range []lab.Option{lab.Set("port", 7000), lab.Set("name", "other0")} {
		other := net.Prepare(net.A, option, lab.Set("addresses", nil))
		requireFailure(t, a.Exec(udptund, "run", "-c", other.ConfigPath))
	}

	flows.WaitWhole(lab.Patience)
	report := flows.Stop()
	if report.Lost > 0 || a.Link(lab.Device).Attrs().Index != index || a.HasLink("other0") {
		t.Errorf("the first daemon was disturbed: %+v", report)
	}
	a.RequireSending(zero)
}

func TestServiceManagerIsKeptInformed(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.Start(net.B)
	a := net.Prepare(net.A, lab.Managed(), lab.Wrap("env", "WATCHDOG_USEC=1000000"))

	a.Launch()
	a.Manager.WaitFor("READY=1")
	if !a.HasLink(lab.Device) {
		t.Error("ready before the device exists")
	}
	a.Manager.WaitFor("WATCHDOG=1\nSTATUS=1 tunnel: 1 up")

	a.Signal(syscall.SIGHUP)
	a.Manager.WaitFor("RELOADING=1\nMONOTONIC_USEC=")
	a.Manager.WaitFor("READY=1")

	a.Signal(syscall.SIGTERM)
	a.Manager.WaitFor("STOPPING=1")
	must(t, a.WaitExit(lab.Patience))
}

func TestTooFewDescriptorsAreExplained(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Prepare(net.A, net.ManyPeers(100), lab.Wrap("prlimit", "--nofile=200"))

	a.Launch()

	if err := a.WaitExit(lab.Patience); err == nil || !strings.Contains(a.Output(), "LimitNOFILE") {
		t.Errorf("it ended with %v, and said:\n%s", err, a.Output())
	}
}

func TestLogLevelsAddDecisionsAndThenControlMessages(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, eightLegs)
	a, b, _ := net.startLegFlows(lab.Only(net.A, lab.SetDaemon("log_level", "debug")))
	net.KillLeg(net.BusiestLeg(), lab.UDP())

	a.WaitOutput("found a failing leg")

	requireText(t, a.Output(), "looked up the way to the peer", "judged the path", "evidence=", "looking into lost data", "suspect_passed=")
	if strings.Contains(a.Output(), "[TRACE]") || strings.Contains(b.Output(), "[DEBUG]") {
		t.Error("a level logs more than it should")
	}

	b.Reload(lab.SetDaemon("log_level", "trace"))

	for _, line := range []string{"sent request", "received answer", "received request", "sent answer", "data_arrived="} {
		b.WaitOutput(line)
	}
}
