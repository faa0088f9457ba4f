package udpport_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/lab"
)

func TestBatchesArriveWholeAndInOrder(t *testing.T) {
	for _, links := range []lab.LinkKind{lab.Veth, lab.NoOffloads, lab.Wire} {
		t.Run(links.String(), func(t *testing.T) {
			_, a, b := newPair(t, links)
			random := rand.New(rand.NewPCG(1, 2))
			var payloads [][]byte
			for len(payloads) < 600 {
				size := []int{3, 100, 1452, 3 + random.IntN(1450)}[random.IntN(4)]
				for range 1 + random.IntN(2)*random.IntN(100) {
					payloads = append(payloads, data(size, byte(len(payloads))))
				}
			}
			to := b.destination()
			for _, offloads := range []bool{true, false} {
				a.SetOffloads(offloads)
				b.SetOffloads(offloads)
				for _, to.Zero = range []bool{false, true} {
					a.mustSend(to, payloads...)
					requirePayloads(t, b.receive(len(payloads)), payloads...)
				}
			}
		})
	}
}

func TestChecksummedRunsLeaveAsOnePacket(t *testing.T) {
	net, a, b := newPair(t, lab.Veth)
	packets := net.Router.Count(lab.UDP())
	run := slices.Repeat([][]byte{data(1452, 1)}, 45)

	a.mustSend(b.destination(), run...)
	b.receive(len(run))
	if packets.Hits() != 1 {
		t.Errorf("with offloads, the router saw %d packets, want 1", packets.Hits())
	}

	a.SetOffloads(false)
	a.mustSend(b.destination(), run...)
	b.receive(len(run))
	if packets.Hits() != 1+45 {
		t.Errorf("without offloads, the router saw %d packets, want 45", packets.Hits()-1)
	}
}

func TestUnsplitInnerPacketIsNotCutUp(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	part := data(1000, 1)
	part[0] = wholeMark
	a.mustSend(b.destination(), part, part, part)
	if got := b.receive(1)[0]; len(got.Payload) != 3000 || got.InnerSegment != 1000 {
		t.Errorf("received %d bytes with an inner segment size of %d", len(got.Payload), got.InnerSegment)
	}
}

func TestOversizedDatagramFailsAlone(t *testing.T) {
	_, a, b := newPair(t, lab.NoOffloads)
	to := b.destination()
	for _, to.Zero = range []bool{false, true} {
		result := a.send(to, data(1000, 1), data(1453, 2), data(1000, 3), data(1000, 4))
		if result.Failed != 1 || !errors.Is(result.Err, unix.EMSGSIZE) || result.OffloadErr != nil {
			t.Errorf("zero=%v: %+v", to.Zero, result)
		}
		requirePayloads(t, b.receive(3), data(1000, 1), data(1000, 3), data(1000, 4))
	}
}

func TestFailingOffloadIsReportedAndLosesNothing(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	// The kernel refuses to segment for a socket that omits checksums.
	for _, s := range a.Sockets() {
		must(t, unix.SetsockoptInt(s.FD, unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX, 1))
	}
	run := [][]byte{data(1000, 1), data(1000, 2), data(500, 3)}

	if result := a.send(b.destination(), run...); result.Failed != 0 || result.OffloadErr == nil {
		t.Errorf("the first batch: %+v", result)
	}
	to := b.destination()
	to.Unsegmented = true
	if result := a.send(to, run...); result != (udpport.Result{}) {
		t.Errorf("the unsegmented batch: %+v", result)
	}

	requirePayloads(t, b.receive(6), append(run, run...)...)
}

func TestFragmentsFitEveryPathAndHaveAChecksum(t *testing.T) {
	net, a, b := newPair(t, lab.NoOffloads)
	net.Router.Drop(lab.LongerThan(1280))
	to := b.destination()
	to.Fragment, to.Zero, to.Label = true, true, 5
	payloads := [][]byte{data(1300, 1), data(1300, 2), data(9000, 3)}

	a.mustSend(to, payloads...)

	got := b.receive(3)
	requirePayloads(t, got, payloads...)
	if got[0].Zero || got[0].Label != 5 {
		t.Errorf("received zero=%v on label %d", got[0].Zero, got[0].Label)
	}
}

func TestFragmentsDoNotSlipPastIPsec(t *testing.T) {
	net, a, b := newPair(t, lab.NoOffloads)
	to, payload := b.destination(), data(2000, 1)
	to.Fragment = true
	a.mustSend(to, payload)
	b.receive(1)
	capture := net.Router.Capture()

	a.Run("ip", "xfrm", "policy", "add", "dst", b.Addr.String(), "proto", "udp", "dport", "6081", "dir", "out", "action", "block")
	result := a.send(to, payload)

	must(t, a.Ping(b.Addr))
	if leaked := capture.Packets().Where(func(p lab.Packet) bool { return p.Fragment }); result.Failed != 1 || len(leaked) > 0 {
		t.Errorf("%+v, and %d fragments left the host", result, len(leaked))
	}

	// Only fragments of our own making pass this.
	net.Router.Drop(lab.LongerThan(1280))
	a.Run("ip", "xfrm", "policy", "flush")
	a.mustSend(to, data(1300, 2))
	requirePayloads(t, b.receive(1), data(1300, 2))
}

func TestMovingDatagramsAllocatesNothing(t *testing.T) {
	net := lab.New(t, "", lab.Topology{})
	a, b := newEnd(t, net.A), newEnd(t, net.B)
	to, payload, sockets := b.destination(), data(1400, 1), b.Sockets()
	to.Label, to.TrafficClass = 9, 2
	received := 0
	allocations := testing.AllocsPerRun(50, func() {
		for i := range 40 {
			to.Zero = i >= 20
			a.sender.Add(a.Port, &to, payload[:8], payload[8:60], payload[60:])
		}
		a.sender.Flush()
		for _, s := range sockets {
			received += len(b.receiver.Receive(s))
		}
	})
	if allocations != 0 || received < 1000 {
		t.Errorf("%v allocations for each batch, with %d datagrams received", allocations, received)
	}
}

func TestSendingControlAllocatesNothing(t *testing.T) {
	net := lab.New(t, "", lab.Topology{})
	a, b := newEnd(t, net.A), newEnd(t, net.B)
	to, payload := b.destination(), control()
	allocations := testing.AllocsPerRun(100, func() {
		_, err := a.SendControl(to, payload)
		must(t, err)
	})
	if allocations != 0 {
		t.Errorf("%v allocations for each control message", allocations)
	}
}

func TestUnroutableBatchIsCounted(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	a.Run("ip", "route", "add", "blackhole", b.Addr.String())
	to := udpport.Destination{Addr: b.Addr, Port: lab.Port, Label: 77}
	if result := a.send(to, data(50, 1), data(50, 2)); result.Failed != 2 || result.OffloadErr != nil {
		t.Errorf("into a black hole: %+v", result)
	}
	// Its EINVAL must not pass for a demand for leases.
	if label, _ := a.SendControl(to, control()); label != 77 {
		t.Errorf("label 77 became %d", label)
	}
}
