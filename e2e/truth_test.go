package e2e

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestStatusSaysThatANestedTunnelGoesBySocket(t *testing.T) {
	t.Parallel()
	heavy(t)
	net := newNetwork(t)
	a, b := net.StartZeroPair(onKernel)
	net.requireKernelCarries(a, b)
	if s := a.Tunnel(); s.SocketShare != 0 {
		t.Fatalf("plain TCP: %+v", s)
	}
	for _, ends := range [][2]*lab.Daemon{{a, b}, {b, a}} {
		ends[0].Run("ip", "link", "add", "nested", "up", "type", "vxlan", "id", "9", "dstport", "4789", "dev", lab.Device,
			"local", ends[0].Inner6.String(), "remote", ends[1].Inner6.String())
	}
	a.AddAddress("nested", "fd78::1/64")
	b.AddAddress("nested", "fd78::2/64")

	lab.Wait(t, lab.Patience, "status to tell", func() bool {
		must(t, lab.Transfer(a, b, netip.MustParseAddr("fd78::2"), 4<<20))
		return a.Tunnel().SocketShare > 0.5
	})

	if s := a.Tunnel(); s.Datapath != tunnel.DatapathKernel || !strings.Contains(s.DatapathDetail, "another tunnel inside") {
		t.Errorf("%+v", s)
	}
	requireText(t, a.Command("status").Stdout, "on the socket path")
}
