package device

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

// failures has m report its offloads' failures, and returns those so far.
func (m *mock) failures() func() []string {
	var kinds []string
	m.offloads.retry = offloadRetry
	m.offloads.onFailure = func(kind string, _ error) { kinds = append(kinds, kind) }
	return func() []string {
		synctest.Wait()
		return kinds
	}
}

// useLoopback puts a UDP socket that talks to itself in place of the device, so that limitWrites can work.
func (m *mock) useLoopback() {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	must(m.t, err)
	defer unix.Close(fd)
	must(m.t, unix.Bind(fd, &unix.SockaddrInet6{Addr: netip.IPv6Loopback().As16()}))
	self, err := unix.Getsockname(fd)
	must(m.t, errors.Join(err, unix.Connect(fd, self), unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)))
	must(m.t, errors.Join(unix.Dup3(fd, m.keeper, unix.O_CLOEXEC), unix.Dup3(fd, m.kernel, unix.O_CLOEXEC)))
}

// limitWrites fails any write that is longer than size. Zero ends that.
func (m *mock) limitWrites(size int) {
	must(m.t, unix.SetsockoptInt(m.keeper, unix.IPPROTO_IPV6, unix.IPV6_MTU, size))
}

func TestRefusedTrainIsResentAndItsOffloadSuspended(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		synctest.Test(t, func(t *testing.T) {
			m, long := newMock(t, f.tap), f.segments(stream(10000), 1371)
			m.useLoopback()
			failures, other := m.failures(), f
			other.udp = !f.udp
			writesFor := func(f flow) int { return len(m.deliver(Origin{}, f.segments(stream(300), 100)...)) }
			for range 2 {
				m.limitWrites(2000)
				var arrived [][]byte
				for _, w := range m.deliver(Origin{}, f.segments(stream(10000), 1371)...) {
					arrived = append(arrived, w.data)
				}
				requireSame(t, arrived, long)
				m.limitWrites(0)

				if same, others := writesFor(f), writesFor(other); same != 3 || others != 1 {
					t.Errorf("three segments took %d writes, and %d of the other protocol; want 3 and 1", same, others)
				}
				if len(failures()) != 1 || m.WriteFailures() != 0 {
					t.Errorf("reported %q, and lost %d", failures(), m.WriteFailures())
				}
				time.Sleep(offloadRetry + time.Second)
				if writesFor(f) != 1 {
					t.Error("the offload was not tried again")
				}
			}
		})
	})
}

func TestWriteThatFailsEitherWayBlamesNoOffload(t *testing.T) {
	m := newMock(t, false)
	m.useLoopback()
	m.limitWrites(1280)
	m.deliver(Origin{}, flow{}.segments(stream(4200), 1400)...)
	if m.offloads.failed.Load() != 0 || m.WriteFailures() != 3 {
		t.Errorf("offloads %b failed, and %d packets", m.offloads.failed.Load(), m.WriteFailures())
	}
}

func TestUnfinishedTrainIsFinishedWhileItsOffloadIsOff(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		m := newMock(t, f.tap)
		_, train := f.train(stream(5000), 1000)
		want := m.resplit(m.deliver(Origin{Segment: 1000}, train))
		m.offloads.failed.Store(uint32(writeTCP | writeUDP))
		var got [][]byte
		for _, w := range m.deliver(Origin{Segment: 1000}, train) {
			if got = append(got, w.data); w.virtio != (virtio{}) {
				t.Errorf("a write asks for %+v", w.virtio)
			}
		}
		requireSame(t, got, want)
	})
}

func TestUnusableTrainSuspendsOnlyItsOffload(t *testing.T) {
	for f, want := range map[flow]offload{{}: readTCP, {udp: true}: readUDP} {
		synctest.Test(t, func(t *testing.T) {
			m := newMock(t, false)
			failures := m.failures()
			v, b := f.train(stream(300), 100)
			v.checksumStart++
			for range 2 {
				if _, err := m.read(NewReader(), v, b); !errors.Is(err, ErrMalformed) {
					t.Fatal(err)
				}
			}
			if got := offload(m.offloads.failed.Load()); got != want || len(failures()) != 1 {
				t.Errorf("suspended %b, want %b; reported %q", got, want, failures())
			}
		})
	}
}
