package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func spokeAddress(h *lab.Host, number int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 90, byte(number), h.Inner4.As4()[3]})
}

// writeSpoke gives a daemon one more tunnel to the other end, in a file of five lines.
func writeSpoke(d *lab.Daemon, number int) {
	d.WriteFile(fmt.Sprintf("conf.d/spoke%02d.toml", number), fmt.Sprintf(`[[tunnel]]
name = "spoke%d"
remote = "%v"
vni = %d
addresses = ["%v/24"]
`, number, d.Config.Remote.Addr, 100+number, spokeAddress(d.Host, number)))
}

func TestSpokeIsAddedAsANewFileAndNoPacketIsLost(t *testing.T) {
	t.Parallel()
	const spokes = 50
	net := newNetwork(t)
	a, b := net.Prepare(net.A, zeroEnabled), net.Prepare(net.B, zeroEnabled)
	for _, d := range []*lab.Daemon{a, b} {
		must(t, os.Mkdir(filepath.Join(d.Dir, "conf.d"), 0o700))
		for number := range spokes {
			writeSpoke(d, number)
		}
		d.WriteFile("all.key", oldKey)
		main, err := os.ReadFile(d.ConfigPath)
		must(t, err)
		d.WriteFile("config.toml", "include = [\"conf.d/*.toml\"]\n[defaults]\nkey_file = \"all.key\"\n"+string(main))
		d.Start()
	}
	a.WaitSending(zero)
	b.WaitSending(zero)
	last := spokeAddress(b.Host, spokes-1)
	a.WaitReachable(last)
	requireUndisturbed := watchFirstTunnel(t, a, b)
	flows := lab.StartFlows(a, b, last, lab.FlowOptions{Count: 2})
	flows.WaitWhole(lab.Patience)

	for _, d := range []*lab.Daemon{a, b} {
		writeSpoke(d, spokes)
		requireText(t, outputOf(t, d, "reload"), "added spoke50; 51 tunnels unchanged")
	}

	a.WaitReachable(spokeAddress(b.Host, spokes))
	requireUndisturbed()
	flows.WaitWhole(lab.Patience)
	if report := flows.Stop(); report.Lost > 0 {
		t.Errorf("a spoke lost traffic: %+v", report)
	}
	ours, theirs := a.TunnelNamed("spoke50").KeyFingerprints, b.TunnelNamed("spoke50").KeyFingerprints
	if len(ours) != 1 || !slices.Equal(ours, theirs) {
		t.Errorf("the fingerprints of the shared key are %q and %q", ours, theirs)
	}
}

func TestDryRunChangesNothing(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(addSpare)
	requireUndisturbed := watchFirstTunnel(t, a, b)

	a.Configure(keepFirstTunnel, lab.Set("vni", 7), lab.AddTunnel(lab.Table{"name": "new0", "port": 7000}))
	requireText(t, outputOf(t, a, "reload", "--dry-run"), "add new0", "change tun0", "remove spare0", "tun0 (vni): traffic stops")
	if a.HasLink("new0") || a.Tunnel().VNI != 1 {
		t.Errorf("something was changed: %+v", a.Status())
	}
	a.ListenUDP(a.Addr, 7000)
	a.WaitReachable(spareAddress(b.Host))

	// What it calls harmless is so.
	a.Configure(keepFirstTunnel, addSpare, lab.Set("vni", 1), setSpare("vni", 2), lab.Set("description", "to B"), lab.Set("dscp", 10))
	requireText(t, outputOf(t, a, "reload", "--dry-run"), "No traffic would be interrupted")
	var result struct {
		DryRun         bool `json:"dry_run"`
		Added, Changed []string
		Interruptions  []tunnel.Interruption
	}
	must(t, json.Unmarshal([]byte(outputOf(t, a, "reload", "--json")), &result))
	if result.DryRun || result.Added == nil || len(result.Changed) != 2 || len(result.Interruptions) > 0 || a.Tunnel().Description != "to B" {
		t.Errorf("got %+v and %+v", result, a.Tunnel())
	}
	for _, datapath := range []tunnel.Datapath{tunnel.DatapathSocket, tunnel.DatapathAuto} {
		a.Configure(on(datapath))
		requireText(t, outputOf(t, a, "reload", "--dry-run"), "apply datapath", "No traffic would be interrupted")
		a.Reload()
	}
	requireUndisturbed()
}
