package e2e

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// fallbackLimit is how long traffic may suffer from a fault on the whole path, at default settings.
const fallbackLimit = 1500 * time.Millisecond

var (
	eightLegs      = lab.Topology{Legs: 8}
	flowsOnAllLegs = lab.FlowOptions{Count: 64, Interval: 50 * time.Millisecond}
)

// requireWholeWithin fails unless the flows lost something to a fault that began at start, and not for long.
func requireWholeWithin(t *testing.T, flows *lab.Flows, start time.Time, limit time.Duration) {
	t.Helper()
	took := flows.WaitWhole(lab.Patience).Sub(start)
	t.Logf("traffic was whole after %v", took.Round(time.Millisecond))
	report := flows.Stop()
	if took > limit || report.Lost == 0 || report.Damaged > 0 {
		t.Errorf("traffic was whole after %v, want some loss and at most %v; %+v", took, limit, report)
	}
}

// waitSweeping waits until the daemon has noticed its traffic, and probes more often than an idle path does.
func waitSweeping(net *network, d *lab.Daemon) {
	net.t.Helper()
	probes := net.Router.Count(lab.From(d), lab.Control())
	lab.Wait(net.t, 10*time.Second, "the sweep of labels", func() bool { return probes.Hits() >= 12 })
}

// requireHistory fails unless every change since a time meets a condition. Unlike polling, it misses none.
func requireHistory(t *testing.T, d *lab.Daemon, since time.Time, what string, holds func(tunnel.Change) bool) {
	t.Helper()
	for _, change := range d.Tunnel().History {
		if change.Time.After(since) && !holds(change) {
			t.Errorf("%s: want %s throughout, but: %+v", d.Name, what, change)
		}
	}
}

// requireUnchangedSince fails if a daemon's state, verdict or MTU has changed.
func requireUnchangedSince(t *testing.T, since time.Time, daemons ...*lab.Daemon) {
	t.Helper()
	for _, d := range daemons {
		requireHistory(t, d, since, "no change", func(tunnel.Change) bool { return false })
	}
}

func TestZeroIsInUseSoonAfterBothEndsStart(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t)
		a := net.Start(net.A, zeroEnabled, on(datapath))
		a.WaitReason("path_down")

		b := net.Start(net.B, zeroEnabled, on(datapath))
		started := time.Now()

		for _, d := range []*lab.Daemon{a, b} {
			d.WaitSending(zero)
			if s := d.Tunnel(); s.Since.Sub(started) > 2*time.Second || s.Reason != "validated" || s.RTTMillis <= 0 {
				t.Errorf("%s: %s after %v, with a round trip of %v ms", d.Name, s.Reason, s.Since.Sub(started), s.RTTMillis)
			}
		}
		zeroData := net.Router.Count(lab.From(a), lab.ZeroChecksum(), lab.Data())
		net.RequireTransfer(a, b)
		zeroData.WaitHit()
	})
}

func TestOneDirectionFallsBackAndReturns(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		b.WaitDatapath(datapath)
		there := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4})
		back := lab.StartFlows(b, a, a.Inner4, lab.FlowOptions{Count: 4})
		there.WaitWhole(lab.Patience)
		waitSweeping(net, a)

		start := time.Now()
		fault := net.Router.DropZeroFrom(a)

		a.WaitReason("path_drops_zero")
		requireWholeWithin(t, there, start, fallbackLimit)
		a.RequireSending(calculated)
		net.RequireTransfer(a, b)

		there = lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4})
		fault.Remove()

		a.WaitFor(30*time.Second, "zero to return", func(s tunnel.TunnelStatus) bool { return s.SendChecksum == zero })
		a.WaitDatapath(datapath)
		net.Router.Count(lab.From(a), lab.ZeroChecksum(), lab.Data()).WaitHit()
		outward := there.Stop()
		inward := back.Stop()
		if outward.Lost > 0 || inward.Lost > 0 {
			t.Errorf("the return lost %d datagrams, and the other direction %d", outward.Lost, inward.Lost)
		}
		requireUnchangedSince(t, start, b)
		requireHistory(t, a, start, "up", func(c tunnel.Change) bool { return c.State == "up" })
	})
}

func TestIdlePathIsCheapAndStillWatched(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	a, _ := net.StartPair(zeroEnabled)
	a.WaitSending(zero)
	const seconds = 4
	time.Sleep(time.Second) // The new device sends a few packets of its own.
	capture := net.Router.Capture()
	time.Sleep(seconds * time.Second)

	// These are A's keepalives, and its answers to B's.
	sent := capture.Packets().From(a).Control()
	large := sent.Where(func(p lab.Packet) bool { return len(p.Raw) > 200 })
	if len(sent.Zero()) < 1 || len(sent) > 4*seconds || len(large) > 1 {
		t.Errorf("in %d s A sent %d control packets: %d zero, %d large", seconds, len(sent), len(sent.Zero()), len(large))
	}

	start := time.Now()
	net.Router.DropZeroFrom(a)

	a.WaitReason("path_drops_zero")
	// Only every other keepalive of an idle path has a zero checksum.
	if took := a.Tunnel().Since.Sub(start); took > fallbackLimit+2*time.Second {
		t.Errorf("fell back after %v", took)
	}
}

func TestDeadPathIsDownNotAFallback(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		hasCarrier := func() bool { return a.Link(lab.Device).Attrs().RawFlags&unix.IFF_LOWER_UP != 0 }

		start := time.Now()
		fault := net.Router.Drop(lab.From(a))

		// B hears A no more, and gets no answers either.
		a.WaitState("down")
		b.WaitState("down")
		lab.Wait(t, lab.Patience, "the carrier to drop", func() bool { return !hasCarrier() })
		if took := a.Tunnel().Since.Sub(start); took < 1900*time.Millisecond {
			t.Errorf("down after only %v", took)
		}
		requireHistory(t, a, start, "path_down", func(c tunnel.Change) bool { return c.Reason == "path_down" })

		fault.Remove()

		a.WaitSending(zero)
		b.WaitSending(zero)
		lab.Wait(t, lab.Patience, "the carrier to return", hasCarrier)
		net.RequireTransfer(a, b)
	})
}

func TestOneLegInEightStartsDroppingZero(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t, eightLegs)
		a, b := net.StartZeroPair(on(datapath))
		flows := lab.StartFlows(a, b, b.Inner6, flowsOnAllLegs)
		flows.WaitWhole(lab.Patience)
		leg := legWithData(t, net)

		start := time.Now()
		net.Router.Drop(lab.OnLeg(leg), lab.ZeroChecksum())

		a.WaitReason("path_drops_zero")
		requireWholeWithin(t, flows, start, 5*time.Second)
		b.RequireSending(zero)
	})
}

// legWithData returns a leg that some of A's flows take.
func legWithData(t *testing.T, net *network) (leg int) {
	t.Helper()
	counts := make([]*lab.Fault, eightLegs.Legs)
	for i := range counts {
		counts[i] = net.Router.Count(lab.OnLeg(i), lab.Data())
	}
	lab.Wait(t, lab.Patience, "a busy leg", func() bool {
		leg = (leg + 1) % len(counts)
		return counts[leg].Hits() >= 10
	})
	return leg
}

func TestZeroIsNeverAdoptedWithOneBadLeg(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, eightLegs)
	fault := net.Router.Drop(lab.OnLeg(5), lab.ZeroChecksum())
	zeroData := net.Router.Count(lab.From(net.A), lab.ZeroChecksum(), lab.Data())
	a, b := net.StartPair(zeroEnabled)
	a.WaitReachable(b.Inner6)
	flows := lab.StartFlows(a, b, b.Inner6, flowsOnAllLegs)

	a.WaitReason("path_drops_zero")
	b.WaitSending(zero)
	hits := fault.Hits()
	lab.Wait(t, 2*lab.Patience, "three rechecks of the bad leg", func() bool { return fault.Hits() >= hits+3 })

	report := flows.Stop()
	if report.Lost > 0 || zeroData.Hits() > 0 {
		t.Errorf("%d data packets went with a zero checksum; %+v", zeroData.Hits(), report)
	}
	requireHistory(t, a, time.Time{}, "checksums", func(c tunnel.Change) bool { return c.SendChecksum == calculated })
}

func TestRandomLossChangesNothing(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	// One end takes each datapath. A is busy with large packets, and B nearly idle.
	a, b := net.StartZeroPair(lab.Only(net.A, on(tunnel.DatapathKernel)), lab.Only(net.B, on(tunnel.DatapathSocket)))
	a.WaitDatapath(tunnel.DatapathKernel)
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4, Size: 1300, Interval: 50 * time.Millisecond})

	start := time.Now()
	lostProbes := net.Router.Drop(lab.Control(), lab.Percent(10))
	net.Router.Drop(lab.Data(), lab.Percent(10))
	time.Sleep(time.Minute)

	report := flows.Stop()
	if report.Lost < report.Sent/20 || lostProbes.Hits() < 100 {
		t.Errorf("the loss did not bite: %d control packets; %+v", lostProbes.Hits(), report)
	}
	requireUnchangedSince(t, start, a, b)
}

func TestDamagingMiddleboxLeadsToFallback(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		offset int
		bits   byte
		share  int
		limit  time.Duration
	}{
		"protocol type":         {3, 0x01, 100, fallbackLimit},
		"VNI":                   {6, 0x40, 100, fallbackLimit},
		"early payload":         {60, 0x01, 100, fallbackLimit},
		"deep in large packets": {1200, 0x80, 100, fallbackLimit},
		"a third of packets":    {60, 0xFF, 33, 5 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				punctual(t)
				net := newNetwork(t, noOffloads)
				a, b := net.StartZeroPair(on(datapath))
				flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4, Size: 1300})
				flows.WaitWhole(lab.Patience)
				waitSweeping(net, a)

				start := time.Now()
				net.Router.Corrupt(c.offset, c.bits, lab.From(a), lab.ZeroChecksum(), lab.Percent(c.share))

				a.WaitSending(calculated)
				requireWholeWithin(t, flows, start, c.limit)
				a.WaitReason("path_corrupts")
				b.RequireSending(zero)
			})
		})
	}
}

// The keepalives pass here, so only the peer's CRC counts can tell.
func TestDamageToFramesAloneLeadsToFallback(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair(tapMode)
	sender := a.OpenFrames(lab.Device)
	receiver := b.OpenFrames(lab.Device)
	frame := lab.Frame(lab.TypeExperimental, make([]byte, 400))

	net.Router.Corrupt(300, 0x10, lab.From(a), lab.ZeroChecksum(), lab.Data())
	for range 10 {
		sender.Send(frame)
	}

	a.WaitReason("path_corrupts")
	sender.Send(frame)
	receiver.WaitFor(frame)
	b.RequireSending(zero)
}

func TestInjectedDamageIsNotThePaths(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair(tapMode, lab.Set("crc", "all"))
	capture := net.Router.Capture()
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 4})
	flows.WaitWhole(lab.Patience)
	forged := flows.Among(capture.Packets().Zero())[0]
	forged.Payload[len(forged.Payload)-1] ^= 1

	start := time.Now()
	const injected = 20
	for range injected {
		net.Router.Inject(forged)
		flows.WaitWhole(lab.Patience)
	}

	b.WaitDrops("crc_mismatch", injected)
	requireUnchangedSince(t, start, a, b)
}

func TestPeerRestartCausesNoFalseVerdict(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), tapMode, lab.Set("crc", "all"))
		flows := lab.StartFlows(a, b, b.Inner4, lab.FlowOptions{Count: 4, Size: 1000})
		start := time.Now()

		for _, stop := range []func(){b.Stop, func() { b.Kill() }} {
			flows.WaitWhole(lab.Patience)
			stop()
			b.Start()
			b.WaitSending(zero)
			a.WaitSending(zero)
		}

		flows.WaitWhole(lab.Patience)
		requireHistory(t, a, start, "no blame on the path", func(c tunnel.Change) bool {
			return c.Reason != "path_drops_zero" && c.Reason != "path_corrupts" && c.PathMTU == 1500
		})
	})
}

func TestPeerThatStopsReceivingZeroIsNamed(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	start := time.Now()

	b.Reload(lab.SetZero("receive_ports", nil))

	a.WaitReason("peer_refuses")
	net.RequireTransfer(a, b)

	b.Reload(zeroEnabled)

	a.WaitSending(zero)
	requireHistory(t, a, start, "no blame on the path", func(c tunnel.Change) bool { return c.Reason != "path_drops_zero" })
}
