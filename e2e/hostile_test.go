package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	gonet "net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/tunnel"
)

const (
	hostileTAP = "tap0"
	tapVNI     = 4
	// quietLog is the most lines that any amount of bad input may cause.
	quietLog = 100
)

// withTAPBeside adds a TAP tunnel to the default tunnel's path.
var withTAPBeside = lab.AddTunnel(lab.Table{"name": hostileTAP, "mode": "tap", "vni": tapVNI})

func requireQuietLog(t *testing.T, d *lab.Daemon) {
	t.Helper()
	if lines := strings.Count(d.Output(), "\n"); lines >= quietLog {
		t.Errorf("%s logged %d lines", d.Name, lines)
	}
}

// waitSettled waits until the path's search and sweep have nothing left to change.
func waitSettled(datapath tunnel.Datapath, daemons ...*lab.Daemon) {
	for _, d := range daemons {
		d.WaitFor(lab.Patience, "zero checksums at the full MTU", func(s tunnel.TunnelStatus) bool {
			return s.SendChecksum == zero && s.Datapath == datapath && s.PathMTU == 1500
		})
	}
}

// innerDatagram is a UDP packet from one end's side of the default tunnel to the other's.
func innerDatagram(from, to *lab.Daemon, port uint16, text string) []byte {
	return lab.Packet{Src: from.Inner6, Dst: to.Inner6, SrcPort: port, DstPort: port, Payload: []byte(text)}.Bytes()
}

func strangerAddress(random *rand.Rand) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:bad::%x:%x", random.UintN(1<<16), random.UintN(1<<16)))
}

func flipBit(packet []byte, bit int) []byte {
	flipped := slices.Clone(packet)
	flipped[bit/8] ^= 0x80 >> (bit % 8)
	return flipped
}

// hostilePackets returns a source of packets for b, none of which deserves delivery or an answer.
func hostilePackets(net *network, a, b *lab.Daemon) func() []byte {
	random := rand.New(rand.NewPCG(1, 2))
	noise := make([]byte, 1<<16)
	for i := range noise {
		noise[i] = byte(random.Uint32())
	}
	inner := innerDatagram(a, b, 9, "nothing of this may arrive")
	data := lab.Geneve(1, lab.TypeIPv6, inner)
	receiver := b.OpenFrames(hostileTAP)
	defer receiver.Stop()
	frame := captureFrame(net, a.OpenFrames(hostileTAP), receiver, lab.Frame(lab.TypeExperimental, noise[:100])).Payload
	request := (&message.Message{Kind: message.Request, VNI: 1, Nonce: 1}).Append(nil, message.RequestLen, nil)

	either := func(payloads ...[]byte) []byte { return payloads[random.IntN(len(payloads))] }
	cut := func(payload []byte) []byte { return payload[:random.IntN(len(payload))] }
	const spared = 8 * (encap.BaseLen + 4) // An option's header has reserved bits, which do no harm.
	damage := func(payload []byte) []byte { return flipBit(payload, spared+random.IntN(8*len(payload)-spared)) }
	garbage := func() []byte { return noise[random.IntN(len(noise)-1400):][:random.IntN(1400)] }
	fromPeer := []func() []byte{
		garbage,
		func() []byte { return cut(either(data, frame, request)) },
		func() []byte { return damage(either(frame, request)) },
		func() []byte { return slices.Concat(either(frame[:16], request[:8]), garbage()) },
		func() []byte { return lab.Geneve(100+random.Uint32N(1<<23), lab.TypeIPv6, inner) },
		func() []byte { return lab.Geneve(tapVNI, lab.TypeIPv6, inner) },
		func() []byte { return lab.Geneve(1, lab.TypeEthernet, frame[16:]) },
		func() []byte { return append(encap.VXLAN.Append(nil, encap.Header{VNI: tapVNI}), frame[16:]...) },
	}
	return func() []byte {
		p := lab.Outer(a, b, fromPeer[random.IntN(len(fromPeer))]())
		if random.IntN(3) == 0 {
			p.Src = strangerAddress(random)
			p.Payload = either(p.Payload, data, frame, request)
		}
		p.Zero = random.IntN(4) > 0
		p.SrcPort = uint16(1 + random.IntN(1<<16-1))
		return p.Bytes()
	}
}

func TestMillionHostilePacketsAreAllCountedAndChangeNothing(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		// Each batch fits the daemon's socket, so that none of the real peer's packets is lost among them.
		const total, warmUp, batch = 1_000_000, 200_000, 1000
		heavy(t)
		net := newNetwork(t)
		a, b := net.StartZeroPair(withTAPBeside, on(datapath))
		waitSettled(datapath, a, b)
		next := hostilePackets(net, a, b)
		settled := time.Now()
		// A sound tunnel header around a truncated IP packet is for the host to drop and count.
		counted := func() uint64 { return b.Drops("") + b.SNMP6("Ip6InTruncatedPkts") }
		before := counted()

		var warm float64
		for sent := uint64(batch); sent <= total; sent += batch {
			b.Signal(syscall.SIGSTOP) // Waking the daemon for each packet would double the test's time.
			for range batch {
				net.Router.InjectRaw(b.Addr, next())
			}
			b.Signal(syscall.SIGCONT)
			lab.Wait(t, lab.Patience, fmt.Sprint("all of ", sent, " packets to be counted"), func() bool { return counted() >= before+sent })
			if sent == warmUp {
				warm = b.ResidentMiB()
			}
		}

		if got := counted() - before; got != total {
			t.Errorf("%d drops were counted, want %d", got, total)
		}
		for _, cause := range []string{"unknown_peer", "malformed", "crc_mismatch", "unknown_vni", "wrong_mode", "wrong_encap", "unknown_option"} {
			if b.Drops(cause) == 0 {
				t.Errorf("nothing was counted as %s", cause)
			}
		}
		if now := b.ResidentMiB(); now > warm+4 {
			t.Errorf("resident memory grew from %.1f to %.1f MiB", warm, now)
		}
		requireQuietLog(t, b)
		requireUnchangedSince(t, settled, a, b)
		net.RequireTransfer(a, b)
	})
}

// injectEveryFlip sends one copy of a packet for each bit of its first length bytes, with that bit flipped.
func injectEveryFlip(net *network, p lab.Packet, length int) {
	for bit := range 8 * length {
		net.Router.InjectRaw(p.Dst, flipBit(p.Raw, bit))
	}
}

// headersLen is the length of an outer packet's IPv6, UDP and Geneve headers, with options.
func headersLen(p lab.Packet) int {
	_, carried := p.Carried()
	return len(p.Raw) - len(carried)
}

// Without a key, only the VNI says whose an IP packet is, so exactly one flip takes it to the neighbour.
func TestEverySingleBitFlipIsDroppedOrHarmless(t *testing.T) {
	t.Parallel()
	for name, strays := range map[string]int{"key": 0, "no-key": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				// The VNI of each neighbour is one bit away from that of its busy twin.
				options := lab.Options(withTAPBeside, on(datapath),
					lab.AddTunnel(lab.Table{"name": "tun1", "vni": 1 | 2}),
					lab.AddTunnel(lab.Table{"name": "tap1", "vni": tapVNI | 2, "mode": "tap"}))
				if name == "key" {
					options = lab.Options(options, sharedKeys(t, oldKey))
				}
				net := newNetwork(t, noOffloads)
				a, b := net.StartZeroPair(options)
				waitSettled(datapath, a, b)
				settled := time.Now()

				requireFlippedDataHarmless(t, net, a, b, strays)
				requireFlippedFramesHarmless(t, net, a, b)
				requireFlippedControlDropped(net, a, b)

				waitKeepaliveRounds(net, a, b)
				requireUnchangedSince(t, settled, a, b)
				net.RequireTransfer(a, b)
			})
		})
	}
}

// captureDatagram returns the outer packet in which a sends b a text, and the socket that it is for.
func captureDatagram(net *network, a, b *lab.Daemon, text string) (lab.Packet, *gonet.UDPConn) {
	capture := net.Router.Capture()
	defer capture.Stop()
	socket := b.ListenUDP(b.Inner6, 0)
	inner := innerDatagram(a, b, netip.MustParseAddrPort(socket.LocalAddr().String()).Port(), text)
	a.InjectRaw(b.Inner6, inner)
	return capture.WaitFor("the datagram", func(p lab.Packet) bool { return bytes.HasSuffix(p.Payload, inner) }), socket
}

// waitingTexts reads what a socket holds, up to a last datagram that it sends to itself.
func waitingTexts(t *testing.T, socket *gonet.UDPConn) (texts []string) {
	t.Helper()
	const last = "that was all"
	_, err := socket.WriteTo([]byte(last), socket.LocalAddr())
	must(t, err)
	must(t, socket.SetDeadline(time.Now().Add(lab.Patience)))
	for buffer := make([]byte, 1500); ; {
		n, err := socket.Read(buffer)
		must(t, err)
		if string(buffer[:n]) == last {
			return texts
		}
		texts = append(texts, string(buffer[:n]))
	}
}

// carrying selects captured packets that hold a text.
func carrying(text string) func(lab.Packet) bool {
	return func(p lab.Packet) bool { return bytes.Contains(p.Raw, []byte(text)) }
}

// waitDrained returns once b has dealt with all that was injected for it.
func waitDrained(net *network, a, b *lab.Daemon) {
	for _, zero := range []bool{true, false} { // Each kind has a socket of its own.
		marker := lab.Outer(a, b, nil)
		before := b.Drops("wrong_encap")
		marker.Zero = zero
		marker.Payload = encap.VXLAN.Append(nil, encap.Header{VNI: 1})
		net.Router.Inject(marker)
		b.WaitDrops("wrong_encap", before+1)
	}
}

func requireFlippedDataHarmless(t *testing.T, net *network, a, b *lab.Daemon, wantStrays int) {
	t.Helper()
	const text = "a datagram whose outer headers get damaged"
	outer, socket := captureDatagram(net, a, b, text)
	neighbour := b.CaptureOn("tun1")

	injectEveryFlip(net, outer, headersLen(outer))
	waitDrained(net, a, b)

	// Flips of the traffic class, the flow label and the hop limit do no harm, so some must arrive.
	arrived := waitingTexts(t, socket)
	if len(arrived) < 8+20 || len(arrived) > 8*headersLen(outer)-2*128 {
		t.Errorf("%d of %d flipped packets arrived", len(arrived), 8*headersLen(outer))
	}
	for _, got := range arrived {
		if got != text {
			t.Errorf("a flip in the outer headers delivered %q", got)
		}
	}
	if strays := len(neighbour.Packets().Where(carrying(text))); strays != wantStrays {
		t.Errorf("%d packets reached another tunnel, want %d", strays, wantStrays)
	}
}

func requireFlippedFramesHarmless(t *testing.T, net *network, a, b *lab.Daemon) {
	t.Helper()
	const text = "a frame that is not IP, whose headers get damaged on the way"
	frame := lab.Frame(lab.TypeExperimental, []byte(text))
	home := b.OpenFrames(hostileTAP)
	neighbour := b.OpenFrames("tap1")
	outer := captureFrame(net, a.OpenFrames(hostileTAP), home, frame)
	ours := func(f *lab.Frames) [][]byte {
		return slices.DeleteFunc(f.Received(), func(got []byte) bool { return !bytes.Contains(got, []byte(text[:8])) })
	}

	injectEveryFlip(net, outer, len(outer.Raw)-len(text))
	waitDrained(net, a, b)

	home.WaitFor(frame)
	for _, got := range ours(home) {
		if !bytes.Equal(got, frame) {
			t.Errorf("a flip delivered\n%x, want\n%x", got, frame)
		}
	}
	if strays := len(ours(neighbour)); strays > 0 {
		t.Errorf("%d frames reached another tunnel", strays)
	}
}

// requireFlippedControlDropped flips every bit of a request and of an answer, stripped of their UDP checksums.
func requireFlippedControlDropped(net *network, a, b *lab.Daemon) {
	capture := net.Router.Capture()
	defer capture.Stop()
	for _, kind := range []message.Kind{message.Request, message.Answer} {
		p := capture.WaitFor("a small control message", func(p lab.Packet) bool {
			return p.Src == a.Addr && p.IsControl() && len(p.Payload) < 200 && message.Kind(p.Payload[encap.BaseLen+1]) == kind
		})
		p.Zero = true
		p.Raw = p.Bytes()
		before := b.Drops("")
		injectEveryFlip(net, p, len(p.Raw))
		b.WaitDrops("", before+8*uint64(len(p.Payload)))
	}
}

// waitKeepaliveRounds waits until both ends have had time to hear, and act on, what the other saw.
func waitKeepaliveRounds(net *network, ends ...*lab.Daemon) {
	for range 2 {
		capture := net.Router.Capture()
		for _, end := range ends {
			capture.WaitFor("an answer", func(p lab.Packet) bool {
				return p.Src == end.Addr && p.IsControl() && message.Kind(p.Payload[encap.BaseLen+1]) == message.Answer
			})
		}
		capture.Stop()
	}
}
