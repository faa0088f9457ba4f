package echo

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

const nonce = 0x0123456789ABCDEF

var ourMAC, theirMAC = [6]byte{2, 0, 0, 0, 0, 1}, [6]byte{2, 0, 0, 0, 0, 2}

func configs() map[string]Config {
	v4 := Config{MAC: ourMAC, Identifier: 77, Source: netip.MustParseAddr("10.0.0.1"), Target: netip.MustParseAddr("10.0.0.2")}
	v6 := Config{MAC: ourMAC, Identifier: 77, Source: netip.MustParseAddr("fd77::1"), Target: netip.MustParseAddr("fd77::2")}
	tap4, tap6 := v4, v6
	tap4.TAP, tap6.TAP = true, true
	return map[string]Config{"tun4": v4, "tun6": v6, "tap4": tap4, "tap6": tap6}
}

func eachConfig(t *testing.T, check func(*testing.T, Config)) {
	t.Helper()
	for name, cfg := range configs() {
		t.Run(name, func(t *testing.T) { check(t, cfg) })
	}
}

// mirror is the same link as the target sees it.
func mirror(cfg Config) Config {
	cfg.Source, cfg.Target, cfg.MAC = cfg.Target, cfg.Source, theirMAC
	return cfg
}

// decode reads inner with an independent decoder, and fails on any fault in it.
func decode(t testing.TB, cfg Config, inner []byte) gopacket.Packet {
	t.Helper()
	first := layers.LayerTypeIPv6
	if cfg.TAP {
		first = layers.LayerTypeEthernet
	} else if cfg.Target.Is4() {
		first = layers.LayerTypeIPv4
	}
	p := gopacket.NewPacket(inner, first, gopacket.Default)
	if failure := p.ErrorLayer(); failure != nil {
		t.Fatalf("%x: %v", inner, failure.Error())
	}
	if icmp, ok := p.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok {
		if err := icmp.SetNetworkLayerForChecksum(p.NetworkLayer()); err != nil {
			t.Fatal(err)
		}
	}
	if err, wrong := p.VerifyChecksums(); err != nil || len(wrong) > 0 {
		t.Fatalf("%x: checksums: %v %+v", inner, err, wrong)
	}
	return p
}

// replyTo answers a request as a host would.
func replyTo(t testing.TB, cfg Config, request []byte) []byte {
	t.Helper()
	var stack []gopacket.SerializableLayer
	p := decode(t, cfg, request)
	if link, ok := p.LinkLayer().(*layers.Ethernet); ok {
		link.SrcMAC, link.DstMAC = theirMAC[:], link.SrcMAC
		stack = append(stack, link)
	}
	switch ip := p.NetworkLayer().(type) {
	case *layers.IPv4:
		ip.SrcIP, ip.DstIP = ip.DstIP, ip.SrcIP
		icmp := p.Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4)
		icmp.TypeCode = layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoReply, 0)
		stack = append(stack, ip, icmp, gopacket.Payload(icmp.Payload))
	case *layers.IPv6:
		ip.SrcIP, ip.DstIP = ip.DstIP, ip.SrcIP
		icmp := p.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6)
		icmp.TypeCode = layers.CreateICMPv6TypeCode(layers.ICMPv6TypeEchoReply, 0)
		stack = append(stack, ip, icmp, gopacket.Payload(icmp.Payload))
	}
	out := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(out, gopacket.SerializeOptions{ComputeChecksums: true, FixLengths: true}, stack...); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestReplyGivesTheNonce(t *testing.T) {
	eachConfig(t, func(t *testing.T, cfg Config) {
		p := New(cfg)
		for _, size := range []int{0, 101, 1280, 1444, 9000} {
			plain, covered := p.Request(nil, nonce, size), p.CoveredRequest(nil, nonce, size)
			if size > 0 && (len(plain) != size || len(covered) != size) {
				t.Errorf("asked for %d bytes, got %d and %d", size, len(plain), len(covered))
			}
			small, large := replyTo(t, cfg, plain), replyTo(t, cfg, covered)
			if len(small) > 70 || len(large) < min(size, 1280) || len(large) > 1280+p.linkLen() {
				t.Errorf("size %d: replies of %d and %d bytes", size, len(small), len(large))
			}
			for _, reply := range [][]byte{small, large} {
				if got, ok := p.Reply(reply); !ok || got != nonce {
					t.Errorf("size %d: Reply = %x, %v", size, got, ok)
				}
			}
		}
	})
}

func TestOtherPacketsAreLeftToTheHost(t *testing.T) {
	eachConfig(t, func(t *testing.T, cfg Config) {
		ping, elsewhere := cfg, cfg
		ping.Identifier++
		elsewhere.Target = cfg.Target.Next()
		damaged := replyTo(t, cfg, New(cfg).CoveredRequest(nil, nonce, 500))
		cut := slices.Clone(damaged[:499])
		damaged[400] ^= 1
		for name, inner := range map[string][]byte{
			"a ping's reply":       replyTo(t, cfg, New(ping).Request(nil, nonce, 0)),
			"another host's reply": replyTo(t, cfg, New(elsewhere).Request(nil, nonce, 0)),
			"the target's request": New(mirror(cfg)).Request(nil, nonce, 0),
			"a damaged reply":      damaged,
			"a truncated reply":    cut,
		} {
			if _, ok := New(cfg).Reply(inner); ok {
				t.Errorf("took %s", name)
			}
		}
	})
}

func TestReplyAllocatesNothing(t *testing.T) {
	eachConfig(t, func(t *testing.T, cfg Config) {
		p := New(cfg)
		reply := replyTo(t, cfg, p.Request(nil, nonce, 0))
		neighbour := New(mirror(cfg)).Answer(nil, p.Solicit(nil, time.Unix(1, 0)))
		if n := testing.AllocsPerRun(100, func() { p.Reply(reply); p.Reply(neighbour); p.Answer(nil, reply) }); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

func TestQuotesGiveTheNonce(t *testing.T) {
	eachConfig(t, func(t *testing.T, cfg Config) {
		p := New(cfg)
		request, filler := p.CoveredRequest(nil, nonce, 1400), Filler(nil, cfg.TAP, ourMAC, nonce, 1400)
		if got, ok := p.Quoted(request[:100]); !ok || got != nonce {
			t.Errorf("Quoted = %x, %v", got, ok)
		}
		if got, ok := QuotedFiller(filler[:100], cfg.TAP); !ok || got != nonce || len(filler) != 1400 {
			t.Errorf("QuotedFiller = %x, %v of %d bytes", got, ok, len(filler))
		}
		_, fillerAsRequest := p.Quoted(filler)
		_, requestAsFiller := QuotedFiller(request, cfg.TAP)
		if fillerAsRequest || requestAsFiller {
			t.Error("one kind of quote passed for the other")
		}
	})
}

func TestLearnsAndRelearnsTheTargetsMAC(t *testing.T) {
	for _, name := range []string{"tap4", "tap6"} {
		cfg := configs()[name]
		p, now := New(cfg), time.Unix(1, 0)
		if first := p.Request(nil, nonce, 0); first[0]&1 == 0 {
			t.Errorf("%s: the first request goes to %v, not to a group", name, net.HardwareAddr(first[:6]))
		}
		for _, mac := range [][6]byte{theirMAC, {2, 9, 9, 9, 9, 9}} {
			target := mirror(cfg)
			target.MAC = mac
			solicitation := p.Solicit(nil, now)
			decode(t, cfg, solicitation)
			if p.Solicit(nil, now.Add(time.Millisecond)) != nil {
				t.Errorf("%s: solicited twice at once", name)
			}
			answer := New(target).Answer(nil, solicitation)
			decode(t, cfg, answer)
			if _, taken := p.Reply(answer); taken {
				t.Errorf("%s: kept the answer from the host", name)
			}
			request := p.Request(nil, nonce, 0)
			if !bytes.HasPrefix(request, mac[:]) {
				t.Errorf("%s: request goes to %x, want %x", name, request[:6], mac)
			}
			p.Reply(replyTo(t, cfg, request))
			if now = now.Add(time.Second); p.Solicit(nil, now) != nil {
				t.Errorf("%s: solicited a target that replies", name)
			}
			now = now.Add(time.Second)
		}
	}
}

func TestAnswersOnlyForOurAddress(t *testing.T) {
	for _, name := range []string{"tap4", "tap6"} {
		cfg := configs()[name]
		asker := mirror(cfg)
		asker.Target = asker.Target.Prev()
		if answer := New(cfg).Answer(nil, New(asker).Solicit(nil, time.Unix(1, 0))); answer != nil {
			t.Errorf("%s: answered for %v", name, asker.Target)
		}
	}
}

func TestAnswersAnEchoAsAHostWould(t *testing.T) {
	eachConfig(t, func(t *testing.T, cfg Config) {
		p := New(cfg)
		reply := New(mirror(cfg)).Answer(nil, p.CoveredRequest(nil, nonce, 1400))
		decode(t, cfg, reply)
		if got, ok := p.Reply(reply); !ok || got != nonce {
			t.Errorf("Reply = %x, %v", got, ok)
		}
		if p.Answer(nil, reply) != nil || p.Answer(nil, p.Request(nil, nonce, 0)) != nil {
			t.Error("answered a reply, or a request to another host")
		}
	})
}

func FuzzInner(f *testing.F) {
	for _, cfg := range configs() {
		request := New(cfg).Request(nil, nonce, 0)
		f.Add(request)
		f.Add(replyTo(f, cfg, request))
		f.Add(Filler(nil, cfg.TAP, ourMAC, nonce, 0))
		f.Add(New(mirror(cfg)).Solicit(nil, time.Unix(1, 0)))
		f.Add(New(mirror(cfg)).Answer(nil, New(cfg).Solicit(nil, time.Unix(1, 0))))
	}
	f.Fuzz(func(t *testing.T, inner []byte) {
		for _, cfg := range configs() {
			p := New(cfg)
			_, isReply := p.Reply(inner)
			_, isRequest := p.Quoted(inner)
			_, isFiller := QuotedFiller(inner, cfg.TAP)
			if isReply && isRequest || isFiller && (isReply || isRequest) {
				t.Errorf("%x is of two kinds", inner)
			}
			if answer := p.Answer(nil, inner); answer != nil {
				decode(t, cfg, answer)
			}
		}
	})
}
