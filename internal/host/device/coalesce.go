package device

import (
	"bytes"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

// maxSegments is the most UDP datagrams that every kernel takes in one train.
const maxSegments = 64

// write is one system call in the making: a packet, and the payloads joined to it.
type write struct {
	device *Device
	first  []byte
	headers
	located bool // headers is valid
	open    bool // more may be joined

	segments int
	size     int // of the whole
	virtio   virtio
	parts    []unix.Iovec
	storage  [1 + maxSegments]unix.Iovec
}

func (w *write) start(d *Device, b []byte, h headers) {
	w.device = d
	w.first = b
	w.headers = h
	w.segments = 1
	w.size = len(b)
	w.virtio = virtio{}
	w.parts = w.storage[:0]
	w.append(unsafe.Slice((*byte)(unsafe.Pointer(&w.virtio)), virtioLen))
	w.append(b)
}

func (w *write) append(b []byte) {
	part := unix.Iovec{Base: unsafe.SliceData(b)}
	part.SetLen(len(b))
	w.parts = append(w.parts, part)
}

// consistent reports whether b's length fields agree with its size.
func (h *headers) consistent(b []byte) bool {
	return h.end(b) == len(b) && (h.Protocol == packet.TCP || int(get16(b, h.Transport+udpLength)) == len(b)-h.Transport)
}

// joinable reports whether b is of a kind that the kernel can split again exactly.
func (h *headers) joinable(b []byte, d *Device) bool {
	plain := packet.IPv6Len
	if h.Version == 4 {
		plain = packet.IPv4Len
	}
	if !d.offloads.enabled.Load() || h.Transport-h.Network != plain || h.payload == len(b) {
		return false
	}
	if h.Protocol == packet.UDP {
		return d.offloads.canUSO && !d.offloads.hasFailed(writeUDP) && get16(b, h.Transport+udpChecksum) != 0
	}
	return !d.offloads.hasFailed(writeTCP) && b[h.Transport+tcpFlags]&^(flagPSH|flagECE) == flagACK
}

// intact verifies b's checksums. Joining discards them, so it must not hide damage.
func (h *headers) intact(b []byte) bool {
	return (h.Version == 6 || packet.Fold(packet.Sum(b[h.Network:h.Transport], 0)) == 0xffff) &&
		packet.Fold(packet.Sum(b[h.Transport:], h.pseudoSum(b, len(b)))) == 0xffff
}

func (h *headers) addresses(b []byte) []byte {
	if h.Version == 4 {
		return b[h.Network+12 : h.Network+packet.IPv4Len]
	}
	return b[h.Network+8 : h.Network+packet.IPv6Len]
}

func (w *write) sameFlow(b []byte, h *headers) bool {
	return get32(w.first, w.Transport) == get32(b, h.Transport) && w.Protocol == h.Protocol &&
		bytes.Equal(w.addresses(w.first), h.addresses(b))
}

// join appends b's payload if b is the next segment. b has w's flow and layout.
func (w *write) join(b []byte) bool {
	payload := b[w.payload:]
	fits := len(b) <= len(w.first) && w.size+len(payload) <= maxIPLen
	if !w.open || !fits || !w.continuedBy(b) {
		return false
	}
	if w.segments == 1 && !w.intact(w.first) || !w.intact(b) {
		return false
	}
	w.append(payload)
	w.segments++
	w.size += len(payload)
	w.open = len(b) == len(w.first) && w.segments < maxSegments
	if w.Protocol == packet.TCP {
		w.first[w.Transport+tcpFlags] |= b[w.Transport+tcpFlags] & flagPSH
	}
	return true
}

// continuedBy reports whether splitting the train would give back b's headers.
func (w *write) continuedBy(b []byte) bool {
	a := w.first
	ip := w.Network
	transport := w.Transport
	same := func(from, to int) bool { return bytes.Equal(a[from:to], b[from:to]) }
	if w.Version == 4 {
		if !same(0, ip+ipv4Length) || !same(ip+ipv4ID+2, ip+ipv4Checksum) ||
			get16(b, ip+ipv4ID) != get16(a, ip+ipv4ID)+uint16(w.segments) {
			return false
		}
	} else if !same(0, ip+ipv6Length) || !same(ip+ipv6Length+2, ip+8) {
		return false
	}
	if w.Protocol == packet.UDP {
		return true
	}
	nextSequence := get32(a, transport+tcpSequence) + uint32(w.size-w.payload)
	if get32(b, transport+tcpSequence) != nextSequence {
		return false
	}
	// PSH may appear on b, and then ends the train.
	if b[transport+tcpFlags]&^flagPSH != a[transport+tcpFlags] {
		return false
	}
	// The rest of the TCP header must match, apart from the checksum.
	return same(transport+tcpSequence+4, transport+tcpFlags) &&
		same(transport+tcpFlags+1, transport+tcpChecksum) &&
		same(transport+tcpChecksum+2, w.payload)
}

// leaveChecksum asks the kernel, in the virtio header, to finish the transport checksum.
func (w *write) leaveChecksum() {
	w.virtio.flags = needsChecksum
	w.virtio.checksumStart = uint16(w.Transport)
	w.virtio.checksumOffset = uint16(w.checksumOffset())
}

// leaveSegmentation asks the kernel, in the virtio header, to split the payload into segments of size bytes.
func (w *write) leaveSegmentation(size int) {
	w.virtio.kind = w.gsoKind()
	w.virtio.headerLen = uint16(w.payload)
	w.virtio.segmentSize = uint16(size)
}

// seal makes the first packet's headers describe the whole, and returns what to write.
func (w *write) seal() []unix.Iovec {
	if w.size > len(w.first) {
		w.setEnd(w.first, w.size)
		put16(w.first, w.Transport+w.checksumOffset(), packet.Fold(w.pseudoSum(w.first, w.size)))
		w.leaveChecksum()
		w.leaveSegmentation(len(w.first) - w.payload)
	}
	return w.parts
}
