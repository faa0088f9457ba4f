package socket_test

import (
	"bytes"
	"encoding/binary"
	"os"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/device"
)

const deviceMTU = 1400

// virtio is struct virtio_net_hdr, which precedes each packet on a TUN or TAP device.
type virtio struct {
	Flags, Kind                                           uint8
	HeaderLen, SegmentSize, ChecksumStart, ChecksumOffset uint16
}

// fakeDevice is a device whose descriptors are socket pairs, with the test in the kernel's place.
// The real device.Reader and device.Writer work on it, so trains are split and merged as in service.
type fakeDevice struct {
	*device.Device
	t *testing.T
	// queues lead to the workers, and delivered holds what the workers write.
	queues    []*os.File
	delivered *os.File
	// discard is a field because the race detector moves a local read buffer to the heap.
	discard [1]byte
}

func newFakeDevice(t *testing.T, tap bool, queues int, writeFailures *atomic.Uint64) *fakeDevice {
	d := &fakeDevice{Device: new(device.Device), t: t}
	descriptors := field[[]int](d.Device, "queues")
	for range queues {
		fd, file := socketPair(t)
		*descriptors, d.queues = append(*descriptors, fd), append(d.queues, file)
	}
	*field[int](d.Device, "keeper"), d.delivered = socketPair(t)
	*field[bool](d.Device, "tap") = tap
	*field[*atomic.Uint64](d.Device, "writeFailures") = writeFailures
	field[atomic.Int32](d.Device, "mtu").Store(deviceMTU)
	field[atomic.Bool](d.Device, "offloads", "enabled").Store(true)
	return d
}

// field points to a private field of d, since device.Open needs root. It panics if the name or the type is wrong.
func field[T any](d *device.Device, path ...string) *T {
	v := reflect.ValueOf(d).Elem()
	for _, name := range path {
		v = v.FieldByName(name)
	}
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Interface().(*T)
}

// socketPair returns a descriptor for the workers, and its other end for the test.
func socketPair(t *testing.T) (int, *os.File) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	file := os.NewFile(uintptr(fds[1]), "fake device")
	t.Cleanup(func() {
		_ = unix.Close(fds[0])
		_ = file.Close()
	})
	return fds[0], file
}

// markGone makes reads fail as they do on a deleted device. No worker may be reading.
func (d *fakeDevice) markGone() { *field[bool](d.Device, "closed") = true }

func withVirtio(v virtio, packet []byte) []byte {
	header, _ := binary.Append(nil, binary.NativeEndian, v) // fails only for a type of no fixed size
	return append(header, packet...)
}

// send routes finished packets into the device.
func (d *fakeDevice) send(packets ...[]byte) {
	d.t.Helper()
	for _, p := range packets {
		d.sendRaw(0, withVirtio(virtio{}, p))
	}
}

// sendRaw puts a packet that has its offload header on a queue.
func (d *fakeDevice) sendRaw(queue int, b []byte) {
	must(d.t, d.queues[queue].SetWriteDeadline(time.Now().Add(patience)))
	_, err := d.queues[queue].Write(b)
	must(d.t, err)
}

// receive returns the next write to the device.
func (d *fakeDevice) receive() (v virtio, packet []byte) {
	d.t.Helper()
	must(d.t, d.delivered.SetReadDeadline(time.Now().Add(patience)))
	b := make([]byte, 1<<16)
	size, err := d.delivered.Read(b)
	if err != nil {
		d.t.Fatalf("nothing was delivered to the device: %v", err)
	}
	n, err := binary.Decode(b[:size], binary.NativeEndian, &v)
	must(d.t, err)
	return v, b[n:size]
}

// requireDelivered checks that the next write to the device is this packet, with no work left to the kernel.
func (d *fakeDevice) requireDelivered(want []byte) {
	d.t.Helper()
	if v, got := d.receive(); v != (virtio{}) || !bytes.Equal(got, want) {
		d.t.Fatalf("the device got %+v\n%x, want\n%x", v, got, want)
	}
}

// takeDelivered empties the device without waiting, and counts the writes that it held.
func (d *fakeDevice) takeDelivered() (writes int) {
	// Fd leaves a descriptor non-blocking if it was so when given to os.NewFile.
	for fd := int(d.delivered.Fd()); ; writes++ {
		if _, err := unix.Read(fd, d.discard[:]); err != nil {
			return writes
		}
	}
}
