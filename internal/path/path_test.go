package path_test

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/diagnose"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/keepalive"
)

// withPair runs a test on two paths that have come to send zero checksums.
func withPair(t *testing.T, test func(t *testing.T, a, b *end)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		a, b := newPair(t)
		a.await(t, time.Second, "zero", sendsZero)
		b.await(t, time.Second, "zero", sendsZero)
		time.Sleep(time.Second)
		test(t, a, b)
	})
}

func TestOneDirectionFallsBackAndReturns(t *testing.T) {
	withPair(t, func(t *testing.T, a, b *end) {
		a.lose(func(d datagram) bool { return d.Zero })
		a.await(t, 3*time.Second, "the fallback", func(s *path.State) bool { return s.Up && s.Reason == keepalive.PathDropsZero })
		if !b.State().Zero {
			t.Error("the other direction fell back too")
		}
		a.lose(nil)
		a.await(t, time.Minute, "zero", sendsZero)
	})
}

func TestDeadPathIsDownAndComesBack(t *testing.T) {
	withPair(t, func(t *testing.T, a, b *end) {
		a.lose(func(datagram) bool { return true })
		for _, e := range []*end{a, b} {
			e.await(t, 4*time.Second, "the outage", func(s *path.State) bool { return !s.Up && !s.Counted })
		}
		a.lose(nil)
		a.await(t, 3*time.Second, "zero", sendsZero)
	})
}

func TestIdlePathSendsOnlyKeepalives(t *testing.T) {
	withPair(t, func(t *testing.T, a, _ *end) {
		before := a.controls.Load()
		time.Sleep(100 * time.Second)
		// Each end sends a pair every 0.875 s on average, answers the other's, and now and then checks the MTU.
		if sent := a.controls.Load() - before; sent > 500 {
			t.Errorf("%d control messages in 100 s", sent)
		}
	})
}

func TestEachEndLearnsTheOthersPathMTU(t *testing.T) {
	withPair(t, func(t *testing.T, a, b *end) {
		cfg := a.cfg
		cfg.LinkMTU, cfg.CRCAll = 1400, true
		a.Configure(cfg)
		a.Wake()
		b.await(t, 2*time.Second, "the MTU", func(s *path.State) bool { return s.PeerMTU == path.PeerMTU{Path: 1400, CRCAll: true, Narrowest: true} })
		if s := b.State(); s.MTU != 1500 {
			t.Errorf("its own direction has %d", s.MTU)
		}
	})
}

func TestKeysMustMatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newPair(t)
		rekey := func(e *end, secret string) {
			e.cfg.Keys = message.NewKeys([][]byte{[]byte(secret)}, e.Local.Addr(), e.Remote.Addr(), tunnelPort)
			e.Configure(e.cfg)
			e.Wake()
		}
		rekey(a, "one")
		rekey(b, "another")
		time.Sleep(5 * time.Second)
		if a.State().Up {
			t.Error("the path is up with differing keys")
		}
		rekey(b, "one")
		a.await(t, 3*time.Second, "zero and counts", func(s *path.State) bool { return s.Zero && s.Counted })
	})
}

func TestBothEndsMeasureTheLossAndARestartIsNone(t *testing.T) {
	withPair(t, func(t *testing.T, a, b *end) {
		var sent atomic.Int64
		a.lose(func(d datagram) bool { return d.state != nil && sent.Add(1)%50 == 0 })
		a.startData(t)
		time.Sleep(15 * time.Second)
		if out, in := a.Stats().Outbound.Share, b.Stats().Inbound.Share; math.Abs(out-0.02) > 0.002 || math.Abs(in-0.02) > 0.002 {
			t.Errorf("2%% of loss reads as %v at the sender and %v at the receiver", out, in)
		}

		a.lose(nil)
		b.lose(func(datagram) bool { return true })
		join(a, newEnd(t, b.Local.Addr().String(), b.Remote.Addr().String()))
		time.Sleep(time.Second)
		if s := a.Stats(); s.Outbound.Share != 0 || !a.State().Counted {
			t.Errorf("after a restart: %+v", s)
		}
	})
}

func TestDataThatNeedsChecksumsGetsThem(t *testing.T) {
	withPair(t, func(t *testing.T, a, _ *end) {
		a.startData(t)
		a.lose(func(d datagram) bool { return d.state != nil && d.Zero })
		a.await(t, 3*time.Second, "the step", func(s *path.State) bool { return s.Data.Steps == stepdown.Checksummed && !s.Data.Trying })
		if s := a.State(); s.Zero || s.Reason != path.ReasonSteppedDown || len(s.Entropies.Table) > 0 {
			t.Errorf("%+v", *s)
		}
		a.lose(nil)
		a.await(t, time.Minute, "the return", func(s *path.State) bool { return s.Zero && s.Data == stepdown.Verdict{} })
	})
}

// idleTunnel counts how often it is read.
type idleTunnel struct{ reads atomic.Int64 }

func (i *idleTunnel) Counters() (socket, kernel datapath.Counters) {
	i.reads.Add(1)
	return socket, kernel
}

func TestPathOfManyTunnelsReadsThemSeldomAndStillStepsDown(t *testing.T) {
	withPair(t, func(t *testing.T, a, _ *end) {
		idle := make([]idleTunnel, 1000)
		for i := range idle {
			tunnel := a.cfg.Tunnels[0]
			tunnel.VNI, tunnel.Traffic = uint32(i+2), &idle[i]
			a.cfg.Tunnels = append(a.cfg.Tunnels, tunnel)
		}
		a.Configure(a.cfg)
		a.startData(t)

		// A packet in flight can look lost, and the path then reads more for a moment. So the calmest second counts.
		perSecond := int64(math.MaxInt64)
		for range 20 {
			time.Sleep(time.Second)
			perSecond = min(perSecond, idle[0].reads.Swap(0))
		}
		if perSecond > 30 {
			t.Errorf("each tunnel is read %d times a second", perSecond)
		}

		a.lose(func(d datagram) bool { return d.state != nil && d.Zero })
		a.await(t, 3*time.Second, "the step", func(s *path.State) bool { return s.Data.Steps == stepdown.Checksummed && !s.Data.Trying })
	})
}

func TestDeadLegIsReroutedAndTakesNoStep(t *testing.T) {
	withPair(t, func(t *testing.T, a, _ *end) {
		var stepped atomic.Bool
		a.startData(t)
		a.lose(func(d datagram) bool {
			if d.state != nil && d.state.Data.Steps != 0 {
				stepped.Store(true)
			}
			return d.Label%8 == 3
		})
		a.await(t, 2*time.Second, "the table", func(s *path.State) bool { return s.LegFailure == reroute.Dead })
		time.Sleep(12 * time.Second)
		if s := a.State(); !s.Zero || stepped.Load() || a.Stats().Outbound.Share != 0 {
			t.Errorf("stepped %v: %+v, %+v", stepped.Load(), *s, a.Stats())
		}
	})
}

func TestOnlyProvenSourcePortsAreUsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newEnd(t, "2001:db8:a::1", "2001:db8:b::1"), newEnd(t, "2001:db8:b::1", "2001:db8:a::1")
		a.lose(func(d datagram) bool { return d.sourcePort == 40002 })
		join(a, b)
		time.Sleep(3 * time.Second)
		if got := a.State().Entropies.SourcePorts(); !slices.Equal(got, []uint16{tunnelPort, 40001, tunnelPort, 40003}) {
			t.Errorf("the source ports are %v", got)
		}
	})
}

func TestBothEndsCanProbeAtOnce(t *testing.T) {
	withPair(t, func(t *testing.T, a, b *end) {
		a.lose(func(d datagram) bool { return d.size > 1400 })
		b.lose(func(d datagram) bool { return d.Zero })
		var results [2]diagnose.Result
		var errs [2]error
		var probing sync.WaitGroup
		for i, e := range []*end{a, b} {
			probing.Go(func() { results[i], errs[i] = e.Diagnosis.Run(t.Context()) })
		}
		synctest.Wait()
		if _, err := a.Diagnosis.Run(t.Context()); !errors.Is(err, diagnose.ErrBusy) {
			t.Errorf("a second diagnosis: %v", err)
		}
		probing.Wait()
		if err := errors.Join(errs[:]...); err != nil || results[0].Inbound == nil || results[1].Inbound == nil {
			t.Fatalf("%+v, %v", results, err)
		}
		for _, fromA := range []survey.Result{results[0].Outbound, *results[1].Inbound} {
			if fromA.PathMTU != 1400 || fromA.ZeroPassed != fromA.Labels {
				t.Errorf("from a: %+v", fromA)
			}
		}
		for _, fromB := range []survey.Result{results[1].Outbound, *results[0].Inbound} {
			if fromB.PathMTU != 1500 || fromB.ZeroPassed != 0 || fromB.ChecksummedPassed != fromB.Labels {
				t.Errorf("from b: %+v", fromB)
			}
		}
	})
}
