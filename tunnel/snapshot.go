package tunnel

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/pathprobe"
)

// Status reports what every tunnel is doing, and why.
func (e *Endpoint) Status() Status {
	// Whatever asks the kernel does so before or after the lock, so that a scrape never holds up reconciling.
	status, ports, hasDevice := e.snapshot(e.readQueueDrops())
	for i := range status.Tunnels {
		if s := &status.Tunnels[i]; hasDevice[i] && underlay.IsDown(s.Name) {
			s.Warnings = append(s.Warnings, Warning(explain.DeviceDown(s.Name)))
		}
	}
	for i, p := range ports {
		status.Ports[i].Drops = p.Drops.Named(map[drop.Cause]uint64{drop.SocketOverflow: p.Sockets.Overflows()})
	}
	// The numbers of automatic source ports change with each start, so they are listed only with something to say.
	listed := status.Ports[:0]
	for i, s := range status.Ports {
		if !ports[i].auto || len(s.Drops) > 0 || s.ICMP.Rejected > 0 {
			listed = append(listed, s)
		}
	}
	status.Ports = listed
	slices.SortFunc(status.Ports, func(a, b PortStatus) int {
		return cmp.Or(cmp.Compare(a.Local, b.Local), cmp.Compare(a.Port, b.Port))
	})
	return status
}

// snapshot reads only memory. It also returns the ports, and which tunnels have a device without a known fault.
func (e *Endpoint) snapshot(queueDrops queueDropReading) (status Status, ports []*port, hasDevice []bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	status = Status{
		Tunnels: make([]TunnelStatus, 0, len(e.tunnels)), Ports: make([]PortStatus, 0, len(e.ports)),
		UDPChecksumErrors: e.refusals.total,
	}
	for _, t := range e.tunnels {
		t.countQueueDrops(queueDrops)
		status.Tunnels = append(status.Tunnels, e.tunnelStatus(now, t))
		hasDevice = append(hasDevice, t.device.Device != nil && t.device.fault() == nil)
	}
	for _, p := range e.ports {
		var icmp path.ICMPCounts
		if stray := p.StrayICMP.Load(); stray > 0 {
			icmp.Rejected = map[string]uint64{string(pathprobe.WrongAddress): stray}
		}
		ports, status.Ports = append(ports, p), append(status.Ports, PortStatus{
			Local: p.zoned(p.key.Local), Port: p.key.Local.Port(), SendZero: p.sendZero, ReceiveZero: p.receiveZero,
			ICMP: icmpStatus(icmp),
		})
	}
	return status, ports, hasDevice
}

func (p *port) zoned(at netip.AddrPort) string { return at.Addr().WithZone(p.zone).String() }

func icmpStatus(c path.ICMPCounts) ICMPStatus {
	status := ICMPStatus{Accepted: c.Accepted, RejectedBy: c.Rejected}
	for _, n := range c.Rejected {
		status.Rejected += n
	}
	if c.Accepted > 0 {
		status.Last = c.Last.String() + " at " + c.Last.At.Format(time.DateTime)
	}
	return status
}

var checksumNames = [...]string{
	path.ChecksumUnknown: "unknown", path.ChecksumCalculated: sendsCalculated, path.ChecksumZero: sendsZero,
}

func (e *Endpoint) tunnelStatus(now time.Time, t *tunnel) TunnelStatus {
	s := TunnelStatus{
		Name: t.spec.Name, Condition: t.condition, ReceiveChecksum: checksumNames[path.ChecksumUnknown], Since: t.since,
		Mode: t.spec.Mode, Encap: t.spec.Encap, Peer: t.spec.Peer, VNI: t.spec.VNI, Remote: t.spec.Remote, Port: t.spec.Port,
		DatapathDetail: e.explainDatapath(t), Warnings: e.warnings(now, t), History: slices.Clone(t.history),
	}
	s.Detail, s.Advice = t.explain(now)
	if s.Step != "" {
		s.StepDetail, s.Advice = explain.Steps(t.assessed.Data), explain.StepAdvice(t.assessed.Data.Steps)
	}
	if s.SendChecksum == sendsZero && s.Datapath == DatapathSocket {
		s.Advice = cmp.Or(s.Advice, explain.SlowZeroAdvice)
	}
	s.Counters, s.Drops = t.counters()
	if err := t.forwarding.socket.SendError(); err != nil {
		s.SendError = err.Error()
	}
	p := t.path()
	if p == nil {
		return s
	}
	stats := p.Stats()
	s.Local, s.Remote, s.ICMP = p.port.zoned(p.Local), p.port.zoned(p.Remote), icmpStatus(stats.ICMP)
	if s.State == stateUp {
		s.ReceiveChecksum = checksumNames[p.PeerSends()]
		s.Loss, s.Legs = lossStatus(p.State(), &stats), legsStatus(p.State(), &stats)
		if s.Loss.Tx != nil && p.Refuses(t.spec.VNI) {
			s.Loss.Tx = new(1.0)
		}
		s.RTTMillis = float64(stats.RTT.Microseconds()) / 1000
	}
	return s
}

func lossStatus(state *path.State, stats *path.Stats) (loss Loss) {
	if state.Counted && stats.Outbound.Known {
		loss.Tx = new(stats.Outbound.Share)
	}
	if state.Counted && stats.Inbound.Known {
		loss.Rx = new(stats.Inbound.Share)
	}
	return loss
}

func legsStatus(state *path.State, stats *path.Stats) Legs {
	return Legs{
		Failing: math.Round(1000*stats.Legs.Failing) / 1000, Rerouted: len(state.Entropies.Table) > 0, Reroutes: stats.Legs.Moves,
		SourcePorts: len(slices.Compact(slices.Sorted(slices.Values(state.Entropies.SourcePorts())))),
	}
}

func (t *tunnel) counters() (Counters, map[string]uint64) {
	total, kernel := t.forwarding.Counters()
	total.Add(kernel)
	c := Counters{
		TxPackets: total.TxPackets, TxBytes: total.TxBytes, RxPackets: total.RxPackets, RxBytes: total.RxBytes,
		KernelTxPackets: kernel.TxPackets, KernelRxPackets: kernel.RxPackets,
	}
	c.TxFragmented, c.RxUnprotected = t.forwarding.socket.Exceptions()

	d := &t.device
	drops := t.forwarding.socket.Drops.Named(map[drop.Cause]uint64{
		drop.SendFailed: kernel.TxDropped, drop.DeviceWrite: total.RxUndelivered + kernel.RxDropped, drop.BadChecksum: kernel.RxBadChecksum,
		drop.DeviceQueueFull: d.queueDrops.full, drop.PathDown: d.queueDrops.noCarrier,
	})
	for _, always := range []drop.Cause{drop.CRCMismatch, drop.Malformed} {
		drops[always.String()] += 0
	}
	return c, drops
}

func (e *Endpoint) warnings(now time.Time, t *tunnel) []Warning {
	t.warnOfLoop(now)
	standing := t.forwarding.socket.Warnings.AppendTo(nil, now)
	if err := t.device.fault(); err != nil && t.device.Device != nil {
		standing = append(standing, explain.DeviceFault(err))
	}
	if err := e.portFault(t); err != nil {
		standing = append(standing, explain.PortFault(err))
	}
	if p := t.path(); p != nil {
		standing = append(p.Warnings.AppendTo(standing, now), explain.PathWarnings(t.spec.Name, p.State(), new(p.Stats()))...)
		// Packets from an unknown address may be from this tunnel's peer, misconfigured. On a port
		// with several peers, a tunnel whose own peer answers is not the one concerned.
		unconcerned := t.condition.State == stateUp && p.Peer != path.PeerSilent && len(p.port.Peers().Peers) > 1
		if p.port.UnknownPeerVNI.Load() == t.spec.VNI && !unconcerned {
			standing = p.port.Warnings.AppendTo(standing, now)
		}
	}
	list := make([]Warning, len(standing))
	for i, w := range standing {
		list[i] = Warning(w)
	}
	return list
}

func (t *tunnel) warnOfLoop(now time.Time) {
	if t.placement.Looping {
		t.forwarding.socket.Warnings.Loop(now)
	}
}
