// Package metrics serves an endpoint's status to Prometheus.
package metrics

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/udptund/udptund/internal/daemon/trouble"
	"github.com/udptund/udptund/tunnel"
)

// metric is one family of series.
type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc("udptund_"+name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc("udptund_"+name+"_total", help, labels, nil), prometheus.CounterValue}
}

var (
	buildInfo = gauge("build_info", "The daemon's version.", "version")
	reloadOK  = gauge("last_reload_successful", "Whether the configuration file was applied when it was last read.")

	checksumErrors = counter("udp_checksum_errors", "IPv6 datagrams, on any port, that the kernel discarded for their checksum.")

	// A tunnel with no description lacks that label, so that its series is the same as in earlier releases.
	tunnelInfo          = newTunnelInfo()
	describedTunnelInfo = newTunnelInfo("description")

	tunnelStatus = gauge("tunnel_status", "What the tunnel is doing, and why.",
		"tunnel", "state", "send_checksum", "receive_checksum", "reason", "datapath")
	up          = gauge("tunnel_up", "Whether the tunnel is up.", "tunnel")
	troubled    = gauge("tunnel_troubled", "Whether the tunnel is not up, warns or loses data.", "tunnel")
	sendingZero = gauge("tunnel_sending_zero", "Whether data is sent with zero checksums.", "tunnel")
	kernelPath  = gauge("tunnel_kernel_path", "Whether plain data is sent on the kernel path.", "tunnel")
	lastChange  = gauge("tunnel_last_change_timestamp_seconds", "When the state or the reason last changed.", "tunnel")
	mtu         = gauge("tunnel_mtu_bytes", "The device's MTU.", "tunnel")
	pathMTU     = gauge("tunnel_path_mtu_bytes", "The largest outer packet known to pass.", "tunnel")
	rtt         = gauge("tunnel_rtt_seconds", "The round trip of keepalives, once measured.", "tunnel")
	warning     = gauge("tunnel_warning", "A fault that stands, or was seen in the last seconds.", "tunnel", "kind")

	loss        = gauge("tunnel_loss_ratio", "The share of recent data that was lost, if that is known.", "tunnel", "direction")
	step        = gauge("tunnel_step", "A plainer way of sending that is in force, because the usual one loses data.", "tunnel", "step")
	legsFailing = gauge("tunnel_legs_failing_ratio", "The share of flow labels and source ports that lead onto a failing leg.", "tunnel")
	rerouted    = gauge("tunnel_rerouted", "Whether flows are kept off failing legs.", "tunnel")
	reroutes    = counter("tunnel_reroutes", "The times that flows were moved off a failing leg.", "tunnel")
	sourcePorts = gauge("tunnel_source_ports", "The outer source ports that flows are spread over.", "tunnel")

	pathUp       = gauge("tunnel_path_up", "Whether one of the tunnel's paths is up.", "tunnel", "local", "remote")
	pathInUse    = gauge("tunnel_path_in_use", "Whether the tunnel sends on a path.", "tunnel", "local", "remote")
	pathRTT      = gauge("tunnel_path_rtt_seconds", "The round trip of a path that is up.", "tunnel", "local", "remote")
	pathJitter   = gauge("tunnel_path_jitter_seconds", "The mean deviation of that round trip.", "tunnel", "local", "remote")
	pathSwitches = counter("tunnel_path_switches", "The times that the tunnel moved from one path to another.", "tunnel")

	packets       = counter("tunnel_packets", "Inner packets on both datapaths.", "tunnel", "direction")
	bytes         = counter("tunnel_bytes", "Inner bytes on both datapaths.", "tunnel", "direction")
	kernelPackets = counter("tunnel_kernel_packets", "Inner packets on the kernel path.", "tunnel", "direction")
	fragmented    = counter("tunnel_fragmented_packets", "Packets sent in outer fragments.", "tunnel")
	unprotected   = counter("tunnel_unprotected_frames", "Non-IP frames delivered with neither checksum nor CRC.", "tunnel")

	portZero = gauge("port_zero_enabled", "Whether zero checksums are enabled on the port.", "local", "port", "direction")

	tunnelFaults = newFaults("tunnel", "tunnel")
	portFaults   = newFaults("port", "local", "port")
)

func newTunnelInfo(more ...string) metric {
	labels := []string{"tunnel", "mode", "encap", "peer", "vni", "local", "remote", "port"}
	return gauge("tunnel_info", "How the tunnel is set up.", append(labels, more...)...)
}

// faults are the counters that tunnels and ports have in common.
type faults struct{ drops, reports, rejections metric }

func newFaults(owner string, labels ...string) faults {
	and := func(label string) []string { return append([]string{label}, labels...) }
	return faults{
		counter(owner+"_drops", "Dropped packets.", and("cause")...),
		counter(owner+"_icmp_reports", "ICMPv6 reports, accepted or rejected.", and("result")...),
		counter(owner+"_icmp_rejections", "Rejected ICMPv6 reports.", and("cause")...),
	}
}

// Snapshot is everything that one scrape shows.
type Snapshot struct {
	tunnel.Status
	Version      string
	ReloadFailed bool
	// MaxPeers is the most peers of each overlay that get series of their own.
	MaxPeers int
}

// collector takes a Snapshot for each scrape, so that the datapaths know nothing of metrics.
type collector func() Snapshot

// Describe says nothing, since which families exist depends on the status.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	snapshot := c()
	out := sink(ch)
	out.put(buildInfo, 1, snapshot.Version)
	out.put(reloadOK, flag(!snapshot.ReloadFailed))
	out.put(checksumErrors, float64(snapshot.UDPChecksumErrors))
	for _, t := range snapshot.Tunnels {
		out.info(t)
		out.condition(t)
		out.loss(t)
		out.paths(t)
		out.traffic(t.Name, t.Counters)
		out.faults(tunnelFaults, t.Drops, t.ICMP, t.Name)
	}
	for _, o := range snapshot.Overlays {
		out.overlay(o, snapshot.MaxPeers)
	}
	for _, p := range snapshot.Ports {
		port := strconv.Itoa(int(p.Port))
		out.put(portZero, flag(p.SendZero), p.Local, port, "tx")
		out.put(portZero, flag(p.ReceiveZero), p.Local, port, "rx")
		out.faults(portFaults, p.Drops, p.ICMP, p.Local, port)
	}
}

func (s sink) info(t tunnel.TunnelStatus) {
	out := s.about(t.Name, string(t.Mode), string(t.Encap), string(t.Peer), strconv.Itoa(int(t.VNI)), t.Local, t.Remote, strconv.Itoa(int(t.Port)))
	if t.Description == "" {
		out.put(tunnelInfo, 1)
	} else {
		out.put(describedTunnelInfo, 1, t.Description)
	}
}

func (s sink) condition(t tunnel.TunnelStatus) {
	s.put(tunnelStatus, 1, t.Name, t.State, t.SendChecksum, t.ReceiveChecksum, t.Reason, string(t.Datapath))
	s.put(up, flag(t.State == "up"), t.Name)
	s.put(troubled, flag(trouble.OfTunnel(t).Troubled()), t.Name)
	s.put(sendingZero, flag(t.SendChecksum == "zero"), t.Name)
	s.put(kernelPath, flag(t.Datapath == tunnel.DatapathKernel), t.Name)
	s.put(lastChange, float64(t.Since.UnixMilli())/1000, t.Name)
	s.put(mtu, float64(t.MTU), t.Name)
	s.put(pathMTU, float64(t.PathMTU), t.Name)
	if t.RTTMillis > 0 {
		s.put(rtt, t.RTTMillis/1000, t.Name)
	}
	s.about(t.Name).warnings(warning, t.Warnings)
}

func (s sink) loss(t tunnel.TunnelStatus) {
	s.about(t.Name).loss(loss, t.Loss)
	if t.Step != "" {
		s.put(step, 1, t.Name, t.Step)
	}
	s.put(legsFailing, t.Legs.Failing, t.Name)
	s.put(rerouted, flag(t.Legs.Rerouted), t.Name)
	s.put(reroutes, float64(t.Legs.Reroutes), t.Name)
	s.put(sourcePorts, float64(t.Legs.SourcePorts), t.Name)
}

func (s sink) paths(t tunnel.TunnelStatus) {
	s.put(pathSwitches, float64(t.Counters.PathSwitches), t.Name)
	if t.Path == "" && len(t.Paths) <= 1 {
		return // The tunnel's own series say it all.
	}
	seen := map[[2]string]bool{}
	for _, p := range t.Paths {
		if seen[[2]string{p.Local, p.Remote}] {
			continue // One that waits has its configured addresses, which may be another's.
		}
		seen[[2]string{p.Local, p.Remote}] = true
		s.put(pathUp, flag(p.State == "up"), t.Name, p.Local, p.Remote)
		s.put(pathInUse, flag(p.InUse), t.Name, p.Local, p.Remote)
		if p.State == "up" {
			s.put(pathRTT, p.RTTMillis/1000, t.Name, p.Local, p.Remote)
			s.put(pathJitter, p.JitterMillis/1000, t.Name, p.Local, p.Remote)
		}
	}
}

func (s sink) traffic(name string, c tunnel.Counters) {
	s.put(packets, float64(c.TxPackets), name, "tx")
	s.put(packets, float64(c.RxPackets), name, "rx")
	s.put(bytes, float64(c.TxBytes), name, "tx")
	s.put(bytes, float64(c.RxBytes), name, "rx")
	s.put(kernelPackets, float64(c.KernelTxPackets), name, "tx")
	s.put(kernelPackets, float64(c.KernelRxPackets), name, "rx")
	s.put(fragmented, float64(c.TxFragmented), name)
	s.put(unprotected, float64(c.RxUnprotected), name)
}

func (s sink) faults(f faults, drops map[string]uint64, icmp tunnel.ICMPStatus, owner ...string) {
	put := func(m metric, n uint64, label string) { s.put(m, float64(n), append([]string{label}, owner...)...) }
	for cause, n := range drops {
		put(f.drops, n, cause)
	}
	put(f.reports, icmp.Accepted, "accepted")
	put(f.reports, icmp.Rejected, "rejected")
	for cause, n := range icmp.RejectedBy {
		put(f.rejections, n, cause)
	}
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
