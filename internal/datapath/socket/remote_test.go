package socket_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/lease"
	"github.com/udptund/udptund/internal/host/udpport"
)

var (
	loopback = netip.IPv6Loopback()
	leases   lease.Pool
)

// openPort binds a free loopback port that allows zero checksums.
func openPort(t *testing.T, queues int) *udpport.Port {
	p, err := udpport.Open(udpport.Options{
		Local: netip.AddrPortFrom(loopback, 0), Queues: queues, SendZero: true, ReceiveZero: true, Offloads: true,
		Leases: &leases, IPsecInUse: func() bool { return false },
	})
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

// remote is the far end of a tunnel, played by the test. It sees outer packets and makes its own.
type remote struct {
	t        *testing.T
	port     *udpport.Port
	sender   *udpport.Sender
	receiver *udpport.Receiver
	// target is the tunnel port of the end under test.
	target  uint16
	waiting []udpport.Datagram
	// segmented counts the messages that were sent with UDP GSO, which loopback hands over unsplit.
	segmented int
}

func newRemote(t *testing.T, target uint16) *remote {
	r := &remote{t: t, port: openPort(t, 1), sender: udpport.NewSender(0), target: target}
	var err error
	r.receiver, err = udpport.NewReceiver(func([]byte) bool {
		r.segmented++
		return false
	})
	must(t, err)
	t.Cleanup(r.receiver.Close)
	return r
}

// outer is what a test chooses of an outer header.
type outer struct {
	zero  bool
	class uint8
}

var calculated, zero = outer{}, outer{zero: true}

// send sends a datagram for each payload. It allocates nothing, so that tests can count what the workers do.
func (r *remote) send(o outer, payloads ...[]byte) {
	r.sendTo(udpport.Destination{Addr: loopback, Port: r.target, Zero: o.zero, TrafficClass: o.class, Unsegmented: true}, payloads)
}

// sendJoined sends the parts with UDP GSO, so that they arrive in one read, as after GRO.
func (r *remote) sendJoined(parts ...[]byte) {
	r.sendTo(udpport.Destination{Addr: loopback, Port: r.target}, parts)
}

func (r *remote) sendTo(to udpport.Destination, payloads [][]byte) {
	for _, payload := range payloads {
		r.sender.Add(r.port, &to, nil, nil, payload)
	}
	must(r.t, r.sender.Flush().Err)
}

// receive returns the next outer packet.
func (r *remote) receive() udpport.Datagram {
	r.t.Helper()
	for deadline := time.Now().Add(patience); len(r.waiting) == 0; r.collect() {
		if time.Now().After(deadline) {
			r.t.Fatal("nothing was sent to the peer")
		}
	}
	d := r.waiting[0]
	r.waiting = r.waiting[1:]
	return d
}

func (r *remote) collect() {
	var fds []unix.PollFd
	for _, s := range r.port.Sockets() {
		fds = append(fds, unix.PollFd{Fd: int32(s.FD), Events: unix.POLLIN})
	}
	_, _ = unix.Poll(fds, 100) // the reads tell whether anything came
	for _, s := range r.port.Sockets() {
		for _, d := range r.receiver.Receive(s) {
			d.Payload = slices.Clone(d.Payload)
			r.waiting = append(r.waiting, d)
		}
	}
}

// requireSent checks the payload of the next outer packet, and whether it has a checksum.
func (r *remote) requireSent(o outer, payload []byte) {
	r.t.Helper()
	d := r.receive()
	if got := (outer{d.Zero, d.TrafficClass}); got != o || !slices.Equal(d.Payload, payload) {
		r.t.Fatalf("the peer got %+v\n%x, want %+v\n%x", got, d.Payload, o, payload)
	}
}
