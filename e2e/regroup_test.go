package e2e

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func secondInner(h *lab.Host) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 81, 0, h.Inner4.As4()[3]})
}

func TestTwoTunnelsSwapTheirVNIsInOneReload(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(func(c *lab.Config) {
		lab.AddTunnel(lab.Table{"name": "second", "vni": 2, "addresses": []string{secondInner(c.Local).String() + "/24"}})(c)
	})

	for _, end := range []*lab.Daemon{a, b} {
		end.Reload(func(c *lab.Config) {
			c.Tunnels[0]["vni"] = 2
			c.Tunnels[1]["vni"] = 1
		})
	}

	lab.Wait(t, lab.Patience, "both tunnels to use the kernel path", func() bool {
		return a.TunnelNamed("second").Datapath == tunnel.DatapathKernel && a.Tunnel().Datapath == tunnel.DatapathKernel
	})
	for name, addr := range map[string]netip.Addr{lab.Device: b.Inner4, "second": secondInner(b.Host)} {
		before := b.TunnelNamed(name).Counters.KernelRxPackets
		must(t, lab.Transfer(a, b, addr, 1<<20))
		if got := b.TunnelNamed(name).Counters.KernelRxPackets - before; got < 700 {
			t.Errorf("%s received only %d packets in the kernel", name, got)
		}
	}
}

func TestTunnelThatResolvesToAnothersPathAndVNIWaits(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	twin := lab.Only(net.A, lab.AddTunnel(lab.Table{"name": "twin", "local": net.A.Addr.String()}))
	a, b := net.StartZeroPair(twin)

	if got := a.TunnelNamed("twin"); got.State != "waiting" || !strings.Contains(got.Detail, lab.Device) {
		t.Errorf("the twin is %s: %s", got.State, got.Detail)
	}
	net.RequireTransfer(a, b)
}

func TestPacketsSentWhileThePathIsDownAreCounted(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Start(net.A)
	a.WaitState("down")

	for range 5 {
		a.Inject(lab.Packet{Src: a.Inner4, Dst: net.B.Inner4, SrcPort: 1000, DstPort: 9})
	}

	a.WaitDrops("path_down", 5)
	if full := a.Drops("device_queue_full"); full != 0 {
		t.Errorf("%d were blamed on the queue", full)
	}
}
