package lab

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func withDescriptor(conn syscall.Conn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	err = raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return errors.Join(err, inner)
}

// growReceiveBuffer keeps a busy machine from losing packets in the lab's own sockets.
func growReceiveBuffer(fd int) error {
	const size = 32 << 20
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size) // in a user namespace
}

// sighting is one packet as a packet socket saw it.
type sighting struct {
	data      []byte
	time      time.Time
	linkIndex int
	vlanTag   []byte
}

// sniffer collects what a packet socket sees.
type sniffer struct {
	host     *Host
	file     *os.File
	outgoing bool

	mu       sync.Mutex
	buffer   []byte
	seen     []sighting
	size     int
	overflow bool
}

const sniffLimit = 512 << 20

// sniff listens on a link, or on all of them if link is empty. socketType is SOCK_RAW to keep link headers.
func (h *Host) sniff(link string, socketType int, outgoing bool) *sniffer {
	h.t.Helper()
	at := &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})}
	if link != "" {
		at.Ifindex = h.Link(link).Attrs().Index
	}
	s := &sniffer{host: h, outgoing: outgoing, buffer: make([]byte, 1<<17)}
	h.must("open a packet socket", h.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, socketType|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		s.file = os.NewFile(uintptr(fd), "packet socket")
		h.t.Cleanup(func() { _ = s.file.Close() })
		return errors.Join(growReceiveBuffer(fd), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1), unix.Bind(fd, at))
	}))
	raw, err := s.file.SyscallConn()
	h.must("read a packet socket", err)
	go raw.Read(func(fd uintptr) bool { s.drain(int(fd)); return false }) //nolint:errcheck // It ends when the file closes.
	return s
}

func (s *sniffer) drain(fd int) {
	for s.receive(fd) {
	}
}

func (s *sniffer) receive(fd int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	var oob [64]byte
	n, oobLen, _, from, err := unix.Recvmsg(fd, s.buffer, oob[:], 0)
	at, ok := from.(*unix.SockaddrLinklayer)
	if err != nil || !ok {
		return false
	}
	if at.Pkttype == unix.PACKET_OUTGOING && !s.outgoing {
		return true
	}
	s.size += n
	if s.size > sniffLimit {
		s.overflow = true
		return true
	}
	s.seen = append(s.seen, sighting{slices.Clone(s.buffer[:n]), time.Now(), at.Ifindex, strippedTag(oob[:oobLen])})
	return true
}

// strippedTag returns the outermost VLAN tag, which the kernel moves from a frame to its auxiliary data.
func strippedTag(oob []byte) []byte {
	var aux unix.TpacketAuxdata
	messages, err := unix.ParseSocketControlMessage(oob)
	if err != nil || len(messages) == 0 {
		return nil
	}
	if _, err := binary.Decode(messages[0].Data, binary.NativeEndian, &aux); err != nil || aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return nil
	}
	return word(uint32(aux.Vlan_tpid)<<16 | uint32(aux.Vlan_tci))
}

// sightings returns everything up to this moment.
func (s *sniffer) sightings() []sighting {
	s.host.t.Helper()
	_ = withDescriptor(s.file, func(fd int) error { s.drain(fd); return nil }) // Once stopped, there is no more.
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.overflow {
		s.host.t.Fatalf("%s: a capture grew past %d MiB; stop it before bulk traffic", s.host.Name, sniffLimit>>20)
	}
	return slices.Clip(s.seen)
}

// Reset forgets what was seen so far.
func (s *sniffer) Reset() {
	s.host.t.Helper()
	s.sightings()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen = nil
	s.size = 0
}

// Stop ends the capture. What was seen stays available.
func (s *sniffer) Stop() {
	s.host.t.Helper()
	s.sightings()
	_ = s.file.Close()
}
