package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// vxlanPacket carries a frame that holds some text.
func vxlanPacket(from, to netip.Addr, text string) lab.Packet {
	payload := slices.Concat([]byte{8, 0, 0, 0, 0, 0, 1, 0}, lab.Frame(lab.TypeExperimental, []byte(text)))
	return lab.Packet{Src: from, Dst: to, SrcPort: 9, DstPort: lab.VXLANPort, Zero: true, Payload: payload}
}

// disguises returns ways to send a datagram: each is one or more whole packets.
func disguises(p lab.Packet) map[string][][]byte {
	whole := p.Bytes()
	udp := whole[40:]
	wrap := func(next byte, parts ...[]byte) []byte {
		return lab.Packet{Src: p.Src, Dst: p.Dst, Protocol: next, Payload: slices.Concat(parts...)}.Bytes()
	}
	options := func(next byte) []byte { return []byte{next, 0, 1, 4, 0, 0, 0, 0} }
	fragment := func(next, offsetAndMore, id byte) []byte { return []byte{next, 0, 0, offsetAndMore, 0, 0, 0, id} }
	const toOptions = unix.IPPROTO_DSTOPTS
	return map[string][][]byte{
		"plain":        {whole},
		"options":      {wrap(toOptions, options(unix.IPPROTO_UDP), udp)},
		"a long chain": {wrap(toOptions, bytes.Repeat(options(toOptions), 10), options(unix.IPPROTO_UDP), udp)},
		"fragments": {
			wrap(unix.IPPROTO_FRAGMENT, fragment(unix.IPPROTO_UDP, 1, 1), udp[:8]),
			wrap(unix.IPPROTO_FRAGMENT, fragment(unix.IPPROTO_UDP, 8, 1), udp[8:]),
		},
	}
}

func TestOverlayDropsWhatComesFromOutsideItsPeers(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, noOffloads)
	n.ConnectVXLAN(zero)
	a := n.Start(n.A, lab.Overlay(), lab.SetOverlay("peers", []string{"2001:db8:b::/48"}))
	frames := a.OpenFrames(lab.Device)
	outsider := netip.MustParseAddr("2001:db8:bad::1")

	for name := range disguises(vxlanPacket(outsider, a.Addr, "")) {
		for _, from := range []netip.Addr{outsider, n.B.Addr} {
			for _, raw := range disguises(vxlanPacket(from, a.Addr, name+" from "+from.String()))[name] {
				n.Router.InjectRaw(a.Addr, raw)
			}
		}
		// The same disguise passes from inside, so it was the filter that stopped the other.
		frames.WaitFor(lab.Frame(lab.TypeExperimental, []byte(name+" from "+n.B.Addr.String())))
	}

	for _, frame := range frames.Received() {
		if bytes.Contains(frame, []byte(outsider.String())) {
			t.Errorf("delivered: %q", frame[14:])
		}
	}
	if drops := a.Overlay().Drops; drops["unknown_peer"] != 4 {
		t.Errorf("the drops are %v", drops)
	}
	if detail := waitOverlayWarning(t, a, "unknown_peer"); !strings.Contains(detail, outsider.String()) {
		t.Errorf("the warning says %q", detail)
	}
}

func TestOverlayKeepsItsPeersThroughAFloodAndItsLimit(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a, b := n.StartOverlayPair(zero, lab.SetOverlay("max_peers", 3))
	capture := n.Router.Capture()
	request := capture.WaitFor("a request", func(p lab.Packet) bool { return p.Src == b.Addr && p.IsControl() && p.Payload[9] == 1 })
	capture.Stop()
	since := a.Peer(b.Addr).Since

	for i := range 20000 {
		request.Src = netip.MustParseAddr(fmt.Sprintf("2001:db8:f00d::%x", i))
		n.Router.Inject(request, vxlanPacket(request.Src, a.Addr, "forged"))
	}

	if peers := a.Overlay().Peers; len(peers) != 1 || peers[0].Reason != "validated" || !peers[0].Since.Equal(since) {
		t.Fatalf("the peers are %+v", peers)
	}

	// Each frame is now copied to four more remote ends, and two of those find no room.
	a.Run("bridge", "fdb", "flush", "dev", lab.Device, "nopermanent")
	more := n.AddPeerAddresses(4)
	for _, remote := range more {
		a.Run("bridge", "fdb", "append", "00:00:00:00:00:00", "dev", lab.Device, "dst", remote.String())
	}
	frames := a.OpenFrames(lab.Device)
	frames.Send(lab.Frame(lab.TypeExperimental, []byte("first")))
	waitOverlayWarning(t, a, "peer_limit")
	capture = n.Router.Capture()
	frames.Send(lab.Frame(lab.TypeExperimental, []byte("second")))
	for _, remote := range more {
		p := capture.WaitFor("a copy", func(p lab.Packet) bool { return p.Dst == remote && bytes.HasSuffix(p.Payload, []byte("second")) })
		if known := a.Peer(remote).Remote != ""; known == (p.Label == 0) || known == p.Zero {
			t.Errorf("%v is known: %v, but was sent the label %#x and the checksum %#x", remote, known, p.Label, p.Checksum)
		}
	}
	if peers := a.Overlay().Peers; len(peers) != 3 || peers[0].Remote != b.Addr.String() {
		t.Errorf("the peers are %+v", peers)
	}
	a.Reload(lab.SetOverlay("max_peers", nil))
	requireLoggedOnce(t, a, "peer_limit")
}

func TestOverlayLeavesOtherTrafficAndProgramsAlone(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	behind := lab.NewHost(t, "behind")
	behind.Addr = netip.MustParseAddr("2001:db8:a:1::2")
	lab.Connect(behind, lab.Uplink, n.A, "lan0", lab.Veth)
	behind.AddAddress(lab.Uplink, behind.Addr.String()+"/64")
	n.A.AddAddress("lan0", "2001:db8:a:1::1/64")
	behind.AddRoute("::/0", behind.Addr.Prev())
	n.Router.AddRoute("2001:db8:a:1::/64", n.A.Addr)
	n.A.Forward()
	behind.WaitReachable(n.B.Addr)
	// This program was there first, and ends the chain for every packet.
	const tcxPass = 0
	marker := loadProgram(t, ebpf.SchedCLS, tcxPass, asm.Mov.Imm(asm.R2, 7), asm.StoreMem(asm.R1, 8, asm.R2, asm.Word))
	for _, direction := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
		options := link.TCXOptions{Interface: n.A.Link(lab.Uplink).Attrs().Index, Program: marker, Attach: direction}
		attachOn(t, n.A, func() (link.Link, error) { return link.AttachTCX(options) })
	}
	n.A.Nft("add table ip6 f; add chain ip6 f in { type filter hook input priority 0; }; add rule ip6 f in udp dport 4789 meta mark != 7 drop")
	a, b := n.StartOverlayPair(zero, lab.Only(n.A, lab.SetOverlay("peers", []string{"2001:db8:b::/48", "8000::/1"})))

	outsider := netip.MustParseAddr("2001:db8:bad::1")
	group := netip.MustParseAddr("ff05::100")
	arriving, leaving := behind.CaptureOn(lab.Uplink), n.Router.Capture()
	inward, outward, flooded := vxlanPacket(outsider, behind.Addr, "in"), vxlanPacket(behind.Addr, b.Addr, "out"), vxlanPacket(a.Addr, group, "all")
	n.Router.Inject(inward)
	behind.Inject(outward)
	a.Run("ip", "route", "add", "multicast", "ff05::/16", "dev", lab.Uplink, "table", "local")
	a.Inject(flooded)
	for capture, packets := range map[*lab.Capture][]lab.Packet{arriving: {inward}, leaving: {outward, flooded}} {
		for _, sent := range packets {
			if got := capture.WaitFor("another's packet", func(p lab.Packet) bool { return bytes.Equal(p.Payload, sent.Payload) }); got.Label != 0 || !got.Zero {
				t.Errorf("a packet to %v was changed: %+v", sent.Dst, got)
			}
		}
	}
	if o := a.Overlay(); len(o.Peers) != 1 || o.Drops["unknown_peer"] != 0 {
		t.Errorf("the overlay is %+v", o)
	}

	// The device's own counters, captures and qdisc see every packet, also while checksums are added.
	n.Router.DropZeroFrom(a)
	a.Run("tc", "qdisc", "add", "dev", lab.Device, "root", "tbf", "rate", "8mbit", "burst", "16k", "latency", "50ms")
	inner := a.CaptureOn(lab.Device)
	a.WaitPeer(b.Addr, lab.Patience, "a fallback", peerReason("path_drops_zero"))
	began := time.Now()
	must(t, lab.Transfer(a, b, b.Inner6, 1<<20))
	if took := time.Since(began); took < 900*time.Millisecond {
		t.Errorf("a mebibyte passed a qdisc of 8 Mbit/s in %v", took)
	}
	captured := 0
	for _, p := range inner.Packets() {
		captured += len(p.Raw)
	}
	if counted := a.Link(lab.Device).Attrs().Statistics.TxBytes; counted < 1<<20 || captured < 1<<20 {
		t.Errorf("the device counted %d bytes, and %d were captured", counted, captured)
	}
}

func TestOverlayFollowsDevicesWhereverTheyAre(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a, b := n.Start(n.A, lab.Overlay()), n.Start(n.B, lab.Overlay())
	n.ConnectVXLAN(zero)
	// A container network moves its device away, and the socket stays.
	container := lab.NewHost(t, "container")
	pid := container.Spawn(exec.Command("sleep", "120")).Pid()
	b.Run("ip", "link", "set", lab.Device, "netns", fmt.Sprint(pid))
	container.SetUp(lab.Device)
	container.AddAddress(lab.Device, b.Inner6.String()+"/64")
	a.AddVXLAN(n.B, "second", 2, zero, "fd78::1")

	a.WaitReachable(b.Inner6)

	a.WaitPeer(b.Addr, lab.Patience, "zero", func(p tunnel.OverlayPeerStatus) bool { return p.Reason == "validated" && len(p.Warnings) == 0 })
	lab.Wait(t, lab.Patience, "every device", func() bool {
		return len(a.Overlay().Devices) == 2 && slices.Equal(b.Overlay().Devices, []string{lab.Device})
	})
	if peers := a.Overlay().Peers; len(peers) != 1 {
		t.Errorf("the peers are %+v", peers)
	}
}

func TestOverlaySaysWhereItCannotWork(t *testing.T) {
	t.Parallel()
	requireUntouched := func(t *testing.T, n *network) {
		t.Helper()
		capture := n.Router.Capture()
		n.A.WaitReachable(n.B.Inner6)
		if touched := capture.Packets().From(n.A).Where(func(p lab.Packet) bool { return p.DstPort == lab.VXLANPort && p.Label != 0 }); len(touched) > 0 {
			t.Errorf("a packet was touched: %+v", touched[0])
		}
	}
	for missing, capabilities := range map[string][]string{"CAP_BPF": {"net_admin", "net_raw"}, "CAP_NET_RAW": {"net_admin", "bpf"}} {
		t.Run(missing, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.ConnectVXLAN(zero)
			a := prepareUnprivileged(t, n, capabilities, lab.Overlay())
			a.Start()
			if detail := waitOverlayWarning(t, a, "overlay_inactive"); !strings.Contains(detail, missing) || a.Overlay().Active {
				t.Errorf("the warning says %q", detail)
			}
			requireUntouched(t, n)
		})
	}
	t.Run("CAP_SYS_ADMIN", func(t *testing.T) {
		t.Parallel()
		n := newNetwork(t)
		n.A.AddVXLAN(n.B, lab.Device, 1, zero, n.A.Inner6.String())
		n.B.AddVXLAN(n.A, lab.Device, 1, calculated, n.B.Inner6.String())
		a := prepareUnprivileged(t, n, []string{"net_admin", "bpf", "net_raw"}, lab.Overlay())
		a.Start()
		b := n.Start(n.B, lab.Overlay())
		a.WaitReachable(b.Inner6) // Single packets need no segmenter.
		must(t, lab.Transfer(a, b, b.Inner6, 20<<10))
		a.WaitPeer(b.Addr, lab.Patience, "a warning", func(p tunnel.OverlayPeerStatus) bool {
			return strings.Contains(warningOf(p.Warnings, "checksums_not_added"), "CAP_SYS_ADMIN")
		})
		requireLoggedOnce(t, a, "checksums_not_added")
	})
	t.Run("IPsec", func(t *testing.T) {
		t.Parallel()
		n := newNetwork(t)
		a, b := n.StartOverlayPair(zero)
		// This policy is for another peer, so that it needs no cipher.
		a.Run("ip", "xfrm", "policy", "add", "dir", "out", "dst", "2001:db8:c::1", "proto", "udp", "dport", "4789", "tmpl", "proto", "esp", "mode", "transport")
		if detail := waitOverlayWarning(t, a, "overlay_inactive"); !strings.Contains(detail, "IPsec") {
			t.Errorf("the warning says %q", detail)
		}
		requireUntouched(t, n)
		a.Run("ip", "xfrm", "policy", "flush")
		requireLoggedOnce(t, a, "overlay_inactive")
		a.WaitReachable(b.Inner6)
		a.WaitPeerTested(b.Addr)
	})
	t.Run("IPv4", func(t *testing.T) {
		t.Parallel()
		n := newNetwork(t)
		a := n.Start(n.A, lab.Overlay())
		a.Run("ip", "link", "add", "old", "up", "type", "vxlan", "id", "4", "dstport", "4789", "local", "192.0.2.1")
		if detail := waitOverlayWarning(t, a, "ipv4_underlay"); !strings.Contains(detail, "old") {
			t.Errorf("the warning says %q", detail)
		}
		a.DeleteLink("old")
		requireLoggedOnce(t, a, "ipv4_underlay")
	})
}
