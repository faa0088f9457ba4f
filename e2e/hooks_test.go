package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// These tests put the kernel path on a host that has rules and programs of its own.

func TestKernelPathHonoursIPsecDefaultOfBlocking(t *testing.T) {
	t.Parallel()
	each(t, []string{"in", "out"}, func(t *testing.T, direction string) {
		net := newNetwork(t)
		// Keepalives are slow, or their failure would soon stop the data too.
		a, b := net.StartZeroPair(onKernel, lab.Set("keepalive_interval", "30s"))
		net.requireKernelCarries(a, b)
		from := a
		to := b
		if direction == "in" {
			from = b
			to = a
		}
		flows := lab.StartFlows(from, to, to.Inner6, evenFlow)
		flows.WaitWhole(lab.Patience)

		a.Run("ip", "xfrm", "policy", "setdefault", direction, "block")

		waitSteppedAside(a, "IPsec")
		requireAllLost(t, flows)

		a.Run("ip", "xfrm", "policy", "setdefault", direction, "accept")
		a.WaitDatapath(tunnel.DatapathKernel)
	})
}

// requireAllLost wants none of the next packets of some flows to arrive.
func requireAllLost(t *testing.T, flows *lab.Flows) {
	t.Helper()
	start := time.Now()
	waitSent(t, flows, 300)
	end := time.Now()
	waitSent(t, flows, 300)
	if report := flows.SentBetween(start, end); report.Loss() < 1 {
		t.Errorf("packets got through: %+v", report)
	}
}

// loadProgram returns a program that runs some instructions, and then gives a verdict.
func loadProgram(t *testing.T, kind ebpf.ProgramType, verdict int32, instructions ...asm.Instruction) *ebpf.Program {
	t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: kind, License: "MIT", Instructions: append(instructions, asm.Mov.Imm(asm.R0, verdict), asm.Return()),
	})
	must(t, err)
	t.Cleanup(func() { _ = program.Close() })
	return program
}

func attachOn(t *testing.T, h *lab.Host, attach func() (link.Link, error)) (attached link.Link) {
	t.Helper()
	must(t, h.Do(func() (err error) {
		attached, err = attach()
		return err
	}))
	t.Cleanup(func() { _ = attached.Close() })
	return attached
}

func TestXDPFilterOnTheDeviceSeesEveryPacket(t *testing.T) {
	t.Parallel()
	const xdpDrop = 1
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel, tapMode)
	net.requireKernelCarries(a, b)
	flows := lab.StartFlows(a, b, b.Inner6, evenFlow)
	flows.WaitWhole(lab.Patience)

	options := link.XDPOptions{Interface: b.Link(lab.Device).Attrs().Index, Program: loadProgram(t, ebpf.XDP, xdpDrop)}
	filter := attachOn(t, b.Host, func() (link.Link, error) { return link.AttachXDP(options) })

	b.WaitFor(lab.Patience, "the reason", func(s tunnel.TunnelStatus) bool { return strings.Contains(s.DatapathDetail, "XDP") })
	requireAllLost(t, flows)

	must(t, filter.Close())
	b.WaitFor(lab.Patience, "the kernel path", func(s tunnel.TunnelStatus) bool { return s.DatapathDetail == "" })
	net.requireKernelCarries(a, b)
}

// everyLink calls do with the name and index of each of a host's links.
func everyLink(t *testing.T, h *lab.Host, do func(name string, index int)) {
	t.Helper()
	links, err := h.Netlink.LinkList()
	must(t, err)
	for _, l := range links {
		do(l.Attrs().Name, l.Attrs().Index)
	}
}

// monitorWithClass attaches a program that passes everything to both hooks of every link.
func monitorWithClass(class int32) func(*testing.T, *lab.Host) {
	const tcxPass, classOffset = 0, 72
	return func(t *testing.T, h *lab.Host) {
		monitor := loadProgram(t, ebpf.SchedCLS, tcxPass, asm.Mov.Imm(asm.R2, class), asm.StoreMem(asm.R1, classOffset, asm.R2, asm.Word))
		everyLink(t, h, func(_ string, index int) {
			for _, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
				attachOn(t, h, func() (link.Link, error) {
					return link.AttachTCX(link.TCXOptions{Interface: index, Program: monitor, Attach: hook})
				})
			}
		})
	}
}

func engineLink(t *testing.T, h *lab.Host) (name string, index int) {
	t.Helper()
	everyLink(t, h, func(n string, i int) {
		if strings.HasPrefix(n, "udptund-gro") {
			name = n
			index = i
		}
	})
	return name, index
}

// classifyOnEngine puts a classic filter on both hooks of the engine's link. On the others it would have the kernel path step aside.
func classifyOnEngine(t *testing.T, h *lab.Host) {
	name, _ := engineLink(t, h)
	h.Run("tc", "qdisc", "add", "dev", name, "clsact")
	for _, hook := range []string{"ingress", "egress"} {
		h.Run("tc", "filter", "add", "dev", name, hook, "u32", "match", "u32", "0", "0", "classid", "1:2")
	}
}

// A verdict of any tc program overwrites a packet's tc_index with its class.
func TestMonitorOnEveryLinkNeitherStopsNorMixesTunnels(t *testing.T) {
	t.Parallel()
	for name, attach := range map[string]func(*testing.T, *lab.Host){
		"no class": monitorWithClass(0), "the class 1": monitorWithClass(1), "the class 2": monitorWithClass(2), "filters": classifyOnEngine,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, wireLinks)
			second := func(address string) lab.Option {
				return lab.AddTunnel(lab.Table{"name": "second", "vni": 2, "addresses": address})
			}
			a, b := net.StartZeroPair(onKernel, lab.Only(net.A, second("fd88::1/64")), lab.Only(net.B, second("fd88::2/64")))
			net.requireKernelCarries(a, b)
			attach(t, b.Host)
			b.Nft(`table inet apart { chain in { type filter hook input priority 0;
				ip6 daddr fd88::2 iifname != "second" drop; ip6 daddr fd77::2 iifname "second" drop; }; }`)

			net.requireKernelCarries(a, b)
			must(t, lab.Transfer(a, b, netip.MustParseAddr("fd88::2"), 2<<20))
			for _, s := range slices.Concat(a.Status().Tunnels, b.Status().Tunnels) {
				if s.Step != "" || len(s.Warnings) > 0 || s.DatapathDetail != "" {
					t.Errorf("%+v", s)
				}
			}
		})
	}
}

func TestEngineThatLosesPacketsIsDoneWithout(t *testing.T) {
	t.Parallel()
	const tcxPass, tcxDrop = 0, 2
	for name, c := range map[string]struct {
		hook    ebpf.AttachType
		verdict int32
	}{"a program drops them": {ebpf.AttachTCXEgress, tcxDrop}, "a program ahead of ours ends the chain": {ebpf.AttachTCXIngress, tcxPass}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, wireLinks)
			a, b := net.StartZeroPair(onKernel)
			net.requireKernelCarries(a, b)
			stream := lab.StartStream(a, b, b.Inner6, 1<<20)
			stream.WaitMoving(lab.Patience)
			_, index := engineLink(t, b.Host)

			options := link.TCXOptions{Interface: index, Program: loadProgram(t, ebpf.SchedCLS, c.verdict), Attach: c.hook, Anchor: link.Head()}
			attachOn(t, b.Host, func() (link.Link, error) { return link.AttachTCX(options) })

			b.WaitFor(lab.Patience, "the reason", func(s tunnel.TunnelStatus) bool { return strings.Contains(s.DatapathDetail, "engine lost packets") })
			stream.WaitMoving(lab.Patience)
			must(t, stream.Stop())
			must(t, lab.Transfer(a, b, b.Inner6, 2<<20))
			lab.Wait(t, lab.Patience, "every packet to count as received or as lost", func() bool {
				s := b.Tunnel()
				return s.Drops["engine_lost"] > 0 && s.Counters.RxPackets+s.Drops["engine_lost"] <= a.Tunnel().Counters.TxPackets
			})
		})
	}
}

func TestNetfilterHooksOfTheDeviceSeeTheKernelPathsPackets(t *testing.T) {
	t.Parallel()
	each(t, []string{"ingress", "egress"}, func(t *testing.T, hook string) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(onKernel)
		net.requireKernelCarries(a, b)
		flows := lab.StartFlows(a, b, b.Inner6, evenFlow)
		flows.WaitWhole(lab.Patience)

		map[string]*lab.Daemon{"ingress": b, "egress": a}[hook].Nft(
			"table netdev t { chain c { type filter hook " + hook + " device tun0 priority 0; drop; }; }")

		requireAllLost(t, flows)
	})
}

// A train that keeps its tunnel marks is lost when it is forwarded to a TAP. Here a tunnel on the socket path stands for a virtual machine.
func TestTrainsAreFitToForwardHoweverIPv6IsForwarded(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{
		"by all, but not the device": "all.forwarding=1 tun0.forwarding=0",
		"by force":                   "tun0.force_forwarding=1 vm0.force_forwarding=1",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			guest := net.AddSpoke()
			guestInner := netip.MustParseAddr("fd79::3")
			unlisted := lab.Options(tapMode, lab.Set("port", 6082))
			toGuest := lab.Table{"name": "vm0", "remote": guest.Addr.String(), "mode": "tap", "port": 6082, "addresses": "fd79::1/64"}
			net.Start(guest, lab.Set("addresses", "fd79::3/64"), unlisted)
			a, b := net.StartZeroPair(lab.Only(net.A, lab.AddTunnel(toGuest)))
			for setting := range strings.FieldsSeq(settings) {
				key, value, _ := strings.Cut(setting, "=")
				a.Sysctl("net.ipv6.conf."+key, value)
			}
			b.AddRoute("fd79::/64", a.Inner6)
			guest.AddRoute("fd77::/64", netip.MustParseAddr("fd79::1"))
			b.WaitReachable(guestInner)
			net.requireKernelCarries(b, a)

			stream := lab.StartStream(b, guest, guestInner, 0)

			// Not every kernel loses them, so this shows that the marks were cleared.
			engine, _ := engineLink(t, a.Host)
			lab.Wait(t, lab.Patience, "16 MiB of TCP by the engine", func() bool {
				return stream.Received() > 16<<20 && a.Link(engine).Attrs().Statistics.RxBytes > 16<<20
			})
			must(t, stream.Stop())
		})
	}
}
