package e2e

import (
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

var (
	onKernel  = on(tunnel.DatapathKernel)
	wireLinks = lab.Topology{Links: lab.Wire}
	// withoutBPF starts a daemon that may manage devices, but not load programs.
	withoutBPF = lab.Wrap("setpriv", "--bounding-set", "-bpf,-sys_admin")
)

// waitSteppedAside waits until status says that data goes by socket, for a reason that mentions text.
func waitSteppedAside(d *lab.Daemon, text string) {
	d.WaitFor(lab.Patience, "the socket path, because of "+text, func(s tunnel.TunnelStatus) bool {
		return s.Datapath == tunnel.DatapathSocket && strings.Contains(s.DatapathDetail, text)
	})
}

// requireKernelCarries moves TCP, and requires that the kernel path sent and received it.
func (n *network) requireKernelCarries(from, to *lab.Daemon) {
	n.t.Helper()
	from.WaitDatapath(tunnel.DatapathKernel)
	sent := from.Tunnel().Counters.KernelTxPackets
	received := to.Tunnel().Counters.KernelRxPackets
	n.RequireTransfer(from, to)
	sent = from.Tunnel().Counters.KernelTxPackets - sent
	received = to.Tunnel().Counters.KernelRxPackets - received
	if segments := uint64(2 << 20 / 1500); sent < segments || received < segments {
		n.t.Fatalf("the kernel path sent %d and received %d of over %d segments", sent, received, segments)
	}
}

// demandIPsec adds a policy for A's packets to B. There are no keys, so at level "required" nothing may leave.
func (n *network) demandIPsec(level string) {
	n.t.Helper()
	n.A.Run("ip", "xfrm", "policy", "add", "dir", "out", "src", n.A.Addr.String(), "dst", n.B.Addr.String(),
		"tmpl", "proto", "esp", "mode", "transport", "level", level)
}

func TestKernelPathSendsNothingAroundIPsec(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel)
	net.requireKernelCarries(a, b)
	flows := lab.StartFlows(a, b, b.Inner4, lab.FlowOptions{Interval: time.Millisecond})
	flows.WaitWhole(lab.Patience)

	net.demandIPsec("required")

	waitSteppedAside(a, "IPsec")
	leaks := net.Router.Count(lab.From(a), lab.UDP())
	offered := flows.Report().Sent
	lab.Wait(t, lab.Patience, "more traffic", func() bool { return flows.Report().Sent > offered+200 })
	if leaks.Hits() != 0 {
		t.Fatalf("%d packets left in the clear", leaks.Hits())
	}

	a.Run("ip", "xfrm", "policy", "flush")
	flows.WaitWhole(lab.Patience)
	net.requireKernelCarries(a, b)
}

func TestKernelPathIsNeverUsedUnderAnIPsecPolicy(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.demandIPsec("use")
	a, b := net.StartZeroPair(onKernel)

	net.RequireTransfer(a, b)
	net.RequireTransfer(b, a)

	waitSteppedAside(a, "IPsec")
	if c := a.Tunnel().Counters; c.KernelTxPackets+c.KernelRxPackets != 0 {
		t.Errorf("the kernel path moved packets: %+v", c)
	}
}

func TestKernelPathYieldsToAnOperatorsQdisc(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel)

	a.Run("tc", "qdisc", "replace", "dev", lab.Device, "root", "tbf", "rate", "500mbit", "burst", "256k", "limit", "1m")

	waitSteppedAside(a, "tbf qdisc")
	a.WaitReason("off_kernel_path")
	b.WaitFor(lab.Patience, "word of calculated checksums", func(s tunnel.TunnelStatus) bool { return s.ReceiveChecksum == lab.Calculated })
	zeros := net.Router.Count(lab.From(a), lab.ZeroChecksum(), lab.Data())
	// The peer turns GRO on once a keepalive's answer has told it of the change.
	lab.Wait(t, lab.Patience, "the peer to read several packets at a time", func() bool {
		packets := b.Tunnel().Counters.RxPackets
		reads := b.SNMP6("Udp6InDatagrams")
		net.RequireTransfer(a, b)
		packets = b.Tunnel().Counters.RxPackets - packets
		reads = b.SNMP6("Udp6InDatagrams") - reads
		return reads < packets/4
	})
	if zeros.Hits() > 0 || a.Tunnel().SendChecksum != lab.Calculated {
		t.Errorf("%d data packets had zero checksums: %+v", zeros.Hits(), a.Tunnel())
	}
	qdiscs, err := a.Netlink.QdiscList(a.Link(lab.Device))
	must(t, err)
	if shaped := qdiscs[0].Attrs().Statistics.Basic.Bytes; shaped < 2<<20 {
		t.Errorf("the qdisc saw only %d bytes", shaped)
	}

	a.Run("tc", "qdisc", "delete", "dev", lab.Device, "root")
	net.requireKernelCarries(a, b)
	a.RequireSending(lab.Zero)
}

// addSecondUplink gives A a link eth1 to the router, and returns the gateway on it.
func (n *network) addSecondUplink() netip.Addr {
	lab.Connect(n.A, "eth1", n.Router, "to-a2", lab.Veth)
	n.A.AddAddress("eth1", "2001:db8:a:2::1/64")
	n.Router.AddAddress("to-a2", "2001:db8:a:2::fe/64")
	return netip.MustParseAddr("2001:db8:a:2::fe")
}

func TestKernelPathMovesToAnotherLinkAndToItsSuccessor(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel)

	for range 2 {
		a.AddRoute(b.Addr.String()+"/128", net.addSecondUplink())
		net.Router.AddRoute(a.Addr.String()+"/128", netip.MustParseAddr("2001:db8:a:2::1"))
		lab.Wait(t, lab.Patience, "the move to eth1", func() bool {
			return attachedPrograms(t, net.A, "eth1") == 1 && attachedPrograms(t, net.A, lab.Uplink) == 0
		})
		net.requireKernelCarries(a, b)
		net.requireKernelCarries(b, a)
		if sent := a.Link("eth1").Attrs().Statistics.TxBytes; sent < 2<<20 {
			t.Fatalf("only %d bytes left by the new link", sent)
		}

		a.DeleteLink("eth1")
		net.RequireTransfer(a, b)
	}
}

func TestKernelPathSpreadsOverTheHostsOwnMultipathRoute(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.A.AddRoute(net.B.Addr.String()+"/128", net.Router.Addr, net.addSecondUplink())
	a, b := net.StartZeroPair(onKernel, lab.Only(net.A, lab.Set("local", net.A.Addr.String())))
	capture := net.Router.Capture()
	flows := lab.StartFlows(a, b, b.Inner4, lab.FlowOptions{Count: 64})
	waitSteppedAside(a, "net.ipv6.conf.lo.forwarding=1")
	flows.WaitWhole(lab.Patience)

	a.Sysctl("net.ipv6.conf.lo.forwarding", "1")

	net.requireKernelCarries(a, b)
	flows.WaitWhole(lab.Patience)
	legOf := map[uint32]int{}
	legs := map[int]bool{}
	for _, p := range flows.Among(capture.Packets()) {
		if leg, seen := legOf[p.Label]; seen && leg != p.LinkIndex {
			t.Fatalf("label %#x changed legs", p.Label)
		}
		legOf[p.Label] = p.LinkIndex
		legs[p.LinkIndex] = true
	}
	if len(legs) != 2 {
		t.Errorf("the flows used %d legs, want 2", len(legs))
	}
}

func TestAutoRunsOnSocketsWhereProgramsCannotLoad(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.A, withoutBPF))

	net.RequireTransfer(a, b)

	waitSteppedAside(a, "CAP_BPF")
	if said := strings.Count(a.Output(), "CAP_BPF"); said != 1 {
		t.Errorf("the log gives the reason %d times, want once:\n%s", said, a.Output())
	}
}

func TestKernelDatapathRefusesToStartWhereProgramsCannotLoad(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Prepare(net.A, onKernel, withoutBPF)

	a.Launch()

	if a.WaitExit(lab.Patience) == nil || !strings.Contains(a.Output(), "CAP_BPF") || a.HasLink(lab.Device) {
		t.Errorf("want a failure that names the capability, and no device:\n%s", a.Output())
	}
}

// attachedPrograms counts the TCX programs on a link.
func attachedPrograms(t *testing.T, h *lab.Host, name string) (count int) {
	t.Helper()
	index := h.Link(name).Attrs().Index
	for _, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
		must(t, h.Do(func() error {
			result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: hook})
			if err == nil {
				count += len(result.Programs)
			}
			return err
		}))
	}
	return count
}

func TestKernelPathLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, wireLinks)
	// A persistent device outlives the daemon, so a program could too.
	net.A.Run("ip", "tuntap", "add", lab.Device, "mode", "tun", "multi_queue")
	footprint := func() int {
		links := strings.Count(net.A.Run("ip", "-oneline", "link"), "\n")
		return links + attachedPrograms(t, net.A, lab.Uplink) + attachedPrograms(t, net.A, lab.Device)
	}
	before := footprint()
	a, b := net.StartZeroPair(onKernel)

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		a.WaitSending(zero)
		net.requireKernelCarries(a, b)
		if added := footprint() - before; added != 3 {
			t.Fatalf("the daemon added %d things, want two programs and one link", added)
		}

		a.Signal(signal)
		_ = a.WaitExit(lab.Patience)

		lab.Wait(t, lab.Patience, "a clean host after "+signal.String(), func() bool { return footprint() == before })
		a.Start()
	}
}

func TestKernelPathCoalescesTCPForTheHostsBehindIt(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode tunnel.Mode) {
		net := newNetwork(t, wireLinks)
		var behind *lab.Host
		options := []lab.Option{onKernel, lab.Set("mode", mode)}
		if mode == tunnel.ModeTAP {
			behind = net.AddBridgedHost(net.B, "br0")
			options = append(options, lab.Only(net.B, lab.Set("bridge", "br0"), lab.Set("addresses", nil)))
		}
		a, b := net.StartPair(zeroEnabled, lab.Options(options...))
		a.WaitDatapath(tunnel.DatapathKernel)
		if mode == tunnel.ModeTUN {
			behind = net.AddHostBehind(b)
		}
		// The last link fills in checksums and the last host verifies them, so a bad merge would show.
		b.SetFeatures("lan0", false, "tx-checksum-*")
		behind.SetFeatures(lab.Uplink, false, "rx-checksum")
		delivered := b.CaptureOn(lab.Device)

		for _, addr := range []netip.Addr{behind.Inner6, behind.Inner4} {
			must(t, lab.Transfer(a, behind, addr, 1<<20))
		}

		delivered.WaitFor("merged segments", func(p lab.Packet) bool { return len(p.Raw) > 1500 })
		if c := b.Tunnel().Counters; c.KernelRxPackets < 2<<20/1500 {
			t.Errorf("the kernel path received too little: %+v", c)
		}
	})
}

func TestWithoutSysAdminOnlyZeroChecksumsTakeTheKernelPath(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, wireLinks)
	a, b := net.StartZeroPair(onKernel, lab.Wrap("setpriv", "--bounding-set", "-sys_admin,-perfmon"))
	net.requireKernelCarries(a, b)
	requireText(t, b.Tunnel().DatapathDetail, "receiving is slower", "CAP_SYS_ADMIN")

	net.Router.DropZeroFrom(a)

	waitSteppedAside(a, "cannot calculate checksums: it needs CAP_SYS_ADMIN")
	net.RequireTransfer(a, b)
	if links := a.Run("ip", "link"); strings.Contains(links, "udptund") {
		t.Errorf("a link was added:\n%s", links)
	}
}

func TestKernelPathDoesNotMergeCorruptSegments(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	net.B.SetFeatures(lab.Uplink, true, "rx-gro")
	a, b := net.StartZeroPair(onKernel)
	a.WaitDatapath(tunnel.DatapathKernel)
	delivered := b.CaptureOn(lab.Device)
	damage := net.Router.Corrupt(500, 0x10, lab.From(a), lab.Data(), lab.LongerThan(1000), lab.Percent(2))

	net.RequireTransfer(a, b)

	damage.WaitHit()
	delivered.WaitFor("merged segments", func(p lab.Packet) bool { return len(p.Raw) > 1500 })
}
