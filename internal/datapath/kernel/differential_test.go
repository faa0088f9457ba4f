package kernel

import (
	"bytes"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

// addEveryKind adds a tunnel for each device and header.
func (r *rig) addEveryKind() []*twins {
	s := r.addSocketPath()
	return []*twins{
		s.addTwins("tun", datapath.Identity{}),
		s.addTwins("tap", datapath.Identity{TAP: true}),
		s.addTwins("vxlan", datapath.Identity{TAP: true, Format: encap.VXLAN}),
	}
}

// compareSend reports whether the kernel path took inner. If it did, the socket path must agree to the byte.
func (t *twins) compareSend(inner []byte) bool {
	t.r.Helper()
	got := t.send(t.r.wire, inner)
	if got == nil {
		return false
	}
	if want := t.sendBySocket(inner); !bytes.Equal(got, want) {
		t.r.Fatalf("%+v\nsends %x\n   as %x\n want %x", t.entries[0], inner, got, want)
	}
	return true
}

// compareReceive returns what the kernel path delivered, which the socket path must deliver too.
func (t *twins) compareReceive(frame []byte) []byte {
	t.r.Helper()
	got := t.receive(t.r.wire, frame)
	if got == nil {
		return nil
	}
	if want := t.receiveBySocket(frame); !bytes.Equal(got, want) {
		t.r.Fatalf("%+v\nreceives %x\n      as %x\n    want %x", t.entries[0], frame, got, want)
	}
	return got
}

// fitsRig reports whether the rig's devices and sockets will carry b.
func fitsRig(b []byte) bool {
	return len(b) >= packet.IPv4Len && len(b) <= 2000 && !bytes.Equal(b[6:12], hostMAC)
}

func isIPv6Frame(b []byte) bool { return fitsRig(b) && be.Uint16(b[12:]) == packet.EtherIPv6 }

func TestBothDatapathsAgreeOnGeneratedPackets(t *testing.T) {
	r := newRig(t)
	g := newGenerator(1)
	const rounds = 6000
	for _, tunnel := range r.addEveryKind() {
		var want datapath.Counters
		for i := range rounds {
			if i%20 == 0 {
				tunnel.set(g.settings(tunnel.id))
			}
			m := tunnel.entries[0]
			if inner := g.damage(g.inner(m)); fitsRig(inner) && tunnel.compareSend(inner) {
				want.TxPackets++
				want.TxBytes += uint64(len(inner))
			}
			tag := pick(g, m.ReceiveTags[0], m.ReceiveTags[1], m.ReceiveTags[1], m.SendTag)
			frame := tunnel.arriving(g.damage(g.inner(m)), uint8(g.Uint32()), tag)
			if g.oneIn(3) {
				frame = withChecksum(frame)
			}
			if frame = g.damage(frame); !isIPv6Frame(frame) {
				continue
			}
			if inner := tunnel.compareReceive(frame); inner != nil {
				want.RxPackets++
				want.RxBytes += uint64(len(inner))
				want.RxChecksummed += uint64(min(be.Uint16(frame[udpAt+6:]), 1))
			}
		}
		got := tunnel.Counters()
		want.RxZero = want.RxPackets - want.RxChecksummed
		if want.RxBadChecksum = max(got.RxBadChecksum, 1); got != want {
			t.Errorf("counted %+v, want %+v", got, want)
		}
		if min(want.TxPackets, want.RxPackets) < rounds/4 || max(want.TxPackets, want.RxPackets) > rounds*9/10 {
			t.Errorf("the packets do not exercise both outcomes: %+v of %d", want, rounds)
		}
	}
}

func TestOnlyHarmlessHeaderBitsMayDiffer(t *testing.T) {
	r := newRig(t)
	s := everything
	s.Keyed, s.ReceiveTags = true, [2]uint64{0x1111111111111111, 0x2222222222222222}
	tunnel := r.addSocketPath().addTwins("tun", datapath.Identity{})
	tunnel.set(s)
	inner := udpPacket(1)
	whole := tunnel.arriving(inner, 0, s.ReceiveTags[1])

	taken := 0
	for bit := 8 * packet.EthernetLen; bit < 8*(len(whole)-len(inner)); bit++ {
		frame := slices.Clone(whole)
		frame[bit/8] ^= 1 << (bit % 8)
		if tunnel.compareReceive(frame) != nil {
			taken++
		}
	}
	const class, label, hopLimit, sourcePort = 8, 20, 8, 16
	if want := class + label + hopLimit + sourcePort; taken != want {
		t.Errorf("%d flipped bits went unnoticed, want %d", taken, want)
	}
}

func FuzzBothDatapathsAgree(f *testing.F) {
	r := newRig(f)
	tunnels := r.addEveryKind()
	choose := func(seed uint64) (*twins, datapath.Entry) {
		g := newGenerator(seed)
		tunnel := pick(g, tunnels...)
		return tunnel, g.settings(tunnel.id)
	}
	for seed := range uint64(32) {
		_, s := choose(seed)
		f.Add(seed, newGenerator(seed).inner(&s), uint8(seed), uint8(seed*3), uint8(seed%2))
	}
	f.Fuzz(func(t *testing.T, seed uint64, inner []byte, class, offset, flipped uint8) {
		r.TB = t
		defer func() { r.TB = f }()
		tunnel, s := choose(seed)
		tunnel.set(s)
		if fitsRig(inner) {
			tunnel.compareSend(inner)
		}
		frame := tunnel.arriving(inner, class, s.ReceiveTags[0])
		frame[int(offset)%len(frame)] ^= flipped
		if isIPv6Frame(frame) {
			tunnel.compareReceive(frame)
		}
	})
}

// Many NICs put only the first headers in the buffer that a program can read in place.
func TestHeadersMayBeSplitAcrossBuffers(t *testing.T) {
	r := newRig(t)
	r.wire = r.addWireWith("paged", unix.IFF_NAPI|unix.IFF_NAPI_FRAGS) // each part of a write becomes a buffer
	r.run("ip route replace 2001:db8:b::/48 via fe80::2 dev paged")
	r.settle()
	keyed := everything
	keyed.Keyed, keyed.ReceiveTags = true, [2]uint64{1, 2}

	for _, tunnel := range []*rigTunnel{r.addTunnel("tun", datapath.Identity{}, everything), r.addTunnel("tap", datapath.Identity{TAP: true}, keyed)} {
		inner := tcpPacket(0, make([]byte, 100))
		if tunnel.id.TAP {
			inner = slices.Concat(ethernet, inner)
		}
		frame := tunnel.arriving(inner, 0, 2)
		for split := ethernetLen; split <= len(frame)-100; split++ {
			_, err := unix.Writev(r.wire.queueFD(), [][]byte{frame[:split], frame[split:]})
			r.must(err)
			if got, taken := r.next(tunnel.stack, r.wire.stack); !taken || !bytes.Equal(got, inner) {
				t.Fatalf("split at %d: taken %v, as %x", split, taken, got)
			}
		}
	}
}
