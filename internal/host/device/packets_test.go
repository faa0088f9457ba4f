package device

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

// flow builds packets with gopacket, as a reference for ours.
type flow struct {
	tap, ipv6, udp bool
	tags           int
	port           uint16
}

func eachFlow(t *testing.T, test func(*testing.T, flow)) {
	for _, f := range allFlows() {
		t.Run(fmt.Sprintf("%+v", f), func(t *testing.T) { test(t, f) })
	}
}

func allFlows() (flows []flow) {
	for _, f := range []flow{{}, {tap: true}, {tap: true, tags: 2}} {
		for i := range 4 {
			f.ipv6, f.udp = i&1 != 0, i&2 != 0
			flows = append(flows, f)
		}
	}
	return flows
}

// packet builds segment number index, which starts offset bytes into the stream.
// The IPv4 ID and the sequence number soon wrap.
func (f flow) packet(index, offset int, payload []byte, push bool) []byte {
	protocol, etherType := layers.IPProtocolTCP, layers.EthernetTypeIPv4
	if f.udp {
		protocol = layers.IPProtocolUDP
	}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{
		Version: 4, TTL: 64, Id: uint16(0xfffe + index), Protocol: protocol,
		SrcIP: net.IP{10, 0, 0, 2}, DstIP: net.IP{10, 0, 0, 1},
	}
	if f.ipv6 {
		etherType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: net.ParseIP("fd00::2"), DstIP: net.ParseIP("fd00::1")}
	}
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.TCP{
		SrcPort: layers.TCPPort(1000 + f.port), DstPort: 2000, Seq: 0xffffff00 + uint32(offset), Ack: 5, ACK: true, PSH: push, Window: 100,
		Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: make([]byte, 8)}},
	}
	if f.udp {
		transport = &layers.UDP{SrcPort: layers.UDPPort(1000 + f.port), DstPort: 2000}
	}
	buffer := gopacket.NewSerializeBuffer()
	_ = transport.SetNetworkLayerForChecksum(ip)
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, ip, transport, gopacket.Payload(payload)); err != nil {
		panic(err)
	}
	if !f.tap {
		return buffer.Bytes()
	}
	link := slices.Concat(testMAC, []byte{2, 0, 0, 0, 0, 2}, bytes.Repeat([]byte{0x81, 0, 0, 7}, f.tags))
	return append(binary.BigEndian.AppendUint16(link, uint16(etherType)), buffer.Bytes()...)
}

var testMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}

func stream(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i + i/251)
	}
	return b
}

// segments are the packets that carry payload in pieces of size bytes.
func (f flow) segments(payload []byte, size int) (packets [][]byte) {
	for i, piece := range slices.Collect(slices.Chunk(payload, size)) {
		packets = append(packets, f.packet(i, i*size, piece, (i+1)*size >= len(payload)))
	}
	return packets
}

// train is the same payload as a kernel hands it to hardware.
func (f flow) train(payload []byte, size int) (virtio, []byte) {
	b := f.packet(0, 0, payload, true)
	h, _ := locate(b, packet.Parse(b, f.tap))
	put16(b, h.Transport+h.checksumOffset(), packet.Fold(h.pseudoSum(b, len(b))))
	v := virtio{flags: needsChecksum, checksumStart: uint16(h.Transport), checksumOffset: uint16(h.checksumOffset())}
	if size < len(payload) {
		v.kind, v.headerLen, v.segmentSize = h.gsoKind(), uint16(h.payload), uint16(size)
	}
	return v, b
}

func locate(b []byte, l packet.Layout) (h headers, ok bool) {
	ok = h.locate(b, &l)
	return h, ok
}

// finisher is a peer that has always finished its checksums.
func finisher() Origin {
	tracker := new(PartialChecksumTracker)
	tracker.finished.Store(finishedEnough)
	return Origin{Unchecked: tracker}
}

func split(p *Packet) (packets [][]byte) {
	for i := range p.Segments {
		packets = append(packets, slices.Concat(p.Segment(i)))
	}
	return packets
}

// mock is a Device whose kernel is the other end of a socket pair.
type mock struct {
	*Device
	t      testing.TB
	kernel int
	writer Writer
}

func newMock(t testing.TB, tap bool) *mock {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { _, _ = unix.Close(fds[0]), unix.Close(fds[1]) })
	d := &Device{tap: tap, keeper: fds[0], queues: fds[:1], writeFailures: new(atomic.Uint64), offloads: offloads{canUSO: true}}
	d.offloads.released = true // it takes no ioctl
	d.offloads.enabled.Store(true)
	d.mtu.Store(1400)
	return &mock{Device: d, t: t, kernel: fds[1]}
}

func framed(v virtio, b []byte) []byte {
	return slices.Concat(unsafe.Slice((*byte)(unsafe.Pointer(&v)), virtioLen), b)
}

// written is one write to a device.
type written struct {
	virtio
	data []byte
}

// deliver passes copies of the packets through a Writer.
func (m *mock) deliver(from Origin, packets ...[]byte) (writes []written) {
	for _, b := range packets {
		m.writer.Add(m.Device, bytes.Clone(b), packet.Parse(b, m.tap), from)
	}
	m.writer.Flush()
	buffer := make([]byte, virtioLen+readSize)
	for {
		n, err := unix.Read(m.kernel, buffer)
		if err != nil {
			return writes
		}
		writes = append(writes, written{*(*virtio)(unsafe.Pointer(&buffer[0])), bytes.Clone(buffer[virtioLen:n])})
	}
}

// resplit returns the packets that a kernel would make of the writes.
func (m *mock) resplit(writes []written) (packets [][]byte) {
	for _, w := range writes {
		var p Packet
		if !p.load(w.virtio, bytes.Clone(w.data), m.tap) {
			m.t.Fatalf("a write has the bad header %+v", w.virtio)
		}
		packets = append(packets, split(&p)...)
	}
	return packets
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func requireSame(t testing.TB, got, want [][]byte) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("%d packets, want %d", len(got), len(want))
	}
	for i := range want {
		if !bytes.Equal(got[i], want[i]) {
			t.Fatalf("packet %d:\n got %.100x\nwant %.100x", i, got[i], want[i])
		}
	}
}
