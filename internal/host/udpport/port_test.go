package udpport_test

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/lab"
)

func TestOpenSaysWhyItCannotBind(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	if _, err := open(t, a.Host, a.Addr); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("opening a port twice: %v", err)
	}
	if _, err := open(t, a.Host, b.Addr); !errors.Is(err, unix.EADDRNOTAVAIL) {
		t.Errorf("opening another host's address: %v", err)
	}
}

func TestReceiverKnowsHowEachDatagramArrived(t *testing.T) {
	net, a, b := newPair(t, lab.NoOffloads)
	capture := net.Router.Capture()
	for _, zero := range []bool{false, true} {
		for _, label := range []uint32{0, 1, 0xfffff} {
			to := b.destination()
			to.Zero, to.Label, to.TrafficClass, to.HopLimit, to.Mark = zero, label, 0xb9, 9, 7
			capture.Reset()
			a.mustSend(to, data(100, 1))
			_, err := a.SendControl(to, control())
			must(t, err)

			for _, got := range b.receive(2) {
				if got.Source != a.Local() || got.Zero != zero || got.Label != label || got.TrafficClass != 0xb9 ||
					(got.queue == udpport.ControlQueue) != bytes.Equal(got.Payload, control()) {
					t.Errorf("sent %+v, received %+v", to, got)
				}
			}
			onWire := capture.Packets().Where(func(p lab.Packet) bool {
				return p.DstPort == lab.Port && p.Zero == zero && p.Label == label && p.HopLimit == 9
			})
			if len(onWire) != 2 {
				t.Errorf("the router saw %d datagrams like %+v, want 2", len(onWire), to)
			}
		}
	}
}

func TestSteeringLooksPastExtensionHeaders(t *testing.T) {
	net, a, b := newPair(t, lab.NoOffloads)
	for _, zero := range []bool{false, true} {
		for _, payload := range [][]byte{nil, {1}, data(50, 0), control()} {
			p := lab.Outer(net.A, net.B, payload)
			p.Zero = zero
			plain := p.Bytes()
			// A destination options header of padding, with zeros where the checksum would be.
			raw := append(append(bytes.Clone(plain[:40]), unix.IPPROTO_UDP, 0, 1, 4, 0, 0, 0, 0), plain[40:]...)
			raw[5], raw[6] = raw[5]+8, unix.IPPROTO_DSTOPTS

			a.InjectRaw(b.Addr, plain)
			a.InjectRaw(b.Addr, raw)

			for _, got := range b.receive(2) {
				if got.Zero != zero || !bytes.Equal(got.Payload, payload) || (got.queue == udpport.ControlQueue) != bytes.Equal(payload, control()) {
					t.Errorf("sent %v with zero=%v, received %+v", payload, zero, got)
				}
			}
		}
	}
}

func TestFlowsSpreadOverQueuesAndStayThere(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	to := b.destination()
	for to.Label = 1; to.Label <= 64; to.Label++ {
		for _, to.Zero = range []bool{false, true} {
			a.mustSend(to, data(50, 1))
		}
	}
	queueOf, load := map[uint32]int{}, map[int]int{}
	for _, got := range b.receive(128) {
		if queue, seen := queueOf[got.Label]; seen && queue != got.queue {
			t.Errorf("label %d came on queues %d and %d", got.Label, queue, got.queue)
		}
		queueOf[got.Label] = got.queue
		load[got.queue]++
	}
	for queue := range queues {
		if load[queue] != 128/queues {
			t.Errorf("uneven queues: %v", load)
		}
	}
}

func TestZeroNeedsPermissionAtEachEnd(t *testing.T) {
	_, a, b := newPair(t, lab.NoOffloads)
	zero := b.destination()
	zero.Zero = true

	must(t, b.SetZero(true, false))
	a.mustSend(zero, data(50, 1))
	a.mustSend(b.destination(), data(50, 2))
	requirePayloads(t, b.receive(1), data(50, 2))

	must(t, a.SetZero(false, true))
	a.mustSend(zero, data(50, 3))
	if got := b.receive(1)[0]; got.Zero || got.Payload[2] != 3 {
		t.Errorf("a port that may not send zero sent %+v", got)
	}
}

func TestChecksumErrorsNameTheSender(t *testing.T) {
	_, a, b := newPair(t, lab.NoOffloads)
	must(t, b.SetZero(false, false))
	zero := b.destination()
	zero.Zero = true
	var checksumErrors udpport.ChecksumErrors
	defer checksumErrors.Close()
	poll := func() (rise uint64, seen []udpport.ZeroDatagram) {
		must(t, b.Do(func() error {
			rise, seen = checksumErrors.Poll([]uint16{1, lab.Port})
			return nil
		}))
		return rise, seen
	}
	if rise, seen := poll(); rise != 0 || seen != nil {
		t.Fatalf("before any traffic: %d, %v", rise, seen)
	}

	var sent, counted uint64
	var seen []udpport.ZeroDatagram
	lab.Wait(t, 5*time.Second, "a sighting", func() bool {
		a.mustSend(zero, data(50, 1), data(50, 1))
		a.mustSend(b.destination(), data(50, 2))
		b.receive(1)
		var rise uint64
		rise, seen = poll()
		sent, counted = sent+2, counted+rise
		return len(seen) > 0
	})
	if want := (udpport.ZeroDatagram{Source: a.Local(), Destination: b.Local()}); len(seen) != 1 || seen[0] != want || counted != sent {
		t.Errorf("counted %d of %d, and saw %v", counted, sent, seen)
	}
}

func TestControlSurvivesAFloodOfData(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	to, payload := b.destination(), data(1400, 1)
	to.Zero = true
	const flood = 8000
	a.mustSend(to, slices.Repeat([][]byte{payload}, flood)...)
	_, err := a.SendControl(to, control())
	must(t, err)

	var overflows int
	must(t, b.Do(func() error { overflows = int(b.Overflows()); return nil }))
	got := b.receive(flood + 1 - overflows)
	if overflows == 0 || got[0].queue != udpport.ControlQueue {
		t.Errorf("%d overflows; the first datagram is on queue %d", overflows, got[0].queue)
	}
}

func TestICMPErrorIsDeliveredButNotObeyed(t *testing.T) {
	net, a, b := newPair(t, lab.NoOffloads)
	quoted := lab.Outer(net.A, net.B, data(1400, 7))
	quoted.Label = 0x12345

	// The error lands on a socket of the kernel's choice, so try several peer ports.
	for quoted.DstPort = lab.Port; quoted.DstPort < lab.Port+32; quoted.DstPort++ {
		net.Router.ForgeTooBig(quoted, 1300)
		failed := a.waitFailed()

		to := b.destination()
		for _, to.Zero = range []bool{false, true} {
			a.mustSend(to, data(1452, 1))
			_, err := a.SendControl(to, data(1452, 1))
			must(t, err)
		}
		b.receive(4)

		icmp := a.receiver.ICMPErrors(failed)
		if len(icmp) != 1 {
			t.Fatalf("%d errors, want 1", len(icmp))
		}
		r := icmp[0]
		if r.Type != 2 || r.Info != 1300 || r.Router != net.Router.Addr || r.Label != 0x12345 ||
			r.Destination != netip.AddrPortFrom(b.Addr, quoted.DstPort) || !bytes.Equal(r.Payload, quoted.Payload[:1280-96]) {
			t.Fatalf("the error is %+v", r)
		}
		if a.failedSocket() != nil {
			t.Fatal("a socket still polls as failed")
		}
	}
}

func TestOversizedControlMessageIsRefusedLocally(t *testing.T) {
	_, a, b := newPair(t, lab.NoOffloads)
	if _, err := a.SendControl(b.destination(), data(1453, 1)); !errors.Is(err, unix.EMSGSIZE) {
		t.Errorf("one byte over the MTU: %v", err)
	}
	if icmp := a.receiver.ICMPErrors(a.waitFailed()); len(icmp) != 0 || a.failedSocket() != nil {
		t.Errorf("a local error left %v, or a failed socket", icmp)
	}
}

func TestClosedPortFailsSends(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	a.Close()
	_, err := a.SendControl(b.destination(), control())
	if result := a.send(b.destination(), data(50, 1), data(50, 2)); result.Failed != 2 || result.Err == nil || err == nil {
		t.Errorf("data: %+v; control: %v", result, err)
	}
}

func TestPortSendsByItsLinkAndStillSortsWhatItReceives(t *testing.T) {
	net, _, b := newPair(t, lab.NoOffloads)
	net.AddBackup()
	port, err := open(t, net.A, lab.BackupAddr)
	must(t, err)
	t.Cleanup(port.Close)
	a := &end{Host: net.A, Port: port, t: t, sender: udpport.NewSender(1), receiver: b.receiver}

	must(t, a.Do(func() error { return a.SetLink(net.A.Link(lab.Backup).Attrs().Index) }))

	for _, zero := range []bool{false, true} {
		there, back := b.destination(), udpport.Destination{Addr: lab.BackupAddr, Port: lab.Port, Zero: zero}
		there.Zero = zero
		a.mustSend(there, data(100, 1))
		b.mustSend(back, control())
		if out, in := b.receive(1)[0], a.receive(1)[0]; out.Zero != zero || in.Zero != zero || in.queue != udpport.ControlQueue {
			t.Errorf("zero = %v: sent %+v, received %+v", zero, out, in)
		}
	}
}
