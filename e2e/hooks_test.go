package e2e

import (
	"net/netip"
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
		from, to := a, b
		if direction == "in" {
			from, to = b, a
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

// A verdict of any tc program overwrites a packet's tc_index with its class.
func TestMonitorOnEveryLinkNeitherStopsNorMixesTunnels(t *testing.T) {
	t.Parallel()
	const tcxPass, classOffset = 0, 72
	for name, class := range map[string]int32{"no class": 0, "the class 1": 1, "the class 2": 2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, wireLinks)
			second := func(address string) lab.Option {
				return lab.AddTunnel(lab.Table{"name": "second", "vni": 2, "addresses": address})
			}
			a, b := net.StartZeroPair(onKernel, lab.Only(net.A, second("fd88::1/64")), lab.Only(net.B, second("fd88::2/64")))
			net.requireKernelCarries(a, b)
			monitor := loadProgram(t, ebpf.SchedCLS, tcxPass, asm.Mov.Imm(asm.R2, class), asm.StoreMem(asm.R1, classOffset, asm.R2, asm.Word))
			links, err := b.Netlink.LinkList()
			must(t, err)
			for _, l := range links {
				for _, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
					options := link.TCXOptions{Interface: l.Attrs().Index, Program: monitor, Attach: hook}
					attachOn(t, b.Host, func() (link.Link, error) { return link.AttachTCX(options) })
				}
			}
			b.Nft(`table inet apart { chain in { type filter hook input priority 0;
				ip6 daddr fd88::2 iifname != "second" drop; ip6 daddr fd77::2 iifname "second" drop; }; }`)

			net.requireKernelCarries(a, b)
			must(t, lab.Transfer(a, b, netip.MustParseAddr("fd88::2"), 2<<20))
			for _, s := range a.Status().Tunnels {
				if s.Step != "" || len(s.Warnings) > 0 {
					t.Errorf("%+v", s)
				}
			}
		})
	}
}
