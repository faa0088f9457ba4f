package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// mailbox is a UDP socket behind the tunnel, for telling which injected packets are delivered.
type mailbox struct {
	t        *testing.T
	from, to *lab.Host
	read     func() (string, error)
}

const mailboxPort = 9000

func newMailbox(t *testing.T, from, to *lab.Host) *mailbox {
	t.Helper()
	conn := to.ListenUDP(to.Inner6, mailboxPort)
	return &mailbox{t, from, to, func() (string, error) {
		buffer := make([]byte, 2048)
		must(t, conn.SetReadDeadline(time.Now().Add(lab.Patience)))
		n, err := conn.Read(buffer)
		return string(buffer[:n]), err
	}}
}

// inner returns an IP packet that puts text in the mailbox.
func (m *mailbox) inner(text string) []byte {
	return lab.Packet{Src: m.from.Inner6, Dst: m.to.Inner6, SrcPort: mailboxPort, DstPort: mailboxPort, Payload: []byte(text)}.Bytes()
}

// outer returns a valid zero-checksum tunnel packet that puts text in the mailbox.
func (m *mailbox) outer(text string) lab.Packet {
	p := lab.Outer(m.from, m.to, lab.Geneve(1, lab.TypeIPv6, m.inner(text)))
	p.Zero = true
	return p
}

func (m *mailbox) requireNext(want string) {
	m.t.Helper()
	if got, err := m.read(); err != nil || got != want {
		m.t.Fatalf("want %q delivered next, got %q (%v)", want, got, err)
	}
}

func TestZeroIsSentOnlyWhenBothListsAllowIt(t *testing.T) {
	t.Parallel()
	listed := []int{lab.Port}
	other := []int{lab.Port + 1}
	for name, c := range map[string]struct {
		send, receive []int
		reason        string
	}{
		"both":          {listed, listed, "validated"},
		"sender only":   {listed, other, "peer_refuses"},
		"receiver only": {other, listed, "port_not_enabled"},
		"neither":       {other, other, "port_not_enabled"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				net := newNetwork(t)
				capture := net.Router.Capture()
				a, b := net.StartPair(on(datapath),
					lab.Only(net.A, lab.SetZero("send_ports", c.send)), lab.Only(net.B, lab.SetZero("receive_ports", c.receive)))
				a.WaitReason(c.reason)
				if c.reason == "validated" {
					capture.Reset()
				}

				net.RequireTransfer(a, b)

				packets := capture.Packets()
				data := packets.From(a).Data()
				want := 0
				if c.reason == "validated" {
					want = len(data)
				}
				if len(data) == 0 || len(data.Zero()) != want {
					t.Errorf("%d of a's %d data packets had a zero checksum, want %d", len(data.Zero()), len(data), want)
				}
				if n := len(packets.From(a).Zero()); n > 0 && !slices.Equal(c.send, listed) {
					t.Errorf("a sent %d zero checksums from a port that is not listed", n)
				}
				if n := len(packets.From(b).Zero()); n > 0 {
					t.Errorf("b sent %d zero checksums, though it may only receive them", n)
				}
			})
		})
	}
}

func TestZeroReplayedToAnUnlistedPortIsNotDelivered(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		const unlisted = 7000
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), lab.AddTunnel(lab.Table{"name": "unlisted", "port": unlisted}))
		lab.Wait(t, lab.Patience, "the second tunnel", func() bool { return b.TunnelNamed("unlisted").State == "up" })
		box := newMailbox(t, net.A, net.B)
		capture := net.Router.Capture()
		a.InjectRaw(b.Inner6, box.inner("original"))
		box.requireNext("original")
		replay := capture.WaitFor("the original", func(p lab.Packet) bool {
			inner, _ := p.Inner()
			return p.Zero && inner.DstPort == mailboxPort
		})

		replay.SrcPort = unlisted
		replay.DstPort = unlisted
		net.Router.Inject(replay)
		lab.Wait(t, lab.Patience, "b to count the replay", func() bool { return b.Status().UDPChecksumErrors == 1 })
		net.Router.Inject(box.outer("marker"))
		box.requireNext("marker")

		replay.Zero = false
		net.Router.Inject(replay)
		box.requireNext("original")
	})
}

func TestOnlyTheConfiguredAddressesAndVNIAreAdmitted(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		net.B.AddAddress(lab.Uplink, "2001:db8:b::2/64")
		_, b := net.StartZeroPair(on(datapath), lab.Only(net.B, lab.Set("local", net.B.Addr.String())))
		box := newMailbox(t, net.A, net.B)

		for _, withoutChecksum := range []bool{true, false} {
			stranger := box.outer("stranger")
			elsewhere := box.outer("elsewhere")
			otherVNI := box.outer("other VNI")
			stranger.Src = net.A.Addr.Next()
			elsewhere.Dst = netip.MustParseAddr("2001:db8:b::2")
			otherVNI.Payload[6]++
			for _, p := range []lab.Packet{stranger, elsewhere, otherVNI} {
				p.Zero = withoutChecksum
				net.Router.Inject(p)
			}
		}
		b.WaitDrops("unknown_peer", 2)
		b.WaitDrops("unknown_vni", 2)

		anySourcePort := box.outer("any source port")
		anySourcePort.SrcPort = 50000
		net.Router.Inject(anySourcePort)
		box.requireNext("any source port")
	})
}

func TestMalformedPacketsAreCountedAndDropped(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		_, b := net.StartZeroPair(on(datapath))
		box := newMailbox(t, net.A, net.B)
		inner := box.inner("malformed")
		withHeader := func(header string) []byte { return append([]byte(header), inner...) }

		for _, c := range []struct {
			name, cause string
			payload     []byte
		}{
			{"empty", "malformed", nil},
			{"half a header", "malformed", []byte{0, 0, 0x86, 0xDD}},
			{"no payload", "malformed", lab.Geneve(1, lab.TypeIPv6, nil)},
			{"half an inner header", "malformed", lab.Geneve(1, lab.TypeIPv6, inner[:20])},
			{"IPv6 called IPv4", "malformed", lab.Geneve(1, lab.TypeIPv4, inner)},
			{"version 1", "malformed", withHeader("\x40\x00\x86\xdd\x00\x00\x01\x00")},
			{"options past the end", "malformed", withHeader("\x3f\x00\x86\xdd\x00\x00\x01\x00")},
			{"data marked as control", "", withHeader("\x00\x80\x86\xdd\x00\x00\x01\x00")},
			{"unknown protocol", "", lab.Geneve(1, 0x1234, inner)},
			{"unknown critical option", "unknown_option", withHeader("\x01\x40\x86\xdd\x00\x00\x01\x00\x01\x02\x83\x00")},
			{"a frame for a TUN", "wrong_mode", lab.Geneve(1, lab.TypeEthernet, lab.Frame(lab.TypeIPv6, inner))},
		} {
			all := b.Drops("")
			named := b.Drops(c.cause)
			checksummed := lab.Outer(net.A, net.B, c.payload)
			unchecked := checksummed
			unchecked.Zero = true

			net.Router.Inject(checksummed, unchecked)

			lab.Wait(t, lab.Patience, c.name+" to be counted", func() bool { return b.Drops(c.cause) >= named+2 })
			if got := b.Drops("") - all; got != 2 {
				t.Errorf("%s: two packets were counted as %d drops", c.name, got)
			}
		}
		net.Router.Inject(box.outer("well-formed"))
		box.requireNext("well-formed")
		b.RequireSending(zero)
	})
}

func TestWrongConfigIsRefusedWithLineKeyAndRemedy(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Prepare(net.A, lab.AddTunnel(lab.Table{"name": "second", "remote": "192.0.2.1"}))
	text, err := os.ReadFile(a.ConfigPath)
	must(t, err)
	line := 1 + slices.Index(strings.Split(string(text), "\n"), `remote = "192.0.2.1"`)

	for _, command := range []string{"check", "run"} {
		result := a.Exec(udptund, command, "-c", a.ConfigPath)

		if result.ExitCode == 0 || result.Stdout != "" {
			t.Errorf("%s: exit code %d, output %q", command, result.ExitCode, result.Stdout)
		}
		for _, want := range []string{fmt.Sprintf("config.toml:%d:", line), `"second"`, "remote", "must be IPv6"} {
			if !strings.Contains(result.Stderr, want) {
				t.Errorf("%s: want %q in %q", command, want, result.Stderr)
			}
		}
	}
	if a.HasLink(lab.Device) {
		t.Error("the refused file's first tunnel was created")
	}
}
