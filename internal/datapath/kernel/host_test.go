package kernel

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/packet"
)

// waitObstacle waits until the obstacle mentions text or, if that is empty, is gone.
func (t *rigTunnel) waitObstacle(text string) {
	t.r.Helper()
	t.r.wait(fmt.Sprintf("the obstacle %q", text), func() bool {
		err := t.Obstacle()
		return text == "" && err == nil || text != "" && err != nil && strings.Contains(err.Error(), text)
	})
	t.r.settle()
}

// settle waits until the host's present state is in force.
func (r *rig) settle() {
	current := func() *host {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.host
	}
	for range 2 { // the first review may have begun too early
		old := current()
		r.reviewDue.raise()
		r.wait("a review", func() bool { return current() != old })
	}
	r.wait("the programs to resume", func() bool {
		var reviewed uint32
		r.must(r.objects.PoliciesReviewed.Get(&reviewed))
		return reviewed == r.announced.Load()
	})
}

// require checks which directions the kernel path serves on a wire.
func (t *rigTunnel) require(wire *endpoint, sends, receives bool) {
	t.r.Helper()
	sent := t.send(wire, udpPacket(1)) != nil
	received := t.receive(wire, t.arriving(udpPacket(1), 0, 0)) != nil
	if sent != sends || received != receives {
		t.r.Fatalf("sends %v and receives %v, want %v and %v; obstacle: %v", sent, received, sends, receives, t.Obstacle())
	}
}

func TestStepsAsideAndReturns(t *testing.T) {
	const (
		protect = " tmpl proto esp mode transport"
		flush   = "ip xfrm policy flush"
		host    = " 2001:db8:b::1/128 "
	)
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	r.addTunnel("other", datapath.Identity{TAP: true}, datapath.Entry{})
	r.sysctl("ipv6/conf/other/disable_ipv6", "0")
	r.addDevice("vpn", netlink.TUNTAP_MODE_TUN, 0, 0)
	r.addWire("second")
	for _, c := range []struct {
		do, undo, obstacle string
		receives           bool
	}{
		{"ip xfrm policy add dir out src 2001:db8:a::/48 dst 2001:db8:b::/48" + protect, flush, "IPsec", false},
		{"ip xfrm policy add dir in src 2001:db8:b::1 dst 2001:db8:a::1 proto udp dport 6081" + protect, flush, "IPsec", false},
		{"ip xfrm policy add dir out src ::/0 dst ::/0 action block", flush, "IPsec", false},
		{"ip xfrm policy add dir out src ::/0 dst 2001:db8:c::/48" + protect, flush, "", true},
		{"ip xfrm policy add dir out src ::/0 dst ::/0 proto udp dport 1701" + protect, flush, "", true},
		{"ip xfrm policy add dir out src ::/0 dst ::/0 proto tcp" + protect, flush, "", true},
		{"ip xfrm policy add dir out src ::/0 dst ::/0 if_id 7" + protect, flush, "", true},
		{"ip xfrm policy add dir out src 0.0.0.0/0 dst 0.0.0.0/0" + protect, flush, "", true},
		{"ip xfrm policy add dir fwd src ::/0 dst ::/0" + protect, flush, "", true},
		{"ip xfrm policy add dir out src ::/0 dst ::/0", flush, "", true},
		{"tc qdisc add dev tun root tbf rate 1gbit burst 1m limit 1m", "tc qdisc del dev tun root", "tbf qdisc", true},
		{"tc qdisc add dev tun clsact", "tc qdisc del dev tun clsact", "clsact qdisc", true},
		{"tc qdisc add dev tun ingress", "tc qdisc del dev tun ingress", "", true},
		{"tc qdisc add dev wire root pfifo", "tc qdisc del dev wire root", "", true},
		{"ip route add unreachable" + host, "ip route del" + host, "no route", false},
		{"ip route add" + host + "dev vpn", "ip route del" + host, "vpn, which is not an Ethernet", false},
		{"ip route add" + host + "dev other", "ip route del" + host, "through the tunnel other", false},
		{"ip route add" + host + "encap ip6 id 1 dst ::1 dev wire", "ip route del" + host, "encapsulation", false},
		{
			"ip route add" + host + "nexthop via fe80::2 dev wire nexthop via fe80::2 dev second",
			"ip route del" + host, "lo.forwarding=1", true,
		},
		{"ip -6 rule add uidrange 7-7 table 7", "ip -6 rule del table 7", "", true},
		{"ip -6 rule add sport 7000 uidrange 7-7 table 7", "ip -6 rule del table 7", "uidrange", true},
		{"ip -6 rule add sport 7000 table 7 suppress_prefixlength 0", "ip -6 rule del table 7", "suppress_prefixlength", true},
		{"ip -6 rule add sport 7000 table 7", "ip -6 rule del table 7", "routing rule", true},
	} {
		t.Log(c.do)
		r.run(c.do)
		tunnel.waitObstacle(c.obstacle)
		tunnel.require(r.wire, c.obstacle == "", c.receives)
		r.run(c.undo)
		tunnel.waitObstacle("")
		tunnel.require(r.wire, true, true)
	}
	if r.changes.Load() == 0 {
		t.Error("no change was announced")
	}
}

func TestNewPolicyStopsTheProgramsBeforeAnyReview(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	frame := tunnel.arriving(udpPacket(1), 0, 0)
	clear(frame[:6]) // a test run is on loopback
	takes := func() bool {
		const next = 0xffffffff
		verdict, err := r.objects.Decapsulate.Run(&ebpf.RunOptions{Data: frame})
		r.must(err)
		return verdict != next
	}
	if !takes() {
		t.Fatal("the packet was left to begin with")
	}

	r.mu.Lock() // holds up the review
	defer r.mu.Unlock()
	r.run("ip xfrm policy add dir out src ::/0 dst ::/0 action block")
	defer r.run("ip xfrm policy flush")

	r.wait("the suspension", func() bool { return !takes() })
	if tunnel.send(r.wire, udpPacket(1)) != nil {
		t.Error("a packet was sent around the policy")
	}
}

func TestFollowsTheRouteOfTheMark(t *testing.T) {
	r := newRig(t)
	second := r.addWire("second")
	marked := everything
	marked.Mark = 7
	unmarked, tunnel := r.addTunnel("unmarked", datapath.Identity{}, everything), r.addTunnel("tun", datapath.Identity{}, marked)

	r.run("ip route add default via fe80::2 dev second table 7 hoplimit 9 mtu 1280")
	r.run("ip -6 rule add fwmark 7 table 7")
	defer r.run("ip -6 rule del table 7")
	r.settle()

	unmarked.require(r.wire, true, true)
	tunnel.require(second, true, true)
	frame := tunnel.send(second, tcpPacket(0, make([]byte, 1400)))
	if frame == nil || frame[21] != 9 {
		t.Errorf("want a full-size packet despite the route's MTU, with its hop limit: %x", frame)
	}
}

func TestNeverExceedsTheLinkMTU(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	r.run("ip link set wire mtu 1400")
	r.settle()
	for size, want := range map[int]bool{1400: true, 1401: false} {
		if sent := tunnel.send(r.wire, tcpPacket(0, make([]byte, size-56-40))) != nil; sent != want {
			t.Errorf("%d bytes: sent %v", size, sent)
		}
	}
}

// markedSocket returns a function that sends the peer a datagram with a flow label, as the socket path would.
func (r *rig) markedSocket(mark int) func(label uint32) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	r.must(err)
	r.Cleanup(func() { _ = unix.Close(fd) })
	r.must(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, mark))
	r.must(unix.Bind(fd, &unix.SockaddrInet6{Addr: local.As16(), Port: 6081}))
	return func(label uint32) {
		const flowInfo = 11
		control := native.AppendUint64(nil, uint64(unix.CmsgLen(4)))
		control = native.AppendUint32(native.AppendUint32(control, unix.IPPROTO_IPV6), flowInfo)
		r.must(unix.Sendmsg(fd, []byte("data"), be.AppendUint32(control, label), &unix.SockaddrInet6{Addr: remote.As16(), Port: 6081}, 0))
	}
}

func TestMultipathTakesTheLegThatASocketWould(t *testing.T) {
	r := newRig(t)
	second := r.addWire("second")
	r.sysctl("ipv6/conf/lo/forwarding", "1")
	defer r.sysctl("ipv6/conf/lo/forwarding", "0")
	r.run("ip route add default table 7 nexthop via fe80::2 dev wire nexthop via fe80::2 dev second")
	r.run("ip -6 rule add fwmark 7 table 7")
	defer r.run("ip -6 rule del table 7")
	r.settle()
	marked := everything
	marked.Mark = 7
	tunnel := r.addTunnel("tun", datapath.Identity{}, marked)
	socket := r.markedSocket(7)

	used := map[bool]int{}
	for flow := range uint16(64) {
		inner := udpPacket(flow)
		r.must(unix.Sendto(tunnel.stack, inner, 0, tunnel.address(inner)))
		frame, byKernel := r.next(r.wire.queueFD(), second.queueFD())
		socket(be.Uint32(frame[14:]) & packet.LabelMask)
		if _, bySocket := r.next(r.wire.queueFD(), second.queueFD()); bySocket != byKernel || !bytes.HasSuffix(frame, inner) {
			t.Fatalf("flow %d took another leg than the socket, or left as %x", flow, frame)
		}
		used[byKernel]++
	}
	if len(used) != 2 {
		t.Errorf("one leg took every flow")
	}
	if tunnel.receive(second, tunnel.arriving(udpPacket(1), 0, 0)) == nil {
		t.Error("the second leg's packets were left to the socket")
	}
}

func TestLinkLocalPeerBelongsToItsLink(t *testing.T) {
	r := newRig(t)
	second := r.addWire("second")
	r.addTunnel("listener", datapath.Identity{}, everything)
	r.run("ip address add fe80::1/64 dev wire nodad")
	r.run("ip address add fe80::1/64 dev second nodad")
	tunnel := r.addTunnel("tun", datapath.Identity{
		Local: netip.MustParseAddr("fe80::1%second"), Remote: netip.MustParseAddr("fe80::2%second"), Scope: second.index,
	}, everything)

	tunnel.require(second, true, true)
	if tunnel.receive(r.wire, tunnel.arriving(udpPacket(1), 0, 0)) != nil {
		t.Error("the same address on another link was admitted")
	}
}

func (r *rig) attached(e *endpoint, hook ebpf.AttachType) bool {
	result, err := link.QueryPrograms(link.QueryOptions{Target: e.index, Attach: hook})
	r.must(err)
	return len(result.Programs) > 0
}

func TestManyTunnelsAttachInTheBackgroundAndLeaveNothing(t *testing.T) {
	r := newRig(t)
	var tunnels []*rigTunnel
	for i := range 20 {
		tunnels = append(tunnels, r.addTunnel(fmt.Sprint("tun", i), datapath.Identity{}, everything))
	}
	for _, tunnel := range tunnels {
		tunnel.waitObstacle("")
		tunnel.require(r.wire, true, true)
	}

	for _, tunnel := range tunnels {
		tunnel.Close()
		if r.attached(tunnel.endpoint, ebpf.AttachTCXEgress) {
			t.Fatal("a closed tunnel is still attached")
		}
		tunnel.require(r.wire, false, false)
	}
	r.wait("the idle underlay to be detached", func() bool { return !r.attached(r.wire, ebpf.AttachTCXIngress) })
	tunnels[0].set(everything)
	tunnels[0].require(r.wire, false, false)
}
