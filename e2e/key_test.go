package e2e

import (
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const (
	oldKey = "k1-4tJq0vXw8ZsB2nLr6yHd9cPf"
	newKey = "k2-Ue7mGa3oKi5xTb1zWn8sRv0E"
)

// sharedKeys is the option that gives every tunnel a key_file with these lines.
func sharedKeys(t *testing.T, keys ...string) lab.Option {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(path, []byte(strings.Join(keys, "\n")+"\n"), 0o600))
	return lab.Set("key_file", path)
}

func TestKeyAdmitsOnlyDataWithThePeersTag(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		const text = "sent in the peer's name"
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), sharedKeys(t, oldKey))
		waitSettled(datapath, a, b)
		fromA, _ := captureDatagram(net, a, b, "genuine")
		fromB, _ := captureDatagram(net, b, a, "genuine")
		header := func(p lab.Packet) []byte { return p.Payload[:headersLen(p)-40-8] }
		arrived := b.CaptureOn(lab.Device)
		inject := func(header []byte, text string) {
			for _, zero := range []bool{true, false} {
				p := lab.Outer(a, b, slices.Concat(header, innerDatagram(a, b, 9, text)))
				p.Zero = zero
				net.Router.Inject(p)
			}
		}

		inject(lab.Geneve(1, lab.TypeIPv6, nil), text)
		inject(flipBit(header(fromA), 8*len(header(fromA))-1), text)
		inject(header(fromB), text) // reflected
		b.WaitDrops("auth_failed", 6)

		before := b.Tunnel().Counters.KernelRxPackets
		inject(header(fromA), "with the true tag")
		arrived.WaitFor("the packet with the true tag", carrying("with the true tag"))
		if forged := arrived.Packets().Where(carrying(text)); len(forged) > 0 {
			t.Errorf("%d packets arrived without the true tag", len(forged))
		}
		if inKernel := b.Tunnel().Counters.KernelRxPackets > before; inKernel != (datapath == tunnel.DatapathKernel) {
			t.Errorf("the tagged packet did not take the %s path", datapath)
		}
		net.RequireTransfer(a, b)
	})
}

func TestWrongOrMissingKeyIsNamedInStatus(t *testing.T) {
	t.Parallel()
	each(t, []string{"wrong", "missing"}, func(t *testing.T, fault string) {
		mistake := sharedKeys(t, newKey)
		if fault == "missing" {
			mistake = lab.Options()
		}
		net := newNetwork(t)
		a := net.Start(net.A, sharedKeys(t, oldKey))
		b := net.Start(net.B, mistake)

		for _, d := range []*lab.Daemon{a, b} {
			d.WaitFor(lab.Patience, "a warning about the key", func(s tunnel.TunnelStatus) bool {
				return slices.ContainsFunc(s.Warnings, func(w tunnel.Warning) bool { return w.Kind == "auth_failed" })
			})
			if text := d.Command("status").Stdout; d.Tunnel().State != "down" || !strings.Contains(text, "key_file") {
				t.Errorf("%s should be down and name key_file, but says:\n%s", d.Name, text)
			}
		}

		b.Reload(sharedKeys(t, oldKey))
		a.WaitReachable(b.Inner6)
	})
}

func TestReplayedControlMessagesChangeNothing(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	capture := net.Router.Capture()
	b := net.Start(net.B, zeroEnabled, sharedKeys(t, oldKey)) // B comes first, so that it hears all that A says.
	a := net.Start(net.A, lab.SetZero("send_ports", []int{lab.Port}), sharedKeys(t, oldKey))
	b.WaitReason("peer_refuses")
	refusals := capture.Packets().From(a).Control()
	a.Reload(zeroEnabled)
	waitSettled(tunnel.DatapathKernel, a, b)
	settled := time.Now()

	net.Router.Inject(refusals...)

	b.WaitDrops("replayed", uint64(len(refusals)))
	waitKeepaliveRounds(net, a, b)
	requireUnchangedSince(t, settled, a, b)

	// Nor does a recording keep a dead peer alive.
	recording := capture.Packets().From(a).Control()
	a.Kill()
	b.WaitFor(lab.Patience, "state down", func(s tunnel.TunnelStatus) bool {
		net.Router.Inject(recording[len(recording)-4:]...)
		return s.State == "down"
	})
	before := b.Drops("replayed")
	net.Router.Inject(recording...)
	b.WaitDrops("replayed", before+uint64(len(recording)))
	if state := b.Tunnel().State; state != "down" {
		t.Errorf("a recording took the path %s", state)
	}

	a.Start()
	a.WaitReachable(b.Inner6)
}

func TestKeyRotatesByReloadWithNoLoss(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), sharedKeys(t, oldKey))
		waitSettled(datapath, a, b)
		underOldKey, _ := captureDatagram(net, a, b, "tagged with the old key")
		settled := time.Now()
		brisk := lab.FlowOptions{Interval: time.Millisecond}
		flows := []*lab.Flows{lab.StartFlows(a, b, b.Inner6, brisk), lab.StartFlows(b, a, a.Inner4, brisk)}

		for _, keys := range [][]string{{oldKey, newKey}, {newKey, oldKey}, {newKey}} {
			for _, d := range []*lab.Daemon{a, b} {
				d.Reload(sharedKeys(t, keys...))
				for _, f := range flows {
					f.WaitWhole(lab.Patience)
				}
			}
		}

		for _, f := range flows {
			report := f.Stop()
			if report.Lost > 0 {
				t.Errorf("the rotation cost packets: %+v", report)
			}
		}
		waitKeepaliveRounds(net, a, b)
		requireUnchangedSince(t, settled, a, b)
		if refused := a.Drops("auth_failed") + b.Drops("auth_failed"); refused > 0 {
			t.Errorf("%d packets failed authentication during the rotation", refused)
		}
		net.Router.Inject(underOldKey)
		b.WaitDrops("auth_failed", 1)
	})
}

func TestKeyAppearsInNoOutput(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	capture := net.Router.Capture()
	a, _ := net.StartZeroPair(sharedKeys(t, oldKey), lab.SetDaemon("log_level", "trace"), lab.SetDaemon("metrics_listen", metricsAddress))
	outputs := map[string]string{}
	record := func(name string, succeeds bool, result lab.Result) {
		outputs[name] = result.Stdout + result.Stderr
		if outputs[name] == "" || (result.ExitCode == 0) != succeeds {
			t.Errorf("%s gave %+v", name, result)
		}
	}

	a.Configure(sharedKeys(t, oldKey, newKey))
	for _, line := range []string{"reload", "status", "status tun0", "status --json", "probe tun0 --json"} {
		record(line, true, a.Command(strings.Fields(line)...))
	}
	record("check", true, a.Exec(udptund, "check", "-c", a.ConfigPath))
	outputs["the metrics"] = scrapeMetrics(t, a)
	a.Configure(sharedKeys(t, oldKey, newKey, oldKey))
	record("a refused reload", false, a.Command("reload"))
	record("a refused check", false, a.Exec(udptund, "check", "-c", a.ConfigPath))
	outputs["the log"] = a.Output()
	for _, p := range capture.Packets() {
		outputs["the wire"] += string(p.Raw)
	}

	for name, output := range outputs {
		for _, key := range []string{oldKey, newKey} {
			if part := key[:8]; strings.Contains(output, part) || strings.Contains(output, hex.EncodeToString([]byte(part))) {
				t.Errorf("%s shows a key", name)
			}
		}
	}
}
