package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const (
	tapDevice = "tap0"
	// recovery allows for TCP's own back-off after an outage.
	recovery = 45 * time.Second
)

// bed is one network under soak. The steady daemon lives throughout, so that growth can show.
type bed struct {
	t            lab.T
	network      *lab.Network
	steady, peer *lab.Daemon
	random       *rand.Rand
	outcome      *outcome
	troubles     []trouble
	// spoke is set if the steady daemon roams.
	spoke *spoke

	streams []*lab.Stream
	flows   []*lab.Flows
	frames  []*frameFlow
}

func newBed(t lab.T, binary string, random *rand.Rand, o *outcome) *bed {
	n := lab.New(t, binary, lab.Topology{Links: lab.NoOffloads})
	b := &bed{t: t, network: n, random: random, outcome: o, troubles: slices.Concat(commonTroubles, fixedTroubles)}
	options := lab.Options(addTAP, lab.ZeroOn(lab.Port), lab.SetDaemon("datapath", o.datapath), lab.SetDaemon("metrics_listen", metricsAddress))
	if o.roams {
		options = lab.Options(options, b.makeSpoke())
	}
	b.steady = n.Prepare(n.A, options)
	b.peer = n.Prepare(n.B, options, lab.Managed())
	for _, d := range []*lab.Daemon{b.steady, b.peer} {
		// One of the two fixed beds has a key. The peers change datapath, so keys meet both.
		if o.datapath == tunnel.DatapathSocket || o.roams {
			d.Configure(lab.Set("key_file", d.WriteFile("key", "the soak's key, which guards nothing")))
		}
		d.Start()
	}
	b.steady.WaitSending(lab.Zero)
	b.startTraffic(n.A, n.B)
	b.startTraffic(n.B, n.A)
	return b
}

func addTAP(c *lab.Config) {
	v6, v4 := tapAddresses(c.Local)
	lab.AddTunnel(lab.Table{"name": tapDevice, "mode": "tap", "vni": 2, "addresses": []string{v6.String() + "/64", v4.String() + "/24"}})(c)
}

func tapAddresses(h *lab.Host) (v6, v4 netip.Addr) {
	number := h.Inner4.As4()[3]
	return netip.AddrFrom16([16]byte{0xfd, 0x79, 15: number}), netip.AddrFrom4([4]byte{10, 79, 0, number})
}

func (b *bed) startTraffic(from, to *lab.Host) {
	const bytesPerSecond = 250_000
	tap6, tap4 := tapAddresses(to)
	for _, addr := range []netip.Addr{to.Inner6, to.Inner4, tap6, tap4} {
		from.WaitReachable(addr)
		b.streams = append(b.streams, lab.StartStream(from, to, addr, bytesPerSecond))
		b.flows = append(b.flows, lab.StartFlows(from, to, addr, lab.FlowOptions{Count: 4, Size: 1000, Interval: 40 * time.Millisecond}))
	}
	b.frames = append(b.frames, startFrames(b.t, from, to))
}

// soak deals the troubles like a deck of cards, shuffled anew when it runs out.
func (b *bed) soak(ctx context.Context, start time.Time, duration time.Duration) {
	var deck []int
	for len(b.outcome.footprints) < len(b.troubles) || time.Since(start) < duration {
		if ctx.Err() != nil {
			return
		}
		if len(deck) == 0 {
			deck = b.random.Perm(len(b.troubles))
		}
		next := b.troubles[deck[0]]
		deck = deck[1:]
		next.cause(b)
		b.outcome.troubles[next.kind]++
		ended := time.Now()
		b.requireRecovery(next.name)
		recovered := time.Since(ended)

		if b.spoke != nil {
			b.waitSpokeSettled()
		}
		now := b.footprint()
		b.outcome.footprints = append(b.outcome.footprints, now)
		b.t.Logf("%6v %-7s %-22s whole after %4.1f s, %-16s %v", time.Since(start).Round(time.Second), b.outcome.name()+":",
			next.name+";", recovered.Seconds(), b.steady.Tunnel().Reason+",", now)
	}
	b.finish()
}

// requireRecovery waits until every kind of traffic moves, and requires that none has been damaged.
func (b *bed) requireRecovery(trouble string) {
	before := b.delivered()
	deadline := time.Now().Add(recovery)
	for stuck := 0; stuck < len(before); time.Sleep(50 * time.Millisecond) {
		for now := b.delivered(); stuck < len(before) && now[stuck].count > before[stuck].count; {
			stuck++
		}
		if stuck < len(before) && time.Now().After(deadline) {
			b.stopStreams() // A stream that met a corrupt byte has ended, and says so.
			b.t.Fatalf("%s stood still for %v after %q; the status is %+v", before[stuck].name, recovery, trouble, b.steady.Status())
		}
	}
	for _, f := range b.flows {
		if report := f.Report(); report.Damaged > 0 {
			b.t.Fatalf("%d corrupt UDP datagrams were delivered, by the end of %q", report.Damaged, trouble)
		}
	}
	for _, f := range b.frames {
		if damaged := f.damaged.Load(); damaged > 0 {
			b.t.Fatalf("%d corrupt frames were delivered, by the end of %q", damaged, trouble)
		}
	}
}

type delivery struct {
	name  string
	count int64
}

func (b *bed) delivered() (all []delivery) {
	for i, s := range b.streams {
		all = append(all, delivery{fmt.Sprint("TCP stream ", i), s.Received()})
	}
	for i, f := range b.flows {
		report := f.Report()
		all = append(all, delivery{fmt.Sprint("UDP flow ", i), int64(report.Sent - report.Lost)})
	}
	for i, f := range b.frames {
		all = append(all, delivery{fmt.Sprint("frame flow ", i), f.intact.Load()})
	}
	return all
}

func (b *bed) stopStreams() {
	for _, s := range b.streams {
		must(b.t, "finish a stream", s.Stop())
		b.outcome.tcpBytes += s.Received()
	}
}

func (b *bed) finish() {
	o := b.outcome
	b.stopStreams()
	for _, f := range b.flows {
		report := f.Stop()
		o.datagrams += report.Sent - report.Lost
	}
	for _, f := range b.frames {
		o.frames += f.intact.Load()
	}
	for _, s := range b.steady.Status().Tunnels {
		o.packets += s.Counters.TxPackets + s.Counters.RxPackets
		o.kernelPackets += s.Counters.KernelTxPackets + s.Counters.KernelRxPackets
	}
	if o.corrupted == 0 || o.datapath == tunnel.DatapathKernel && o.kernelPackets == 0 {
		b.t.Fatalf("the soak proved little: %d packets were corrupted, and %d took the kernel path", o.corrupted, o.kernelPackets)
	}
	b.steady.Stop()
}

func must(t lab.T, what string, err error) {
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}
