package e2e

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// udpOverload sends numbered UDP datagrams on several flows, as fast as it can.
type udpOverload struct {
	sent, received, reordered atomic.Int64
	// Stop ends the sending.
	Stop func()
}

func startUDPOverload(t *testing.T, from, to *lab.Daemon, flows int) *udpOverload {
	const size, perSend = 500, 60
	o := new(udpOverload)
	var stopped atomic.Bool
	var sending sync.WaitGroup
	o.Stop = func() { stopped.Store(true); sending.Wait() }
	pipes := make([]*datagramPipe, flows)
	for i := range pipes {
		pipes[i] = newDatagramPipe(t, from, from.Inner6, to, to.Inner6)
		pipes[i].segmentAt(size) // so that one sender can outrun the daemon
		go o.receive(pipes[i])
	}
	t.Cleanup(o.Stop)
	sending.Go(func() {
		payload := make([]byte, size*perSend)
		for round := 0; !stopped.Load(); round++ {
			for datagram := range slices.Chunk(payload, size) {
				binary.BigEndian.PutUint64(datagram, uint64(o.sent.Add(1)))
			}
			pipe := pipes[round%flows]
			_, _ = pipe.in.WriteToUDPAddrPort(payload, pipe.to) // A refusal counts as loss.
		}
	})
	return o
}

func (o *udpOverload) receive(pipe *datagramPipe) {
	buffer := make([]byte, 2048)
	for latest := uint64(0); ; {
		if _, err := pipe.out.Read(buffer); err != nil {
			return
		}
		o.received.Add(1)
		number := binary.BigEndian.Uint64(buffer)
		if number <= latest {
			o.reordered.Add(1)
		}
		latest = number
	}
}

func TestFlowsAreNotReorderedAcrossWorkers(t *testing.T) {
	t.Parallel()
	each(t, []string{zero, calculated}, func(t *testing.T, checksum string) {
		heavy(t)
		net := newNetwork(t)
		start := net.StartPair
		if checksum == zero {
			start = net.StartZeroPair
		}
		a, b := start(on(tunnel.DatapathSocket))
		a.WaitReachable(b.Inner6)

		overload := startUDPOverload(t, a, b, 8)
		lab.Wait(t, lab.Patience, "200,000 datagrams", func() bool { return overload.received.Load() > 200_000 })
		overload.Stop()

		if overload.reordered.Load() > 0 {
			t.Errorf("%d of %d datagrams overtook their flow", overload.reordered.Load(), overload.received.Load())
		}
	})
}

// The socket path with zero checksums is the slowest, and the one whose data competes with keepalives.
func TestAMinuteOfOverloadCausesNoFallback(t *testing.T) {
	t.Parallel()
	heavy(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair(on(tunnel.DatapathSocket))
	settled := time.Now()
	requireSteadyFor := func(span time.Duration) {
		t.Helper()
		for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(time.Second) {
			for _, d := range []*lab.Daemon{a, b} {
				if s := d.Tunnel(); s.State != "up" || s.SendChecksum != zero || s.PathMTU != 1500 || s.Since.After(settled) {
					t.Fatalf("%s wavered under load: %+v", d.Name, s.History)
				}
			}
		}
	}

	var streams []*lab.Stream
	for _, addrs := range [][2]netip.Addr{{a.Inner6, b.Inner6}, {a.Inner4, b.Inner4}} {
		streams = append(streams, lab.StartStream(b, a, addrs[0], 0), lab.StartStream(a, b, addrs[1], 0))
	}
	requireSteadyFor(25 * time.Second)
	// The streams end first: under the flood's loss, TCP would back off for minutes.
	for _, stream := range streams {
		must(t, stream.Stop())
	}
	there := startUDPOverload(t, a, b, 8)
	back := startUDPOverload(t, b, a, 8)
	requireSteadyFor(35 * time.Second)
	there.Stop()
	back.Stop()

	net.RequireTransfer(a, b)
	net.RequireTransfer(b, a)
	for _, d := range []*lab.Daemon{a, b} {
		if d.Drops("device_queue_full")+d.Drops("socket_overflow") == 0 {
			t.Errorf("%s was never overloaded: %+v", d.Name, d.Tunnel().Counters)
		}
		peak := d.PeakMiB()
		t.Logf("%s held at most %.0f MiB", d.Name, peak)
		if peak >= 48 {
			t.Error("that is over the limit of 48 MiB")
		}
	}
}
