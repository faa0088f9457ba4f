package device

import (
	"bytes"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

func TestWriterJoinsSegmentsIntoTheTrainTheyCameFrom(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		v, b := f.train(stream(60001), 1371)
		writes := newMock(t, f.tap).deliver(Origin{}, f.segments(stream(60001), 1371)...)
		if len(writes) != 1 || writes[0].virtio != v {
			t.Fatalf("%d writes, the first with %+v; want one with %+v", len(writes), writes[0].virtio, v)
		}
		requireSame(t, [][]byte{writes[0].data}, [][]byte{b})
	})
}

func TestLongRunsBecomeSeveralTrains(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		for _, size := range []int{10, 1400} {
			m, packets := newMock(t, f.tap), f.segments(stream(70*size), size)
			writes := m.deliver(Origin{}, packets...)
			requireSame(t, m.resplit(writes), packets)
			if len(writes) != 2 {
				t.Errorf("70 segments of %d bytes took %d writes", size, len(writes))
			}
		}
	})
}

// Whatever is flipped, the kernel must see exactly the packets that arrived, and
// be left to verify the damaged one.
func TestJoiningHidesNoDamage(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		m, clean := newMock(t, f.tap), f.segments(stream(12), 4)
		for victim := range clean {
			for at := range clean[victim] {
				packets := slices.Clone(clean)
				packets[victim] = bytes.Clone(clean[victim])
				packets[victim][at] ^= 1 << (at % 8)

				writes := m.deliver(finisher(), packets...)

				requireSame(t, sorted(m.resplit(writes)), sorted(packets))
				if !slices.ContainsFunc(writes, func(w written) bool { return w.flags == 0 && bytes.Equal(w.data, packets[victim]) }) {
					t.Fatalf("packet %d, damaged at byte %d, was not written alone and untrusted", victim, at)
				}
			}
		}
	})
}

func sorted(packets [][]byte) [][]byte {
	return slices.SortedFunc(slices.Values(packets), bytes.Compare)
}

func TestInterleavedFlowsAreJoinedApart(t *testing.T) {
	first, second := flow{}.segments(stream(300), 100), flow{port: 1}.segments(stream(300), 100)
	m := newMock(t, false)
	writes := m.deliver(Origin{}, first[0], second[0], first[1], second[1], first[2], second[2])
	requireSame(t, m.resplit(writes), slices.Concat(first, second))
	if len(writes) != 2 {
		t.Errorf("%d writes, want 2", len(writes))
	}
}

func TestNothingOvertakesItsOwnFlow(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		segments := f.segments(stream(400), 100)
		fragment := bytes.Clone(segments[3])
		if l := packet.Parse(fragment, f.tap); f.ipv6 {
			fragment[l.Network+6] = unix.IPPROTO_FRAGMENT
		} else {
			fragment[l.Network+6] = 0x20
		}
		for _, between := range [][]byte{f.packet(9, 100, nil, false), f.packet(9, 900, stream(200), false), fragment} {
			m, packets := newMock(t, f.tap), [][]byte{segments[0], between, segments[1], segments[2]}
			requireSame(t, m.resplit(m.deliver(Origin{}, packets...)), packets)
		}
	})
}

func TestWithoutOffloadsNothingIsJoined(t *testing.T) {
	m := newMock(t, false)
	m.offloads.enabled.Store(false)
	packets := flow{}.segments(stream(1000), 10)
	writes := m.deliver(Origin{}, packets...)
	requireSame(t, m.resplit(writes), packets)
	if len(writes) != len(packets) {
		t.Errorf("%d writes for %d packets", len(writes), len(packets))
	}
}

func TestUnfinishedWorkIsHandedOver(t *testing.T) {
	eachFlow(t, func(t *testing.T, f flow) {
		m, empty := newMock(t, f.tap), f.packet(0, 0, nil, false)
		size := 1400 - len(empty) + packet.Parse(empty, f.tap).Network
		for _, total := range []int{10, size, 20000} {
			for _, from := range []Origin{{}, {Unchecked: new(PartialChecksumTracker)}} {
				if f.udp && total > size {
					from.Segment = size
				}
				_, b := f.train(stream(total), size)
				requireSame(t, m.resplit(m.deliver(from, b)), f.segments(stream(total), size))
			}
		}
	})
}

func TestDamageThatLooksUnfinishedIsNotTrusted(t *testing.T) {
	m, from := newMock(t, false), Origin{Unchecked: new(PartialChecksumTracker)}
	_, small := flow{}.train(stream(10), 10)
	_, large := flow{}.train(stream(5000), 1000)
	trusted := func(b []byte) bool { return m.deliver(from, b)[0].flags == needsChecksum }
	forget := func() { from.Unchecked.lastUnfinished.Add(-int64(unfinishedMemory.Seconds())) }
	for range finishedEnough {
		m.deliver(from, flow{}.packet(0, 0, stream(10), true))
	}

	if trusted(small) {
		t.Error("a lone packet was trusted, from a peer that finishes its checksums")
	}
	if !trusted(small) {
		t.Error("a second one was not: the peer has changed its ways")
	}
	if forget(); trusted(small) {
		t.Error("the tracker was never forgotten")
	}
	if forget(); !trusted(large) || !trusted(small) {
		t.Error("a packet over the MTU did not count as proof")
	}
}

func TestSplittingAndJoiningAllocateNothing(t *testing.T) {
	m, r := newMock(t, true), NewReader()
	input := framed(flow{tap: true}.train(stream(20000), 1000))
	arena, output := make([]byte, 0, readSize), make([]byte, readSize)
	var n int
	allocations := testing.AllocsPerRun(20, func() {
		_, _ = unix.Write(m.kernel, input)
		p, _ := r.Read(m.Device, 0)
		for i := range p.Segments {
			headers, payload := p.Segment(i)
			m.writer.Add(m.Device, append(append(arena[i*2000:i*2000], headers...), payload...), p.Layout, Origin{})
		}
		m.writer.Flush()
		n, _ = unix.Read(m.kernel, output)
	})
	if allocations != 0 || !bytes.Equal(output[:n], input) {
		t.Errorf("%v allocations for each train; it came back the same: %v", allocations, bytes.Equal(output[:n], input))
	}
}

func FuzzWriter(f *testing.F) {
	for _, seed := range allFlows() {
		segments := seed.segments(stream(11), 4)
		f.Add(segments[0], segments[1], segments[2], seed.tap)
	}
	f.Fuzz(func(t *testing.T, a, b, c []byte, tap bool) {
		if max(len(a), len(b), len(c)) > 10000 {
			return // more than the mock holds
		}
		m, packets := newMock(t, tap), [][]byte{a, b, c}
		if writes := m.deliver(Origin{Segment: len(c)}, packets...); len(m.resplit(writes)) < len(packets) {
			t.Fatal("a packet was lost")
		}

		from := finisher()
		got := m.resplit(m.deliver(from, packets...))
		if from.Unchecked.lastUnfinished.Load() == 0 {
			requireSame(t, sorted(oneZero(got, tap)), sorted(oneZero(packets, tap)))
		}
	})
}

// oneZero rewrites checksums of 0xFFFF as 0, which is the same number to TCP and IPv4.
func oneZero(packets [][]byte, tap bool) (out [][]byte) {
	for _, b := range packets {
		b = bytes.Clone(b)
		if h, ok := locate(b, packet.Parse(b, tap)); ok {
			if h.Protocol == packet.TCP && get16(b, h.Transport+tcpChecksum) == 0xffff {
				put16(b, h.Transport+tcpChecksum, 0)
			}
			if h.Version == 4 && get16(b, h.Network+ipv4Checksum) == 0xffff {
				put16(b, h.Network+ipv4Checksum, 0)
			}
		}
		out = append(out, b)
	}
	return out
}
