package tunnel

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/warning"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/keepalive"
	"github.com/udptund/udptund/pathprobe"
)

// Status reports what every tunnel is doing, and why.
func (e *Endpoint) Status() Status {
	e.awaitStuckSupervisor()
	// Whatever asks the kernel does so before or after the lock, so that a scrape never holds up reconciling.
	status, ports, hasDevice := e.report.snapshot(e.readQueueDrops())
	for i := range status.Tunnels {
		if s := &status.Tunnels[i]; hasDevice[i] && underlay.IsDown(s.Name) {
			s.Warnings = append(s.Warnings, Warning(explain.DeviceDown(s.Name)))
		}
	}
	for i, p := range ports {
		status.Ports[i].Drops = p.Drops.Named(map[drop.Cause]uint64{drop.SocketOverflow: p.sockets.Overflows()})
		addCounts(status.Ports[i].Drops, p.earlierDrops)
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
func (r *report) snapshot(queueDrops queueDropReading) (status Status, ports []portReport, hasDevice []bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	status = Status{
		Tunnels: make([]TunnelStatus, 0, len(r.tunnels)), Ports: make([]PortStatus, 0, len(r.ports)),
		UDPChecksumErrors: r.checksumErrors,
	}
	for i := range r.tunnels {
		t := &r.tunnels[i]
		t.queueDrops.update(queueDrops)
		status.Tunnels = append(status.Tunnels, t.status(now))
		hasDevice = append(hasDevice, t.hasDevice && t.deviceFault == nil)
	}
	for _, p := range r.ports {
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
	if !c.Last.At.IsZero() {
		status.Last = c.Last.String() + " at " + c.Last.At.Format(time.DateTime)
	}
	return status
}

var checksumNames = [...]string{
	path.ChecksumUnknown: "unknown", path.ChecksumCalculated: sendsCalculated, path.ChecksumZero: sendsZero,
}

func (t *tunnelReport) status(now time.Time) TunnelStatus {
	s := TunnelStatus{
		Name: t.name, Condition: t.condition, ReceiveChecksum: checksumNames[path.ChecksumUnknown], Since: t.since,
		Mode: t.mode, Encap: t.encap, Peer: t.peer, VNI: t.vni, Remote: t.remote, Port: t.port,
		DatapathDetail: t.explainDatapath(), Warnings: t.warnings(now), History: slices.Clone(t.history),
	}
	s.Detail, s.Advice = t.explain(now)
	var unusable []warning.Warning
	s.Paths, unusable = t.pathStatuses()
	for _, w := range unusable {
		s.Warnings = append(s.Warnings, Warning(w))
	}
	if t.moved != nil {
		s.PeerMoved = new(*t.moved)
	}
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
	p := t.path
	if p == nil {
		return s
	}
	stats := p.Stats()
	s.Local, s.Remote, s.ICMP = p.port.zoned(p.Local), p.port.zoned(p.Remote), icmpStatus(stats.ICMP)
	if s.State == stateUp {
		s.ReceiveChecksum = checksumNames[p.PeerSends()]
		s.Loss, s.Legs = lossStatus(p.State(), &stats), legsStatus(p.State(), &stats)
		if s.Loss.Tx != nil && p.Refuses(t.vni) {
			s.Loss.Tx = new(1.0)
		}
		s.RTTMillis = milliseconds(stats.RTT)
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

func (t *tunnelReport) warnings(now time.Time) []Warning {
	if t.looping {
		t.forwarding.socket.Warnings.Loop(now)
	}
	standing := t.forwarding.socket.Warnings.AppendTo(nil, now)
	if t.deviceFault != nil && t.hasDevice {
		standing = append(standing, explain.DeviceFault(t.deviceFault))
	}
	if t.portFault != nil {
		standing = append(standing, explain.PortFault(t.portFault))
	}
	if p := t.path; p != nil {
		standing = append(p.Warnings.AppendTo(standing, now), explain.PathWarnings(t.name, p.State(), new(p.Stats()))...)
		// Packets from an unknown address may be from this tunnel's peer, misconfigured. On a port
		// with several peers, a tunnel whose own peer answers is not the one concerned.
		unconcerned := t.condition.State == stateUp && p.Peer != path.PeerSilent && len(p.port.Table().Paths) > 1
		if p.port.UnknownPeerVNI.Load() == t.vni && !unconcerned {
			standing = p.port.Warnings.AppendTo(standing, now)
		}
	}
	list := make([]Warning, len(standing))
	for i, w := range standing {
		list[i] = Warning(w)
	}
	return list
}

// explain returns the state and reason as a sentence, and what to do about it.
func (t *tunnelReport) explain(now time.Time) (detail, advice string) {
	about := explain.Tunnel{
		Name: t.name, Port: t.port, Reason: keepalive.Reason(t.condition.Reason), Cause: t.cause, Looping: t.looping,
	}
	p := t.path
	if t.condition.State == stateWaiting || p == nil {
		return about.Waiting()
	}
	if about.Path = p.Path; t.condition.State == stateDown {
		return about.Down(now)
	}
	return about.Up()
}

// explainDatapath says why data is not on the kernel path, in either direction.
func (t *tunnelReport) explainDatapath() string {
	var reasons []string
	for _, obstacle := range []error{t.notSending, t.notReceiving} {
		if obstacle != nil && t.condition.State == stateUp {
			reasons = append(reasons, obstacle.Error())
		}
	}
	return strings.Join(reasons, "; ")
}
