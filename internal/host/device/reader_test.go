package device

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

func (m *mock) read(r *Reader, v virtio, b []byte) (*Packet, error) {
	_, err := unix.Write(m.kernel, framed(v, b))
	must(m.t, err)
	return r.Read(m.Device, 0)
}

func TestReaderSplitsAsTheReferenceDoes(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		m, r := newMock(t, f.tap), NewReader()
		for _, c := range []struct{ total, size int }{{1, 100}, {100, 100}, {101, 100}, {999, 333}, {20, 1}, {65400, 1371}} {
			want := f.segments(stream(c.total), c.size)
			v, b := f.train(stream(c.total), c.size)
			p, err := m.read(r, v, b)
			must(t, err)

			requireSame(t, split(p), want)
			if p.Largest != len(want[0]) || p.Bytes() != len(slices.Concat(want...)) {
				t.Errorf("%+v: largest %d, %d bytes in all", c, p.Largest, p.Bytes())
			}
		}
	})
}

func TestReaderSplitsATrainWhoseChecksumIsDone(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		v, _ := f.train(stream(250), 100)
		v.flags = 0
		p, err := newMock(t, f.tap).read(NewReader(), v, f.packet(0, 0, stream(250), true))
		must(t, err)
		requireSame(t, split(p), f.segments(stream(250), 100))
	})
}

func TestOnlyTheFirstSegmentHasCWRAndOnlyTheLastFIN(t *testing.T) {
	v, b := flow{}.train(stream(300), 100)
	b[packet.IPv4Len+tcpFlags] |= flagCWR | flagFIN
	p, err := newMock(t, false).read(NewReader(), v, b)
	must(t, err)
	for i, want := range []byte{flagACK | flagCWR, flagACK, flagACK | flagPSH | flagFIN} {
		if headers, _ := p.Segment(i); headers[packet.IPv4Len+tcpFlags] != want {
			t.Errorf("segment %d has flags %#x, want %#x", i, headers[packet.IPv4Len+tcpFlags], want)
		}
	}
}

func TestUDPChecksumOfZeroBecomesAllOnes(t *testing.T) {
	const field = packet.IPv6Len + udpChecksum
	f, payload := flow{ipv6: true, udp: true}, make([]byte, 10)
	copy(payload, f.packet(0, 0, payload, false)[field:][:2]) // now the sum cancels out
	for _, copies := range []int{1, 3} {
		v, b := f.train(bytes.Repeat(payload, copies), len(payload))
		p, err := newMock(t, false).read(NewReader(), v, b)
		must(t, err)
		for _, got := range split(p) {
			if get16(got, field) != 0xffff {
				t.Errorf("one of %d datagrams has checksum %#x", copies, get16(got, field))
			}
		}
	}
}

func TestReaderRefusesHeadersThatLie(t *testing.T) {
	for name, damage := range map[string]func(*virtio){
		"no segment size":     func(v *virtio) { v.segmentSize = 0 },
		"other protocol":      func(v *virtio) { v.kind = kindUDP },
		"other version":       func(v *virtio) { v.kind = kindTCPv6 },
		"unknown kind":        func(v *virtio) { v.kind = 3 },
		"misplaced checksum":  func(v *virtio) { v.checksumStart += 2 },
		"checksum beyond end": func(v *virtio) { v.kind, v.checksumStart = kindPlain, 0xffff },
	} {
		v, b := flow{}.train(stream(300), 100)
		damage(&v)
		if _, err := newMock(t, false).read(NewReader(), v, b); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, seed := range allFlows() {
		f.Add(framed(seed.train(stream(30), 8)), seed.tap)
		f.Add(framed(seed.train(stream(30), 30)), seed.tap)
	}
	f.Fuzz(func(t *testing.T, input []byte, tap bool) {
		if len(input) <= virtioLen {
			return
		}
		input = bytes.Clone(input)
		var p Packet
		if !p.load(*(*virtio)(unsafe.Pointer(&input[0])), input[virtioLen:], tap) {
			return
		}
		var carried []byte
		total := 0
		for i := range p.Segments {
			headers, payload := p.Segment(i)
			if size := len(headers) + len(payload); size > p.Largest || i == 0 && size != p.Largest {
				t.Fatalf("segment %d has %d bytes, and the largest %d", i, size, p.Largest)
			}
			if whole := slices.Concat(headers, payload); len(headers) > 0 && !p.headers.consistent(whole) {
				t.Fatalf("segment %d has wrong lengths: %x", i, whole)
			}
			carried, total = append(carried, payload...), total+len(headers)+len(payload)
		}
		if total != p.Bytes() || !bytes.Equal(carried, p.Data[p.headers.payload:]) {
			t.Fatalf("the segments have %d bytes, not %d, or another payload", total, p.Bytes())
		}
	})
}
