package tunnel

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/underlay"
)

// Status reports what every tunnel is doing, and why.
func (e *Endpoint) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	now, queueDrops := time.Now(), readQueueDrops()
	status := Status{Tunnels: make([]TunnelStatus, 0, len(e.tunnels)), Ports: make([]PortStatus, 0, len(e.ports))}
	status.UDPChecksumErrors = e.refusals.total
	for _, t := range e.tunnels {
		t.bookQueueDrops(queueDrops)
		status.Tunnels = append(status.Tunnels, e.tunnelStatus(now, t))
	}
	for _, p := range e.ports {
		icmp, _ := p.reports.status()
		status.Ports = append(status.Ports, PortStatus{
			Local: zoned(p.local.Addr(), p.zone), Port: p.local.Port(), SendZero: p.sendZero, ReceiveZero: p.receiveZero,
			Drops: p.drops.named(map[dropCause]uint64{dropSocketOverflow: p.sockets.Overflows()}), ICMP: icmp,
		})
	}
	slices.SortFunc(status.Ports, func(a, b PortStatus) int {
		return cmp.Or(cmp.Compare(a.Local, b.Local), cmp.Compare(a.Port, b.Port))
	})
	return status
}

func zoned(addr netip.Addr, zone string) string { return addr.WithZone(zone).String() }

var checksumNames = [...]string{checksumUnknown: "unknown", checksumCalculated: sendsCalculated, checksumZero: sendsZero}

func (e *Endpoint) tunnelStatus(now time.Time, t *tunnel) TunnelStatus {
	s := TunnelStatus{
		Name: t.spec.Name, Condition: t.condition, ReceiveChecksum: checksumNames[checksumUnknown], Since: t.since,
		Mode: t.spec.Mode, Encap: t.spec.Encap, Peer: t.spec.Peer, VNI: t.spec.VNI, Remote: t.spec.Remote, Port: t.spec.Port,
		DatapathDetail: e.explainDatapath(t), Warnings: t.standingWarnings(now), History: slices.Clone(t.history),
	}
	s.Detail, s.Advice = t.explain(now)
	if s.SendChecksum == sendsZero && s.Datapath == DatapathSocket {
		s.Advice = cmp.Or(s.Advice, slowZeroAdvice)
	}

	var kernel fastpathDrops
	s.Counters, kernel = t.counters()
	writeFailures := t.writeFailures + kernel.rx
	if t.device != nil {
		writeFailures += t.device.WriteFailures()
	}
	s.Drops = t.drops.named(map[dropCause]uint64{
		dropSendFailed: kernel.tx, dropDeviceWrite: writeFailures,
		dropDeviceQueueFull: t.queueDrops.full, dropPathDown: t.queueDrops.noCarrier,
	})
	for _, always := range []dropCause{dropCRCMismatch, dropMalformed} {
		s.Drops[dropNames[always]] += 0
	}

	c := t.circuit.Load()
	if c == nil {
		return s
	}
	p := c.path
	s.Local, s.Remote = zoned(p.local.Addr(), p.port.zone), zoned(p.remote.Addr(), p.port.zone)
	s.ICMP, _ = p.reports.status()
	if s.State == stateUp {
		s.ReceiveChecksum = checksumNames[p.peerSends.Load()]
		s.RTTMillis = float64(time.Duration(p.rtt.Load()).Microseconds()) / 1000
	}
	return s
}

func (t *tunnel) standingWarnings(now time.Time) []Warning {
	if t.looping.Load() {
		t.warnLoop(now)
	}
	list := t.warnings.appendTo([]Warning{}, now)
	switch {
	case t.device == nil:
	case t.deviceErr != nil:
		list = append(list, Warning{Kind: "device", Detail: "The device is not as configured: " + t.deviceErr.Error() + "."})
	case underlay.IsDown(t.spec.Name):
		list = append(list, Warning{Kind: "device", Detail: "The device has been set down. Run `ip link set " + t.spec.Name + " up`."})
	}
	c := t.circuit.Load()
	if c == nil {
		return list
	}
	list = c.path.warnings.appendTo(list, now)
	// Among many peers with one VNI, a stranger is not a peer that is known to be well.
	port := c.path.port
	proven := t.condition.State == stateUp && c.path.kind != peerSilent && len(port.peers.Load().paths) > 1
	if port.strangersVNI.Load() == c.vni && !proven {
		list = port.warnings.appendTo(list, now)
	}
	return list
}
