package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// eachCrossing runs a test for each way that a packet can be put into the tunnel and taken out:
// in both modes, on links with and without offloads, with both checksums, on sockets, in the
// kernel, and with one end on each.
func eachCrossing(t *testing.T, test func(t *testing.T, a, b *lab.Daemon)) {
	t.Helper()
	const kernel, socket = tunnel.DatapathKernel, tunnel.DatapathSocket
	for _, c := range []struct {
		checksum string
		a, b     tunnel.Datapath
	}{
		{calculated, socket, socket}, {calculated, kernel, kernel}, {calculated, kernel, socket}, {calculated, socket, kernel},
		{zero, socket, socket}, {zero, kernel, kernel}, {zero, kernel, socket},
	} {
		for _, links := range []lab.LinkKind{lab.Veth, lab.NoOffloads} {
			t.Run(fmt.Sprintf("%s/%s-%s/%v", c.checksum, c.a, c.b, links), func(t *testing.T) {
				t.Parallel()
				eachMode(t, func(t *testing.T, mode tunnel.Mode) {
					net := newNetwork(t, lab.Topology{Links: links})
					start := net.StartPair
					if c.checksum == zero {
						start = net.StartZeroPair
					}
					a, b := start(lab.Set("mode", mode), lab.Only(net.A, on(c.a)), lab.Only(net.B, on(c.b)))
					a.WaitDatapath(c.a)
					b.WaitDatapath(c.b)
					a.WaitReachable(b.Inner6)
					a.WaitReachable(b.Inner4)
					test(t, a, b)
				})
			})
		}
	}
}

// datagramPipe is a pair of UDP sockets at the two ends of a tunnel.
type datagramPipe struct {
	t       *testing.T
	in, out *net.UDPConn
	to      netip.AddrPort
}

func newDatagramPipe(t *testing.T, from *lab.Daemon, source netip.Addr, to *lab.Daemon, target netip.Addr) *datagramPipe {
	p := &datagramPipe{t: t, in: from.ListenUDP(source, 0), out: to.ListenUDP(target, 0)}
	p.to = netip.MustParseAddrPort(p.out.LocalAddr().String())
	return p
}

func (p *datagramPipe) send(payload []byte) {
	p.t.Helper()
	_, err := p.in.WriteToUDPAddrPort(payload, p.to)
	must(p.t, err)
}

// segmentAt makes later sends use UDP GSO, or stops that if size is 0.
func (p *datagramPipe) segmentAt(size int) {
	raw, err := p.in.SyscallConn()
	must(p.t, err)
	must(p.t, raw.Control(func(fd uintptr) {
		must(p.t, unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, size))
	}))
}

// requireNext waits for exactly these datagrams, in this order.
func (p *datagramPipe) requireNext(datagrams ...[]byte) {
	p.t.Helper()
	must(p.t, p.out.SetReadDeadline(time.Now().Add(lab.Patience)))
	buffer := make([]byte, 2048)
	for _, want := range datagrams {
		if n, err := p.out.Read(buffer); err != nil || !bytes.Equal(buffer[:n], want) {
			p.t.Fatalf("want a datagram of %d bytes at %s; got %d bytes, and error %v", len(want), p.to, n, err)
		}
	}
}

func countingBytes(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(size + i + i/251)
	}
	return b
}

// onOneCPU keeps what f sends in order. A veth queues each packet on its sender's CPU, so a sender that moves can overtake itself.
func onOneCPU(t *testing.T, f func()) {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed, one unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	must(t, unix.SchedSetaffinity(0, &one))
	defer func() { must(t, unix.SchedSetaffinity(0, &allowed)) }()
	f()
}

// requireEverySize sends each size up to largest. Small bursts never overflow the receiver.
func (p *datagramPipe) requireEverySize(largest int) {
	p.t.Helper()
	var datagrams [][]byte
	// Falling sizes are what coalescing tries to join.
	for size := largest; size >= 0; size-- {
		datagrams = append(datagrams, countingBytes(size))
	}
	for burst := range slices.Chunk(datagrams, 40) {
		onOneCPU(p.t, func() {
			for _, payload := range burst {
				p.send(payload)
			}
		})
		p.requireNext(burst...)
	}
}

func (p *datagramPipe) requireSegmentedSends(largest int) {
	p.t.Helper()
	for _, c := range []struct{ total, size int }{{2, 1}, {250, 100}, {40 * 999, 999}, {30*largest + 1, largest}} {
		payload := countingBytes(c.total)
		p.segmentAt(c.size)
		p.send(payload)
		p.requireNext(slices.Collect(slices.Chunk(payload, c.size))...)
	}
	p.segmentAt(0)
}

// nestVXLAN runs kernel VXLAN inside the tunnel, and returns the address of d's end.
func nestVXLAN(d, peer *lab.Daemon) netip.Addr {
	d.AddLink(&netlink.Vxlan{
		LinkAttrs: netlink.LinkAttrs{Name: "nested"}, VxlanId: 9, Port: 4789, UDPCSum: true,
		VtepDevIndex: d.Link(lab.Device).Attrs().Index, SrcAddr: d.Inner4.AsSlice(), Group: peer.Inner4.AsSlice(),
	})
	addr := netip.AddrFrom4([4]byte{10, 99, 0, d.Inner4.As4()[3]})
	d.AddAddress("nested", addr.String()+"/24")
	return addr
}

func TestEverySizeAndEveryOffloadArrivesIntact(t *testing.T) {
	t.Parallel()
	eachCrossing(t, func(t *testing.T, a, b *lab.Daemon) {
		mtu := a.Tunnel().MTU
		nested := map[*lab.Daemon]netip.Addr{a: nestVXLAN(a, b), b: nestVXLAN(b, a)}
		for from, to := range map[*lab.Daemon]*lab.Daemon{a: b, b: a} {
			for largest, pipe := range map[int]*datagramPipe{
				mtu - 20 - 8: newDatagramPipe(t, from, from.Inner4, to, to.Inner4),
				mtu - 40 - 8: newDatagramPipe(t, from, from.Inner6, to, to.Inner6),
			} {
				pipe.requireEverySize(largest)
				pipe.requireSegmentedSends(largest)
			}
			must(t, lab.Transfer(from, to, nested[to], 1<<20))
		}
	})
}

// tcpChecksumErrors is how many TCP segments the host's kernel has found damaged.
func tcpChecksumErrors(t *testing.T, h *lab.Host) (count uint64) {
	t.Helper()
	_, table, _ := strings.Cut(h.ProcNet("snmp"), "InCsumErrors\nTcp:")
	row, _, _ := strings.Cut(table, "\n")
	_, err := fmt.Sscan(row[strings.LastIndexByte(row, ' ')+1:], &count)
	must(t, err)
	return count
}

func TestCorruptInnerTCPNeverReachesTheApplication(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		eachMode(t, func(t *testing.T, mode tunnel.Mode) {
			net := newNetwork(t, noOffloads)
			net.B.SetFeatures(lab.Uplink, true, "rx-gro")
			a, b := net.StartZeroPair(on(datapath), lab.Set("mode", mode))
			a.WaitDatapath(datapath)
			damage := net.Router.Corrupt(500, 0x10, lab.From(a), lab.ZeroChecksum(), lab.Data(), lab.LongerThan(1000), lab.Percent(2))

			net.RequireTransfer(a, b)

			if caught := tcpChecksumErrors(t, b.Host); damage.Hits() == 0 || caught == 0 {
				t.Errorf("the router damaged %d segments, and TCP caught %d", damage.Hits(), caught)
			}
			a.RequireSending(zero)
		})
	})
}

func TestInnerChecksumOfZeroIsSentAsAllOnes(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		a, b := net.StartZeroPair(on(datapath))
		a.WaitDatapath(datapath)
		pipe := newDatagramPipe(t, a, a.Inner6, b, b.Inner6)
		capture := net.Router.Capture()
		checksumsOf := func(payload []byte, copies int) (checksums []uint16) {
			capture.Reset()
			pipe.send(bytes.Repeat(payload, copies))
			pipe.requireNext(slices.Repeat([][]byte{payload}, copies)...)
			for _, p := range capture.Packets().From(a).Data() {
				if inner, ok := p.Inner(); ok && inner.DstPort == pipe.to.Port() {
					checksums = append(checksums, inner.Checksum)
				}
			}
			return checksums
		}

		// A payload that holds the checksum of zeros cancels the sum.
		payload := binary.BigEndian.AppendUint16(nil, checksumsOf([]byte{0, 0}, 1)[0])
		pipe.segmentAt(len(payload))

		for _, copies := range []int{1, 3} {
			if got := checksumsOf(payload, copies); !slices.Equal(got, slices.Repeat([]uint16{0xffff}, copies)) {
				t.Errorf("%d datagrams crossed with checksums %#x", copies, got)
			}
		}
	})
}

func TestOuterChecksumOfZeroIsSentAsAllOnes(t *testing.T) {
	t.Parallel()
	const experimental = 253 // has no checksum of its own to keep the outer sum constant
	net := newNetwork(t, noOffloads)
	a, b := net.StartPair()
	a.WaitReachable(b.Inner6)
	onPath := net.Router.Capture()
	delivered := b.CaptureOn(lab.Device)
	outerChecksumOf := func(word uint16) uint16 {
		payload := binary.BigEndian.AppendUint16(nil, word)
		isOurs := func(p lab.Packet) bool { return p.Protocol == experimental && bytes.Equal(p.Payload, payload) }
		a.Inject(lab.Packet{Src: a.Inner6, Dst: b.Inner6, Protocol: experimental, Payload: payload})
		delivered.WaitFor("the inner packet", isOurs)
		return onPath.WaitFor("the outer packet", func(p lab.Packet) bool {
			inner, ok := p.Inner()
			return ok && isOurs(inner)
		}).Checksum
	}

	if got := outerChecksumOf(outerChecksumOf(0)); got != 0xffff {
		t.Errorf("the outer checksum is %#x", got)
	}
}

func TestTransferGoesOnWhenChecksumOffloadIsTurnedOff(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]lab.Option{
		"calculated":  lab.Options(),
		"zero/socket": lab.Options(zeroEnabled, on(tunnel.DatapathSocket)),
		"zero/kernel": lab.Options(zeroEnabled, on(tunnel.DatapathKernel)),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			a, b := net.StartPair(options)
			if name != "calculated" {
				a.WaitSending(zero)
				b.WaitSending(zero)
			}
			stream := lab.StartStream(a, b, b.Inner6, 16<<20)
			stream.WaitMoving(lab.Patience)
			before := a.Output()

			a.Run("ethtool", "-K", lab.Uplink, "tx", "off")

			goal := stream.Received() + 8<<20
			lab.Wait(t, lab.Patience, "the transfer to go on", func() bool { return stream.Received() > goal })
			must(t, stream.Stop())
			if logged := a.Output()[len(before):]; strings.Count(logged, "\n") > 1 || a.Drops("send_failed") > 0 {
				t.Errorf("%d sends failed, and the log says:\n%s", a.Drops("send_failed"), logged)
			}
		})
	}
}

func TestOffloadsCanBeTurnedOffAndOnAgain(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode tunnel.Mode) {
		net := newNetwork(t)
		a, b := net.StartPair(lab.Set("mode", mode), lab.SetDaemon("offloads", false))
		oversized := func(c *lab.Capture) bool {
			return slices.ContainsFunc(c.Packets(), func(p lab.Packet) bool { return len(p.Raw) > 1500 })
		}
		for _, offloads := range []bool{false, true, false} {
			a.Reload(lab.SetDaemon("offloads", offloads))
			b.Reload(lab.SetDaemon("offloads", offloads))
			captures := map[string]*lab.Capture{
				"A's device": a.CaptureOn(lab.Device), "the router": net.Router.Capture(), "B's device": b.CaptureOn(lab.Device),
			}

			net.RequireTransfer(a, b)

			for place, capture := range captures {
				if oversized(capture) != offloads {
					t.Errorf("offloads = %v, but packets over the MTU at %s: %v", offloads, place, !offloads)
				}
				capture.Stop()
			}
		}
	})
}

// The kernel path knows nothing of the peer's settings, and on virtual links its large packets arrive whole.
func TestEndWithoutOffloadsTakesLargePacketsFromAKernel(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.B, on(tunnel.DatapathSocket), lab.SetDaemon("offloads", false)))
	a.WaitDatapath(tunnel.DatapathKernel)

	net.RequireTransfer(a, b)
	newDatagramPipe(t, a, a.Inner6, b, b.Inner6).requireSegmentedSends(1200)
}
