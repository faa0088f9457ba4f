package e2e

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func hasRightChecksum(p lab.Packet) bool {
	udp := p.Raw[40:]
	pseudo := binary.BigEndian.AppendUint32(slices.Clone(p.Raw[8:40]), uint32(len(udp))<<16|17)
	return !p.Zero && lab.Checksum(append(pseudo, udp...)) == 0
}

// eachHeader runs a parallel subtest for each header that the kernel path writes, with checksums calculated.
func eachHeader(t *testing.T, test func(t *testing.T, net *network, a, b *lab.Daemon)) {
	t.Helper()
	each(t, []string{"tun", "tap", "tun with a key", "tap with a key", "vxlan"}, func(t *testing.T, name string) {
		options := []lab.Option{onKernel}
		switch {
		case name == "vxlan":
			options = append(options, lab.Set("encap", "vxlan"), lab.Set("port", lab.Port))
		case len(name) > 3:
			options = append(options, lab.Set("mode", name[:3]), sharedKeys(t, "a key of sixteen or more letters"))
		default:
			options = append(options, lab.Set("mode", name))
		}
		net := newNetwork(t, noOffloads)
		a, b := net.StartPair(options...)
		waitInKernel(calculated, a, b)
		a.WaitReachable(b.Inner6)
		test(t, net, a, b)
	})
}

func TestKernelPathCalculatesEveryChecksumRight(t *testing.T) {
	t.Parallel()
	eachHeader(t, func(t *testing.T, net *network, a, b *lab.Daemon) {
		capture := net.Router.Capture()
		mtu := a.Tunnel().MTU

		pipe := newDatagramPipe(t, a, a.Inner6, b, b.Inner6)
		pipe.requireEverySize(mtu - 48)
		pipe.requireSegmentedSends(mtu - 48)
		for size := 48; size <= mtu; size += 97 { // These come with their own checksum finished.
			must(t, a.PingSize(b.Inner6, size))
		}
		net.RequireTransfer(a, b)

		sent := capture.Packets().Data()
		if wrong := sent.Where(func(p lab.Packet) bool { return !hasRightChecksum(p) }); len(wrong) > 0 || len(sent) < 2*mtu {
			t.Fatalf("%d of %d checksums are wrong", len(wrong), len(sent))
		}
		requireStayedInKernel(t, a)
		requireStayedInKernel(t, b)
	})
}

func TestKernelPathDropsAndCountsWhatWasDamaged(t *testing.T) {
	t.Parallel()
	eachHeader(t, func(t *testing.T, net *network, a, b *lab.Daemon) {
		delivered := b.CaptureOn(lab.Device)
		damage := net.Router.Corrupt(500, 0x10, lab.From(a), lab.Data(), lab.LongerThan(1000))

		if a.PingSize(b.Inner6, 1200) == nil {
			t.Error("a damaged ping was answered")
		}

		b.WaitDrops("bad_checksum", 1)
		if large := delivered.Packets().Where(func(p lab.Packet) bool { return len(p.Raw) > 1000 }); len(large) > 0 || damage.Hits() != 1 {
			t.Errorf("%d of %d damaged packets were delivered", len(large), damage.Hits())
		}
	})
}

func TestFallingBackAndReturningUnderTCPStaysInTheKernel(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, wireLinks)
	a, b := net.StartZeroPair()
	stream := lab.StartStream(a, b, b.Inner6, 2<<20)
	stream.WaitMoving(lab.Patience)

	fault := net.Router.DropZeroFrom(a)
	a.WaitReason("path_drops_zero")
	stream.WaitMoving(lab.Patience)
	if s := a.Tunnel(); s.Datapath != tunnel.DatapathKernel {
		t.Errorf("%+v", s)
	}
	fault.Remove()
	a.WaitSending(zero)
	stream.WaitMoving(lab.Patience)

	must(t, stream.Stop())
	requireStayedInKernel(t, a)
	requireStayedInKernel(t, b)
}

func TestSmallPacketsDoNotOvertakeTrains(t *testing.T) {
	t.Parallel()
	each(t, []string{"veth", "wire"}, func(t *testing.T, links string) {
		net := newNetwork(t, map[string]lab.Topology{"wire": wireLinks}[links])
		a, b := net.StartPair(onKernel)
		waitInKernel(calculated, a, b)
		pipe := newDatagramPipe(t, a, a.Inner6, b, b.Inner6)
		train := countingBytes(8000)
		pipe.segmentAt(1000)

		for round := range 500 {
			small := countingBytes(1 + round%100)
			pipe.send(train)
			pipe.send(small)
			pipe.requireNext(append(slices.Collect(slices.Chunk(train, 1000)), small)...)
		}

		requireStayedInKernel(t, a)
	})
}
