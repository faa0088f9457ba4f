package tunnel_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/tunnel"
)

// misconfigure gives b's tunnel other settings until it is mended.
func misconfigure(edits ...edit) func(*world) func() {
	return func(w *world) (mend func()) {
		w.startPair()
		w.b.reload(spec("tun0", addressA, edits...))
		return func() { w.b.reload(spec("tun0", addressA)) }
	}
}

// loseData drops some of what a sends, under steady data.
func loseData(lost func(*fake.Packet) bool) func(*world) func() {
	return func(w *world) (mend func()) {
		w.startPair()
		w.a.stream(w.b, "tun0")
		time.Sleep(2 * time.Second)
		return w.AddFilter(func(p *fake.Packet) bool { return p.From.Addr().String() != addressA || !lost(p) })
	}
}

// repeat calls f twice a second until stop is.
func repeat(f func()) (stop func()) { return repeatEvery(500*time.Millisecond, func(int) { f() }) }

func repeatEvery(gap time.Duration, f func(turn int)) (stop func()) {
	done := make(chan struct{})
	go func() {
		for turn := 0; ; turn++ {
			f(turn)
			select {
			case <-done:
				return
			case <-time.After(gap):
			}
		}
	}()
	return func() { close(done) }
}

// inject keeps sending a datagram to a's tunnel port.
func inject(w *world, from string, zero bool, payload []byte) (stop func()) {
	at := func(address string) netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr(address), 6081) }
	return repeat(func() { w.Inject(fake.Packet{From: at(from), To: at(addressA), Zero: zero, Payload: payload}) })
}

var dataHeader = encap.Geneve.Append(nil, encap.Header{VNI: 1, Protocol: encap.ProtoIPv6})

// faults has, for each kind, a way to start a's tunnel and give it that fault.
var faults = map[health.Kind]func(*world) (mend func()){
	health.UnknownVNI: func(w *world) func() {
		w.startPair()
		w.b.reload(numbered(2, addressA)...)
		return func() { w.b.reload(numbered(1, addressA)...) }
	},
	health.WrongMode:  misconfigure(func(s *tunnel.Spec) { s.Mode = tunnel.ModeTAP }),
	health.AuthFailed: misconfigure(keyed),
	health.ZeroRefused: func(w *world) func() {
		w.a.cfg.ReceiveZeroPorts = nil
		w.a.start(spec("tun0", addressB))
		return inject(w, addressB, true, dataHeader)
	},
	health.WrongEncap: func(w *world) func() {
		w.startPair()
		return inject(w, addressB, false, encap.VXLAN.Append(nil, encap.Header{VNI: 1}))
	},
	health.UnknownPeer: func(w *world) func() {
		w.startPair()
		return inject(w, "2001:db8:c::1", false, dataHeader)
	},
	health.UnexpectedControl: func(w *world) func() {
		w.a.start(spec("tun0", addressB, func(s *tunnel.Spec) { s.Peer = tunnel.PeerStandard }))
		w.b.start(spec("tun0", addressA))
		return w.b.stop
	},
	health.PeerDeviceDown: func(w *world) func() {
		w.startPair()
		w.b.Device("tun0").SetDown(true)
		return func() { w.b.Device("tun0").SetDown(false) }
	},
	health.Device: func(w *world) func() {
		w.startPair()
		w.a.Device("tun0").SetDown(true)
		return func() { w.a.Device("tun0").SetDown(false) }
	},
	health.Port: func(w *world) func() {
		w.a.Fail(fake.ReadPort, errNoRoom)
		w.a.start(spec("tun0", addressB, func(s *tunnel.Spec) { s.FixedSourcePort = true }))
		return func() { w.a.Fail(fake.ReadPort, nil) }
	},
	health.Loop: func(w *world) func() {
		w.startPair()
		w.a.RouteThrough(addressB, w.a.Device("tun0"))
		return func() { w.a.RouteThrough(addressB, nil) }
	},
	health.SendFailed: func(w *world) func() {
		w.startPair()
		// A fake host has no workers, so this stands in for theirs.
		return repeat(func() { w.a.Device("tun0").Socket().Warnings.SendFailed(time.Now(), errNoRoom) })
	},
	health.DeviceQueueFull: func(w *world) func() {
		w.startPair()
		return repeat(func() { w.a.Device("tun0").Overflow(100) })
	},
	health.PathUnusable: func(w *world) func() {
		w.startUplinks()
		return w.cut(addressA2)
	},
	health.DuplicatePeer: func(w *world) func() {
		w.a.start(spec("tun0", "", roams))
		w.b.start(spec("tun0", addressA, keyed))
		c := w.addNode("c", "2001:db8:c::1")
		c.start(spec("tun0", addressA, keyed))
		return c.stop
	},
	health.DataLost:    loseData(func(p *fake.Packet) bool { return p.IsData }),
	health.LegsFailing: loseData(func(p *fake.Packet) bool { return p.Label%4 == 0 }),
	// A request for counts is larger than a plain keepalive, and smaller than the data.
	health.CountsUnanswered: loseData(func(p *fake.Packet) bool { return !p.IsData && p.Size > 150 && p.Size < 240 }),
}

// overlayKinds need the kernel's own devices, so the end-to-end tests of overlays check their log lines.
var overlayKinds = []health.Kind{health.OverlayInactive, health.IPv4Underlay, health.PeerLimit, health.PathMTU, health.ChecksumsNotAdded}

func TestFakeEveryWarningIsLoggedOnceAtItsStartAndOnceAtItsEnd(t *testing.T) {
	for kind := range health.Kinds {
		if slices.Contains(overlayKinds, kind) {
			continue
		}
		t.Run(kind.String(), func(t *testing.T) {
			simulate(t, func(w *world) {
				require := func(warned bool, starts, ends int) {
					w.Helper()
					log := w.a.log.String()
					if warns(w.a.first(), kind.String()) != warned ||
						strings.Count(log, "warning="+kind.String()) != starts || strings.Count(log, "ended="+kind.String()) != ends {
						w.Errorf("want %d starts and %d ends in the log; status warns of %v", starts, ends, w.a.first().Warnings)
					}
				}

				mend := faults[kind](w)
				w.a.await(30*time.Second, "the warning", func(s tunnel.TunnelStatus) bool { return warns(s, kind.String()) })
				time.Sleep(time.Minute)
				require(true, 1, 0)

				mend()
				w.a.await(10*time.Minute, "its end", func(s tunnel.TunnelStatus) bool { return !warns(s, kind.String()) })
				time.Sleep(time.Second)
				require(false, 1, 1)
			})
		})
	}
}

func TestFakeWarningEndsWithItsTunnelButNotWithTheDaemon(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.start(numbered(2, addressB)...)
		w.a.Device("tun0").SetDown(true)
		w.a.Device("tun1").SetDown(true)
		time.Sleep(time.Second)

		w.a.reload(w.a.cfg.Tunnels[0])
		w.a.stop()

		if log := w.a.log.String(); strings.Count(log, "ended=") != 1 || !strings.Contains(log, "tunnel=tun1 ended=device") {
			w.Errorf("the log has:\n%s", log)
		}
	})
}
