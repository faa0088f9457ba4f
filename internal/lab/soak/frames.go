package main

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
)

// frameFlow sends non-IP frames over the TAP tunnel, and checks each one that arrives.
// Its sockets are bound to no device, so that it outlives restarts.
type frameFlow struct{ intact, damaged atomic.Int64 }

const ethernetHeaderLen = 14

// numberedFrame's length and content follow from its number, which comes first.
func numberedFrame(number uint64) []byte {
	noise := rand.New(rand.NewPCG(number, number))
	payload := binary.BigEndian.AppendUint64(nil, number)
	for range 5 + noise.IntN(150) {
		payload = binary.BigEndian.AppendUint64(payload, noise.Uint64())
	}
	return lab.Frame(lab.TypeExperimental, payload)
}

func startFrames(t lab.T, from, to *lab.Host) *frameFlow {
	f := &frameFlow{}
	sender := packetSocket(t, from, 0)
	receiver := packetSocket(t, to, lab.TypeExperimental)
	var stopping atomic.Bool
	var running sync.WaitGroup
	t.Cleanup(func() { stopping.Store(true); running.Wait() })
	running.Go(func() {
		buffer := make([]byte, 1<<16)
		for number := uint64(0); !stopping.Load(); time.Sleep(40 * time.Millisecond) {
			// While the device is absent or has no carrier, frames are lost as on any link.
			if link, err := from.Netlink.LinkByName(tapDevice); err == nil {
				for range 4 {
					number++
					_ = unix.Sendto(sender, numberedFrame(number), 0, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index})
				}
			}
			f.checkArrivals(receiver, buffer)
		}
	})
	return f
}

func (f *frameFlow) checkArrivals(receiver int, buffer []byte) {
	for {
		n, err := unix.Read(receiver, buffer)
		switch {
		case err != nil:
			return
		case bytes.Equal(buffer[:n], numberedFrame(binary.BigEndian.Uint64(buffer[ethernetHeaderLen:]))):
			f.intact.Add(1)
		default:
			f.damaged.Add(1)
		}
	}
}

func packetSocket(t lab.T, h *lab.Host, etherType uint16) (fd int) {
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
	must(t, "open a packet socket", h.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(protocol))
		return err
	}))
	t.Cleanup(func() { unix.Close(fd) })
	return fd
}
