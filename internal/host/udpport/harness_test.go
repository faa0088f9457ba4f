package udpport_test

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/lease"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/lab"
)

const queues = 4

// end is a port in a host, with a worker's buffers.
type end struct {
	*lab.Host
	*udpport.Port
	t        *testing.T
	sender   *udpport.Sender
	receiver *udpport.Receiver
}

// arrival is a datagram, and the queue on which it came.
type arrival struct {
	udpport.Datagram
	queue int
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, h *lab.Host, addr netip.Addr) (port *udpport.Port, err error) {
	err = h.Do(func() error {
		watcher, err := underlay.Watch()
		if err != nil {
			return err
		}
		t.Cleanup(watcher.Close)
		port, err = udpport.Open(udpport.Options{
			Local: netip.AddrPortFrom(addr, lab.Port), Queues: queues,
			SendZero: true, ReceiveZero: true, Offloads: true, Leases: new(lease.Pool), IPsecInUse: watcher.IPsecInUse,
		})
		return err
	})
	return port, err
}

func newEnd(t *testing.T, h *lab.Host) *end {
	t.Helper()
	port, err := open(t, h, h.Addr)
	must(t, err)
	t.Cleanup(port.Close)
	receiver, err := udpport.NewReceiver(func(payload []byte) bool { return payload[0] == wholeMark })
	must(t, err)
	t.Cleanup(receiver.Close)
	return &end{Host: h, Port: port, t: t, sender: udpport.NewSender(1), receiver: receiver}
}

// wholeMark starts a payload that stands for an unsplit inner packet.
const wholeMark = 0xee

func newPair(t *testing.T, links lab.LinkKind) (net *lab.Network, a, b *end) {
	t.Helper()
	t.Parallel()
	net = lab.New(t, "", lab.Topology{Links: links})
	return net, newEnd(t, net.A), newEnd(t, net.B)
}

func (e *end) destination() udpport.Destination {
	return udpport.Destination{Addr: e.Addr, Port: lab.Port}
}

// data is a payload without Geneve's O bit, and control one with it.
func data(size int, fill byte) []byte {
	return append([]byte{0, 0}, bytes.Repeat([]byte{fill}, size-2)...)
}
func control() []byte { return []byte{0, 0x80, 1, 2} }

func (e *end) send(to udpport.Destination, payloads ...[]byte) udpport.Result {
	must(e.t, e.Do(func() error {
		for _, p := range payloads {
			e.sender.Add(e.Port, &to, p[:1], p[1:2], p[2:])
		}
		return nil
	}))
	return e.sender.Flush()
}

func (e *end) mustSend(to udpport.Destination, payloads ...[]byte) {
	e.t.Helper()
	if result := e.send(to, payloads...); result != (udpport.Result{}) {
		e.t.Fatalf("sending to %+v: %+v", to, result)
	}
}

// receive waits for exactly count datagrams.
func (e *end) receive(count int) (got []arrival) {
	e.t.Helper()
	lab.Wait(e.t, 5*time.Second, "datagrams", func() bool {
		got = append(got, e.drain()...)
		return len(got) >= count
	})
	if len(got) != count {
		e.t.Fatalf("received %d datagrams, want %d", len(got), count)
	}
	return got
}

func (e *end) drain() (got []arrival) {
	for _, s := range e.Sockets() {
		for batch := e.receiver.Receive(s); len(batch) > 0; batch = e.receiver.Receive(s) {
			for _, d := range batch {
				d.Payload = bytes.Clone(d.Payload)
				got = append(got, arrival{d, s.Queue})
			}
		}
	}
	return got
}

// failedSocket returns a socket that polls as failed, if there is one.
func (e *end) failedSocket() *udpport.Socket {
	for _, s := range e.Sockets() {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(s.FD)}}, 0); n > 0 {
			return s
		}
	}
	return nil
}

func (e *end) waitFailed() *udpport.Socket {
	e.t.Helper()
	lab.Wait(e.t, 5*time.Second, "an ICMPv6 error", func() bool { return e.failedSocket() != nil })
	return e.failedSocket()
}

func requirePayloads(t *testing.T, got []arrival, want ...[]byte) {
	t.Helper()
	for i := range want {
		if !bytes.Equal(got[i].Payload, want[i]) {
			t.Fatalf("datagram %d has %d bytes and differs from the %d sent", i, len(got[i].Payload), len(want[i]))
		}
	}
}
