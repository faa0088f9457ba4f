package daemon

import (
	"reflect"
	"slices"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/tunnel"
)

// compare says what a reload from old to now changes.
func compare(old, now config.File) control.Changes {
	a := old.Endpoint
	b := now.Endpoint
	changes := control.Changes{Interruptions: a.Interruptions(b)}
	changes.Unchanged = compareNamed(&changes, a.Tunnels, b.Tunnels, func(s tunnel.Spec) string { return s.Name })
	changes.UnchangedOverlays = compareNamed(&changes, a.Overlays, b.Overlays, func(s tunnel.OverlaySpec) string { return s.Name })

	note := func(key string, same bool) {
		if !same {
			changes.Settings = append(changes.Settings, key)
		}
	}
	note("datapath", a.Datapath == b.Datapath)
	note("offloads", a.DisableOffloads == b.DisableOffloads)
	note("log_level", old.Daemon.LogLevel == now.Daemon.LogLevel)
	note("metrics_listen", old.Daemon.MetricsListen == now.Daemon.MetricsListen)
	note("metrics_peers", old.Daemon.MetricsPeers == now.Daemon.MetricsPeers)
	note("send_ports", slices.Equal(a.SendZeroPorts, b.SendZeroPorts))
	note("receive_ports", slices.Equal(a.ReceiveZeroPorts, b.ReceiveZeroPorts))
	note("checksummed_limit", a.ChecksummedLimit == b.ChecksummedLimit)
	return changes
}

// compareNamed adds to changes the tunnels or overlays that differ, and counts the others.
func compareNamed[T any](changes *control.Changes, old, now []T, nameOf func(T) string) (unchanged int) {
	left := map[string]T{}
	for _, spec := range old {
		left[nameOf(spec)] = spec
	}
	for _, spec := range now {
		name := nameOf(spec)
		switch was, existed := left[name]; {
		case !existed:
			changes.Added = append(changes.Added, name)
		case reflect.DeepEqual(was, spec):
			unchanged++
		default:
			changes.Changed = append(changes.Changed, name)
		}
		delete(left, name)
	}
	for _, spec := range old {
		if _, gone := left[nameOf(spec)]; gone {
			changes.Removed = append(changes.Removed, nameOf(spec))
		}
	}
	return unchanged
}
