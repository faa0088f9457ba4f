package tunnel_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/tunnel"
)

var errNoRoom = errors.New("no room in the poller")

func TestFakeCarrierFollowsThePeer(t *testing.T) {
	simulate(t, func(w *world) {
		w.startPair()
		w.requireTransfer("tun0")
		if s := w.a.first(); s.Counters.TxPackets < 90 || s.MTU != 1444 || w.a.Device("tun0").State().MTU != 1444 {
			w.Errorf("%+v", s)
		}

		mend := w.cut(addressB)
		w.a.awaitState("down")
		if w.a.Device("tun0").State().Carrier {
			w.Error("status ran ahead of the device")
		}

		mend()
		w.a.awaitZero()
		w.b.awaitZero()
		w.requireTransfer("tun0")
	})
}

func TestFakeTunnelWaitsForItsAddress(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.start(spec("tun0", addressB, locals(addressA2)))
		w.b.start(spec("tun0", addressA2))
		if s := w.a.first(); s.State != "waiting" || !strings.Contains(s.Detail, addressA2) || w.a.OpenPorts() > 0 {
			w.Errorf("%d ports; %+v", w.a.OpenPorts(), s)
		}

		w.a.link.AddAddress(addressA2)

		w.a.awaitState("up")
	})
}

func TestFakeLastUserClosesAPathAndItsPorts(t *testing.T) {
	simulate(t, func(w *world) {
		both := numbered(2, addressB)
		w.a.start(both...)
		w.b.start(numbered(2, addressA)...)
		w.a.awaitZero()
		w.b.awaitZero()
		ports := w.a.OpenPorts()
		stream := w.a.stream(w.b, "tun1")

		w.a.reload(both[1])
		time.Sleep(time.Second)
		w.requireLoss(0, stream)
		if w.a.OpenPorts() != ports || w.a.Device("tun0") != nil {
			w.Errorf("%d ports of %d are open; the removed device is %v", w.a.OpenPorts(), ports, w.a.Device("tun0"))
		}

		w.a.reload()
		if w.a.OpenPorts() > 0 || len(w.a.Status().Ports) > 0 {
			w.Errorf("%d ports are open", w.a.OpenPorts())
		}
	})
}

func TestFakeReloadOfASharedPathKeepsItsVerdict(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.start(numbered(3, addressB)...)
		w.b.start(numbered(3, addressA)...)
		w.a.awaitZero()
		w.b.awaitZero()
		stream := w.a.stream(w.b, "tun2")

		w.a.reload(numbered(3, addressB, func(s *tunnel.Spec) { s.KeepaliveInterval = 2 * time.Second })...)

		for _, s := range w.a.Status().Tunnels {
			if s.SendChecksum != "zero" {
				w.Errorf("%+v", s)
			}
		}
		time.Sleep(5 * time.Second)
		w.requireLoss(0, stream)
	})
}

func TestFakeTwoTunnelsSwapTheirVNIs(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.start(numbered(2, addressB)...)
		w.b.start(numbered(2, addressA)...)
		w.a.awaitZero()

		w.a.reload(spec("tun0", addressB, vni(2)), spec("tun1", addressB, vni(1)))

		stream := startStream(w.T, w.b.Device("tun0"), w.a.Device("tun1"), 200)
		time.Sleep(time.Second)
		w.requireLoss(0, stream)
	})
}

// Validation cannot see these clashes, since the second tunnel leaves its local address to be chosen.
func TestFakeLaterOfTwoClashingTunnelsWaits(t *testing.T) {
	for why, edit := range map[string]edit{
		"tunnel first has the same addresses, port and VNI": vni(1),
		"but other settings for the path":                   func(s *tunnel.Spec) { s.Fwmark = 7 },
	} {
		simulate(t, func(w *world) {
			second := spec("second", addressB, vni(2), edit)
			w.a.start(spec("first", addressB, locals(addressA)), second)
			w.b.start(numbered(2, addressA)...)
			w.a.awaitZero()
			if s := w.a.Status().Tunnels[1]; s.State != "waiting" || !strings.Contains(s.Detail, why) {
				w.Errorf("%+v", s)
			}

			w.a.reload(second)

			w.a.awaitState("up")
		})
	}
}

func TestFakeRefusedReloadChangesNothing(t *testing.T) {
	for _, op := range []fake.Operation{fake.OpenDevice, fake.OpenPort} {
		simulate(t, func(w *world) {
			w.startPair()
			ports := w.a.OpenPorts()
			w.a.Fail(op, errNoRoom)

			err := w.a.tryReload(spec("tun1", addressB, func(s *tunnel.Spec) { s.Port = 7000 }))

			if !errors.Is(err, errNoRoom) || errors.Is(err, tunnel.ErrPartial) || w.a.Device("tun1") != nil || w.a.OpenPorts() != ports {
				w.Errorf("cannot %s: the reload says %v, and leaves %d ports of %d", op, err, w.a.OpenPorts(), ports)
			}
			w.requireTransfer("tun0")
		})
	}
}

func TestFakeFailureToReadLastsUntilARetryWorks(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.start()
		w.b.start(spec("tun0", addressA))
		w.a.Fail(fake.ReadPort, errNoRoom)
		w.a.Fail(fake.ReadDevice, errNoRoom)
		if err := w.a.tryReload(spec("tun0", addressB)); !errors.Is(err, tunnel.ErrPartial) || !errors.Is(err, errNoRoom) {
			w.Fatalf("the reload says: %v", err)
		}

		// Other changes to the device succeed meanwhile.
		_ = w.a.tryReload(spec("tun0", addressB, func(s *tunnel.Spec) {
			s.MTU = 1300
			s.Addresses = []netip.Prefix{netip.MustParsePrefix("fd77::1/64")}
		}))
		if s := w.a.first(); !warns(s, "device") || !warns(s, "port") || s.MTU != 1300 {
			w.Fatalf("%+v", s)
		}

		w.a.Fail(fake.ReadPort, nil)
		w.a.Fail(fake.ReadDevice, nil)
		w.a.await(5*time.Second, "both to be read", func(s tunnel.TunnelStatus) bool { return s.State == "up" && len(s.Warnings) == 0 })
	})
}

func TestFakeDeletedDeviceComesBack(t *testing.T) {
	simulate(t, func(w *world) {
		w.startPair()

		w.a.Device("tun0").Delete()

		time.Sleep(5 * time.Second)
		w.requireTransfer("tun0")
	})
}

func TestFakeNestingIsAllowedAndALoopIsNot(t *testing.T) {
	simulate(t, func(w *world) {
		const farther = "2001:db8:c::1"
		w.a.start(spec("outer", addressB), spec("inner", farther))
		loops := func() (count int) {
			time.Sleep(time.Second)
			for _, s := range w.a.Status().Tunnels {
				if warns(s, "loop") {
					count++
				}
			}
			return count
		}

		w.a.RouteThrough(farther, w.a.Device("outer"))
		if n := loops(); n != 0 {
			w.Errorf("nested: %d tunnels warn of a loop", n)
		}
		w.a.RouteThrough(addressB, w.a.Device("inner"))
		if n := loops(); n != 2 {
			w.Errorf("looped: %d tunnels warn of a loop", n)
		}
	})
}

func TestFakePathOutlastsItsAddressForAMoment(t *testing.T) {
	simulate(t, func(w *world) {
		w.startPair()

		w.a.link.RemoveAddress(addressA)
		time.Sleep(500 * time.Millisecond)
		w.a.link.AddAddress(addressA)

		w.requireTransfer("tun0")
		if s := w.a.first(); s.SendChecksum != "zero" || w.a.Device("tun0").State().CarrierLosses > 0 {
			w.Errorf("%+v", s)
		}
	})
}

func TestFakeFailoverAndBack(t *testing.T) {
	simulate(t, func(w *world) {
		w.startUplinks()
		out, back := w.a.stream(w.b, "tun0"), w.b.stream(w.a, "tun0")
		time.Sleep(5 * time.Second)

		mend := w.cut(addressA)
		time.Sleep(10 * time.Second)
		if s := w.a.first(); !s.Paths[1].InUse || !warns(s, "path_unusable") {
			w.Errorf("%+v", s)
		}
		mend()
		w.a.await(30*time.Second, "the way back", func(s tunnel.TunnelStatus) bool { return s.Paths[0].InUse })

		w.requireLoss(100, out, back)
		if s := w.a.first(); s.Counters.PathSwitches != 2 || w.a.Device("tun0").State().CarrierLosses > 0 {
			w.Errorf("%+v", s)
		}
	})
}

func TestFakeHubFollowsItsSpoke(t *testing.T) {
	simulate(t, func(w *world) {
		w.b.start(spec("tun0", "", roams))
		if s := w.b.first(); s.State != "waiting" {
			w.Errorf("%+v", s)
		}
		w.a.start(spec("tun0", addressB, keyed))
		w.a.awaitZero()
		w.b.awaitZero()

		w.a.link.AddAddress(addressA2)
		w.a.link.RemoveAddress(addressA)

		w.b.await(10*time.Second, "the move", func(s tunnel.TunnelStatus) bool { return s.PeerMoved != nil && s.Remote == addressA2 })
		time.Sleep(15 * time.Second)
		w.requireTransfer("tun0")
		if paths := w.b.first().Paths; len(paths) != 1 {
			w.Errorf("the old path is not forgotten: %+v", paths)
		}
	})
}
