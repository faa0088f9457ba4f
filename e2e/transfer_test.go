package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const largeTransfer = 16 << 20

// requireLargeTransfers moves checked TCP both ways, over IPv6 and IPv4.
func requireLargeTransfers(t *testing.T, a, b *lab.Daemon) {
	t.Helper()
	must(t, lab.Transfer(a, b, b.Inner6, largeTransfer))
	must(t, lab.Transfer(b, a, a.Inner4, largeTransfer))
	must(t, lab.Transfer(a, b, b.Inner4, largeTransfer/8))
	must(t, lab.Transfer(b, a, a.Inner6, largeTransfer/8))
}

// requireCarriedBy fails unless the datapath moved nearly all that the daemon sent.
func requireCarriedBy(t *testing.T, d *lab.Daemon, datapath tunnel.Datapath) {
	t.Helper()
	c := d.Tunnel().Counters
	switch {
	case c.TxBytes < largeTransfer || c.RxBytes < largeTransfer:
		t.Errorf("%s counted too few bytes: %+v", d.Name, c)
	case datapath == tunnel.DatapathKernel && (c.KernelTxPackets < c.TxPackets*9/10 || c.KernelRxPackets < c.RxPackets*9/10),
		datapath == tunnel.DatapathSocket && c.KernelTxPackets+c.KernelRxPackets > 0:
		t.Errorf("%s did not keep to the %s path: %+v", d.Name, datapath, c)
	}
}

// inTurn runs a subtest for each kind of link in each mode. They take turns, to leave the cores to other tests.
func inTurn(t *testing.T, kinds []lab.LinkKind, test func(*testing.T, *network, lab.Option)) {
	for _, links := range kinds {
		for _, mode := range []tunnel.Mode{tunnel.ModeTUN, tunnel.ModeTAP} {
			t.Run(fmt.Sprintf("%v/%s", links, mode), func(t *testing.T) {
				test(t, newNetwork(t, lab.Topology{Links: links}), lab.Set("mode", mode))
			})
		}
	}
}

func TestLargeTransferArrivesIdentical(t *testing.T) {
	t.Parallel()
	const kernel, socket = tunnel.DatapathKernel, tunnel.DatapathSocket
	for _, ends := range [][2]tunnel.Datapath{{kernel, kernel}, {socket, socket}, {kernel, socket}} {
		t.Run(fmt.Sprintf("%s-%s", ends[0], ends[1]), func(t *testing.T) {
			inTurn(t, []lab.LinkKind{lab.Veth, lab.NoOffloads}, func(t *testing.T, net *network, mode lab.Option) {
				a, b := net.StartZeroPair(mode, lab.Only(net.A, on(ends[0])), lab.Only(net.B, on(ends[1])))
				checksummed := net.Router.Count(lab.Checksummed(), lab.Data(), lab.LongerThan(1000))

				requireLargeTransfers(t, a, b)

				requireCarriedBy(t, a, ends[0])
				requireCarriedBy(t, b, ends[1])
				if checksummed.Hits() > 0 {
					t.Errorf("%d large data packets had a checksum", checksummed.Hits())
				}
			})
		})
	}
}

func TestLargeTransferWithDefaultSettings(t *testing.T) {
	t.Parallel()
	inTurn(t, []lab.LinkKind{lab.Veth, lab.NoOffloads, lab.Wire}, func(t *testing.T, net *network, mode lab.Option) {
		unchecked := net.Router.Count(lab.ZeroChecksum())
		a, b := net.StartPair(mode)

		requireLargeTransfers(t, a, b)

		if unchecked.Hits() > 0 {
			t.Errorf("%d packets had a zero checksum, though no port is listed", unchecked.Hits())
		}
	})
}

func TestTunnelsOfOneDaemonKeepTheirTrafficApart(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		const tunnels = 8
		name := func(i int) string { return fmt.Sprint("extra", i) }
		addr := func(i int, h *lab.Host) netip.Addr {
			return netip.AddrFrom4([4]byte{10, 80, byte(i), h.Inner4.As4()[3]})
		}
		// Each VNI is used on both ports, in both modes.
		port := func(i int) int { return 7000 + i%2 }
		vni := func(i int) int { return 100 + i/2 }
		extraTunnels := func(c *lab.Config) {
			for i := range tunnels {
				lab.AddTunnel(lab.Table{
					"name": name(i), "port": port(i), "vni": vni(i), "mode": []string{"tun", "tap", "tap", "tun"}[i%4],
					"addresses": []string{addr(i, c.Local).String() + "/24"},
				})(c)
			}
		}
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), extraTunnels, lab.ZeroOn(lab.Port, 7000))
		capture := net.Router.Capture()

		for i := range tunnels {
			a.WaitReachable(addr(i, b.Host))
			must(t, lab.Transfer(a, b, addr(i, b.Host), 256<<10))
		}

		for i := range tunnels {
			if got := b.TunnelNamed(name(i)).Counters.RxBytes; got < 256<<10 || got >= 512<<10 {
				t.Errorf("%s received %d bytes, want one transfer's", name(i), got)
			}
		}
		for _, p := range capture.Packets().From(a).Data() {
			inner, ok := p.Inner()
			if !ok || !inner.Dst.Is4() {
				continue
			}
			if i := int(inner.Dst.As4()[2]); int(p.DstPort) != port(i) || int(p.VNI()) != vni(i) || p.Zero && port(i) != 7000 {
				t.Fatalf("a packet of %s went to port %d with VNI %d and checksum %#x", name(i), p.DstPort, p.VNI(), p.Checksum)
			}
		}
	})
}
