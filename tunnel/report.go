package tunnel

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/core/peer"
	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/keepalive"
	"github.com/udptund/udptund/pathprobe"
)

// Status reports what every tunnel is doing, and why. It reads only snapshots and counters, so however slow it is, it delays nothing.
func (e *Endpoint) Status() Status {
	v := e.supervisor
	v.awaitIfStuck()
	queueDrops := v.peers.ReadQueueDrops()
	snapshots := v.snapshots()
	status := Status{
		Tunnels: make([]TunnelStatus, len(snapshots)), Ports: portStatuses(v.pool.Ports()), UDPChecksumErrors: v.pool.ChecksumErrors(),
	}
	now := time.Now()
	status.Overlays = overlayStatuses(now, e.overlays.Snapshots())
	for i, s := range snapshots {
		status.Tunnels[i] = tunnelStatus(now, s)
		status.Tunnels[i].Counters, status.Tunnels[i].Drops = splitCounts(s.Counts(queueDrops))
	}
	return status
}

func portStatuses(ports []*pool.Port) []PortStatus {
	list := []PortStatus{}
	for _, p := range ports {
		var icmp path.ICMPCounts
		if stray := p.Socket.StrayICMP.Load(); stray > 0 {
			icmp.Rejected = map[string]uint64{string(pathprobe.WrongAddress): stray}
		}
		s := p.Snapshot()
		status := PortStatus{
			Local: p.Zoned(p.Key.Local.Addr()), Port: p.Key.Local.Port(), SendZero: s.SendZero, ReceiveZero: s.ReceiveZero,
			Drops: p.Drops(), ICMP: icmpStatus(icmp),
		}
		// The numbers of automatic source ports change with each start, so they are listed only with something to say.
		if s.Automatic == 0 || len(status.Drops) > 0 || status.ICMP.Rejected > 0 {
			list = append(list, status)
		}
	}
	slices.SortFunc(list, func(a, b PortStatus) int { return cmp.Or(cmp.Compare(a.Local, b.Local), cmp.Compare(a.Port, b.Port)) })
	return list
}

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

// splitCounts sorts a tunnel's counts into its counters and its drops.
func splitCounts(counts record.Counts) (c Counters, drops map[string]uint64) {
	for name, counter := range map[string]*uint64{
		"tx_packets": &c.TxPackets, "tx_bytes": &c.TxBytes, "rx_packets": &c.RxPackets, "rx_bytes": &c.RxBytes,
		"kernel_tx_packets": &c.KernelTxPackets, "kernel_rx_packets": &c.KernelRxPackets,
		"tx_fragmented": &c.TxFragmented, "rx_unprotected": &c.RxUnprotected, "path_switches": &c.PathSwitches,
	} {
		*counter = counts[name]
		delete(counts, name)
	}
	for _, always := range []drop.Cause{drop.CRCMismatch, drop.Malformed} {
		counts[always.String()] += 0
	}
	return c, counts
}

var checksumNames = [...]string{path.ChecksumUnknown: "unknown", path.ChecksumCalculated: "calculated", path.ChecksumZero: "zero"}

func condition(c peer.Condition) Condition {
	return Condition{
		State: c.State, SendChecksum: c.Checksum(), Reason: string(c.Reason), Datapath: Datapath(c.Datapath()),
		MTU: c.MTU, PathMTU: c.PathMTU, Step: c.Step, Path: c.Path,
	}
}

func warnings(faults []health.Fault) []Warning {
	list := make([]Warning, len(faults))
	for i, f := range faults {
		list[i] = Warning{Kind: f.Kind.String(), Detail: f.Detail}
	}
	return list
}

// tunnelStatus leaves out the counts.
func tunnelStatus(now time.Time, s *peer.Snapshot) TunnelStatus {
	t := TunnelStatus{
		Name: s.Name, Condition: condition(s.Condition), ReceiveChecksum: checksumNames[path.ChecksumUnknown], Since: s.Since,
		DatapathDetail: explainDatapath(s), Paths: pathStatuses(s), Warnings: warnings(s.Faults(now)),
	}
	t.addSettings(s.Config)
	t.addExplanation(now, s)
	for _, c := range s.History {
		t.History = append(t.History, Change{Time: c.Time, Condition: condition(c.Condition), Cause: c.Cause})
	}
	if t.History == nil {
		t.History = []Change{}
	}
	if s.Moved != nil {
		t.PeerMoved = new(Move(*s.Moved))
	}
	if err := s.SendError(); err != nil {
		t.SendError = err.Error()
	}
	if s.InUse != nil {
		t.addPathInUse(s.InUse)
		t.addSocketShare(s)
	}
	return t
}

func (t *TunnelStatus) addSettings(cfg *peer.Config) {
	t.Description = cfg.Description
	t.KeyFingerprints = slices.Clone(cfg.KeyFingerprints)
	t.VNI = cfg.VNI
	t.Remote = cfg.Remotes[0]
	t.Port = cfg.Port
	t.Mode = ModeTUN
	if cfg.TAP {
		t.Mode = ModeTAP
	}
	t.Encap = EncapGeneve
	if cfg.Path.Format == encap.VXLAN {
		t.Encap = EncapVXLAN
	}
	t.Peer = PeerUdptund
	if cfg.Path.Standard {
		t.Peer = PeerStandard
	}
}

// addExplanation gives the state and reason as a sentence, and what to do about it.
func (t *TunnelStatus) addExplanation(now time.Time, s *peer.Snapshot) {
	cfg := s.Config
	about := explain.Tunnel{
		Name: s.Name, Port: cfg.Port, Reason: s.Reason, Cause: s.Cause, Since: s.Since, Looping: s.Looping, Diversion: s.Diversion,
		Interval: cfg.Path.Interval, Keyed: cfg.Path.Secrets.Keyed(), Roaming: cfg.Path.Roaming, CRCAll: cfg.CRCAll,
		PortNotListed: cfg.NoKernel == errPortNotListed.Error(), SocketChosen: cfg.NoKernel == errSocketChosen.Error(),
	}
	if s.State == peer.Waiting {
		t.Detail, t.Advice = about.Waiting()
		return
	}
	about.Path = s.InUse.Path
	if s.State == peer.Down {
		t.Detail, t.Advice = about.Down(now)
	} else {
		t.Detail, t.Advice = about.Up()
	}
	if s.Step != "" {
		t.StepDetail = explain.Steps(s.InUseState.Data)
		t.Advice = explain.StepAdvice(s.InUseState.Data.Steps)
	}
	if s.Zero && !s.Kernel {
		t.Advice = cmp.Or(t.Advice, about.SlowZero())
	}
}

// addSocketShare is for a tunnel on the kernel path, whose packets may be of kinds that go by socket all the same.
func (t *TunnelStatus) addSocketShare(s *peer.Snapshot) {
	if !s.Kernel || len(s.History) == 0 {
		return
	}
	lastChange := s.History[len(s.History)-1].Time
	t.SocketShare = math.Round(1000*s.InUse.Stats().BySocket.Of(t.VNI, lastChange)) / 1000
	if t.SocketShare > 0 {
		t.DatapathDetail = explain.LeftToSockets(t.SocketShare)
	}
}

// explainDatapath says why data is not on the kernel path, in either direction.
func explainDatapath(s *peer.Snapshot) string {
	var reasons []string
	for _, obstacle := range []error{s.NotSending, s.NotReceiving} {
		if obstacle != nil {
			reasons = append(reasons, obstacle.Error())
		}
	}
	return strings.Join(reasons, "; ")
}

func (t *TunnelStatus) addPathInUse(p *pool.Path) {
	t.Local = p.Port.Zoned(p.Local.Addr())
	t.Remote = p.Port.Zoned(p.Remote.Addr())
	t.ICMP = icmpStatus(p.ICMP())
	if t.State != peer.Up {
		return
	}
	state := p.State()
	stats := p.Stats()
	t.ReceiveChecksum = checksumNames[p.PeerSends()]
	t.RTTMillis = milliseconds(stats.RTT)
	t.Legs = legsStatus(state, stats)
	t.Loss = lossStatus(state, stats)
	if t.Loss.Tx != nil && p.PeerDrops(t.VNI) {
		t.Loss.Tx = new(1.0)
	}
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
		SourcePorts: countDistinct(state.Entropies.SourcePorts()),
	}
}

// countDistinct allocates nothing, since a status may have thousands of such short lists.
func countDistinct(ports []uint16) (count int) {
	for i, port := range ports {
		if !slices.Contains(ports[:i], port) {
			count++
		}
	}
	return count
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func pathStatuses(s *peer.Snapshot) []PathStatus {
	list := make([]PathStatus, len(s.Paths))
	for i, on := range s.Paths {
		list[i] = pathStatus(on)
		if on.Path != nil && on.Path.Local.Port() != s.Config.Port {
			list[i].LocalPort = on.Path.Local.Port()
		}
		list[i].InUse = on.Path != nil && on.Path == s.InUse
	}
	return list
}

func pathStatus(on peer.PathSnapshot) PathStatus {
	s := PathStatus{
		Local: on.Local, Remote: on.Remote, Learned: on.Learned, Detail: on.Detail,
		State: peer.Waiting, SendChecksum: checksumNames[path.ChecksumCalculated], Reason: string(keepalive.PathDown),
	}
	if on.Path == nil {
		return s
	}
	s.RemotePort = on.Path.Remote.Port()
	s.State = peer.Down
	s.Reason = string(on.State.Reason)
	s.PathMTU = on.State.MTU
	if on.State.Up {
		stats := on.Path.Stats()
		s.State = peer.Up
		s.RTTMillis = milliseconds(stats.RTT)
		s.JitterMillis = milliseconds(stats.Jitter)
	}
	if on.State.Zero {
		s.SendChecksum = checksumNames[path.ChecksumZero]
	}
	return s
}
