package e2e

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func storesConfig(d *lab.Daemon) bool {
	return slices.ContainsFunc(d.Manager.Stored(), func(s lab.Stored) bool { return strings.HasPrefix(s.Name, string(store.Config)) })
}

func TestRestartWithABadConfigRunsOnThePreviousOne(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair(managed, sharedKeys(t, oldKey))
	a.WaitDatapath(tunnel.DatapathKernel)
	waitAllPortsProven(a)
	// Only a reload brings the metrics and this key file, so they show which configuration was stored.
	keyFile := a.WriteFile("key", oldKey)
	a.Reload(lab.SetDaemon("metrics_listen", metricsAddress), lab.Set("key_file", keyFile))
	requireRefusedAndMend := func(cause string) {
		t.Helper()
		requireText(t, a.Output(), "[ERROR] the config file was refused", cause)
		requireText(t, outputOf(t, a, "status"), "previous configuration is running", cause)
		requireText(t, outputOf(t, a, "status", "--json"), `"config_error"`, cause)
		requireText(t, scrapeMetrics(t, a), "udptund_last_reload_successful 0")

		a.WriteFile("key", oldKey)
		a.Reload(keepFirstTunnel)

		requireText(t, scrapeMetrics(t, a), "udptund_last_reload_successful 1")
		if status := outputOf(t, a, "status", "--json"); strings.Contains(status, "config_error") {
			t.Errorf("after a good reload: %s", status)
		}
	}

	net.requireSeamless(a, b,
		func(a *lab.Daemon) {
			a.WriteFile("config.toml", "nonsense")
			a.Restart()
			a.Restart()
			requireRefusedAndMend("config.toml:1")
		},
		func(a *lab.Daemon) {
			must(t, os.Remove(keyFile))
			crash(a)
			requireRefusedAndMend("does not exist")
		},
		func(a *lab.Daemon) {
			a.Configure(lab.AddTunnel(lab.Table{"name": lab.Uplink, "vni": 2, "key_file": keyFile}))
			a.Stop()
			a.Launch()
			a.WaitOutput("The next try will use the previous configuration")
			_ = a.WaitExit(lab.Patience)
			a.Start()
			requireRefusedAndMend("the name is taken")
		})

	a.Signal(syscall.SIGINT)
	must(t, a.WaitExit(lab.Patience))
	if storesConfig(a) {
		t.Error("the keys are still stored after a stop")
	}
}

// A release that stores no configuration must not pass on ours, which its reloads would make stale.
func TestRollbackDiscardsTheStoredConfig(t *testing.T) {
	t.Parallel()
	released := lab.Binary(releasedBinary(t, "0.3.0"))
	net := newNetwork(t)
	a, b := net.StartZeroPair(managed)
	index := a.Link(lab.Device).Attrs().Index
	lab.Wait(t, lab.Patience, "the stored configuration", func() bool { return storesConfig(a) })

	a.Configure(released)
	a.Restart()

	lab.Wait(t, lab.Patience, "no stored configuration", func() bool { return !storesConfig(a) })
	net.RequireTransfer(a, b)
	if a.Link(lab.Device).Attrs().Index != index {
		t.Error("the device was replaced")
	}
}
