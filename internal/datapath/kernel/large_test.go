package kernel

import (
	"bytes"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/packet"
)

// sendLarge transmits a TCP packet for the kernel to finish, and to cut into segments unless their size is 0.
func (t *rigTunnel) sendLarge(payload []byte, segment int) {
	inner := tcpPacket(0, payload)
	be.PutUint16(inner[36:], packet.Fold(packet.PseudoSum(inner, packet.TCP, len(inner)-packet.IPv4Len)))
	header := []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV4}
	if segment == 0 {
		header[1] = unix.VIRTIO_NET_HDR_GSO_NONE
	}
	for _, field := range []int{ethernetLen + 40, segment, ethernetLen + packet.IPv4Len, 16} {
		header = native.AppendUint16(header, uint16(field))
	}
	frame := slices.Concat(ethernet, inner)
	t.r.must(unix.SetsockoptInt(t.stack, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1))
	t.r.must(unix.Sendto(t.stack, append(header, frame...), 0, t.address(frame)))
}

const ethernetLen = packet.EthernetLen

var ethernet = []byte{2, 0, 0, 0, 1, 1, 2, 0, 0, 0, 1, 2, 8, 0}

func TestLargePacketLeavesAsItsSegments(t *testing.T) {
	r := newRig(t)
	tunnel := r.addSocketPath().addTwins("tap", datapath.Identity{TAP: true})
	const segment = 1500 - 56 - ethernetLen - 40
	// The outer length fields cannot hold this much.
	payload := newGenerator(1).bytes(65535 - 40)

	tunnel.sendLarge(payload, segment)

	var frames [][]byte
	for range slices.Chunk(payload, segment) {
		frame, _ := r.next(r.wire.queueFD(), tunnel.queueFD())
		frames = append(frames, frame)
	}
	var want datapath.Counters
	for part := range slices.Chunk(payload, segment) {
		inner := slices.Concat(ethernet, tcpPacket(uint32(want.TxPackets*segment), part))
		ip := inner[ethernetLen:][:packet.IPv4Len]
		be.PutUint16(ip[4:], uint16(want.TxPackets))
		clear(ip[10:12])
		be.PutUint16(ip[10:], ^packet.Fold(packet.Sum(ip, 0)))
		if got, bySocket := frames[want.TxPackets], tunnel.sendBySocket(inner); !bytes.Equal(got, bySocket) {
			t.Fatalf("segment %d is\n%x, want\n%x", want.TxPackets, got, bySocket)
		}
		want.TxPackets++
		want.TxBytes += uint64(len(inner))
	}
	if got := tunnel.Counters(); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
}

func TestLargePacketWithOversizedSegmentsGoesToTheDaemon(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tap", datapath.Identity{TAP: true}, everything)

	tunnel.sendLarge(make([]byte, 5000), 1500-56-ethernetLen-40+1)

	if _, taken := r.next(r.wire.queueFD(), tunnel.queueFD()); taken {
		t.Error("a segment one byte over the path MTU was sent")
	}
}

func TestUnfinishedPacketGetsItsOuterChecksumWithoutTheEngine(t *testing.T) {
	r := newRig(t)
	tunnel := r.addSocketPath().addTwins("tap", datapath.Identity{TAP: true})
	engine := func() uint64 { return r.link(r.engine.near).Attrs().Statistics.RxPackets }
	before := engine()
	for size := range 300 {
		s, payload := everything, newGenerator(uint64(size)).bytes(size)
		s.SendZero, s.Keyed, s.SendTag = false, size%3 == 0, uint64(size)
		tunnel.set(s)

		tunnel.sendLarge(payload, 0)

		got, _ := r.next(r.wire.queueFD(), tunnel.queueFD())
		if want := tunnel.sendBySocket(slices.Concat(ethernet, tcpPacket(0, payload))); !bytes.Equal(got, want) {
			t.Fatalf("sent\n%x, want\n%x", got, want)
		}
	}
	if engine() != before || tunnel.Counters().TxPackets != 300 {
		t.Errorf("the engine took %d of %d packets", engine()-before, tunnel.Counters().TxPackets)
	}
}

func (r *rig) link(index int) netlink.Link {
	l, err := netlink.LinkByIndex(index)
	r.must(err)
	return l
}

func TestSinglePacketNeverOvertakesATrainInTheEngine(t *testing.T) {
	r, checksummed := newRig(t), everything
	checksummed.SendZero = false
	tunnel := r.addTunnel("tap", datapath.Identity{TAP: true}, checksummed)
	r.must(r.engine.namespace.Do(func() error {
		slow := &netlink.Tbf{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: farIndex, Parent: netlink.HANDLE_ROOT}, Rate: 200_000, Limit: 1 << 20}
		slow.Buffer = netlink.Xmittime(slow.Rate, 2000)
		return netlink.QdiscAdd(slow)
	}))
	// The order holds among the packets of one CPU. The thread ends with the test.
	runtime.LockOSThread()
	var first unix.CPUSet
	first.Set(0)
	r.must(unix.SchedSetaffinity(0, &first))

	tunnel.sendLarge(make([]byte, 10_000), 1000)
	tunnel.sendLarge([]byte("last"), 0)

	for i := range 11 {
		if frame, _ := r.next(r.wire.queueFD(), tunnel.queueFD()); bytes.HasSuffix(frame, []byte("last")) != (i == 10) || udpSum(frame) != 0xffff {
			t.Fatalf("packet %d is %x", i, frame)
		}
	}
}

func TestEngineIsReplacedWhenTakenAway(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	engine := func() string {
		_, rest, _ := strings.Cut(r.run("ip -brief link show up type veth"), "udptund-gro")
		suffix, _, _ := strings.Cut(rest, "@")
		return suffix
	}
	for _, abuse := range []string{"ip link delete udptund-gro", "ip link set down udptund-gro"} {
		old := engine()
		r.run(abuse + old)
		r.wait("a new engine", func() bool { return engine() != "" })
		r.settle()

		if tunnel.receive(r.wire, tunnel.arriving(tcpPacket(0, []byte("data")), 0, 0)) == nil {
			t.Errorf("after %q, TCP was left to the socket", abuse)
		}
	}
	r.Close()
	if left := r.run("ip -brief link show type veth"); left != "" {
		t.Errorf("Close left %s", left)
	}
}
