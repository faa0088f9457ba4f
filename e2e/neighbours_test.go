package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// These tests share the host's network with other programs that configure it.

func TestRouteThatAnotherProgramReplacesIsWarnedOf(t *testing.T) {
	t.Parallel()
	for _, prefix := range []string{"10.99.0.0/16", "fd99::/48"} {
		net := newNetwork(t)
		a := net.Start(net.A, lab.Set("routes", []string{prefix}))

		a.Run("ip", "route", "replace", prefix, "dev", lab.Uplink)

		requireWarning(t, a, "device", "already has a route to "+prefix)
		requireText(t, routesOf(a), prefix+" dev "+lab.Uplink)

		a.Run("ip", "route", "del", prefix)
		a.WaitFor(lab.Patience, "the warning to end", func(s tunnel.TunnelStatus) bool { return !hasWarning(s, "device") })
		requireText(t, routesOf(a), prefix+" dev "+lab.Device)
	}
}

func TestBridgeKeepsItsMAC(t *testing.T) {
	t.Parallel()
	const lanMAC = "fe:54:00:ff:ff:ff" // as high as libvirt gives a guest's port
	net := newNetwork(t)
	net.AddBridgedHost(net.A, "br0")
	net.A.Run("ip", "link", "set", "lan0", "address", lanMAC)

	a := net.Start(net.A, tapMode, lab.Set("bridge", "br0"), lab.Set("addresses", nil))

	requireText(t, a.Run("ip", "link", "show", lab.Device), "master br0")
	if got := a.Link("br0").Attrs().HardwareAddr.String(); got != lanMAC {
		t.Errorf("the bridge has taken %s", got)
	}
}

// startNetworkd gives systemd-networkd the host's uplink. Whenever it configures a link, it deletes the rules that it takes for stale.
// The files, if any, are more .network files, which rank after its own.
func startNetworkd(t *testing.T, h *lab.Host, files ...string) {
	t.Helper()
	h.Run("ip", "-6", "rule", "add", "priority", "77", "table", "77")
	script := fmt.Sprintf(`mount -t tmpfs tmpfs /run; mount -t sysfs -o ro sysfs /sys
		mkdir -p /run/systemd/network /run/systemd/netif; chown systemd-network /run/systemd/netif
		printf '[Match]\nName=%s\n[Network]\nAddress=%s/64\nGateway=2001:db8:a::fe\nIPv6AcceptRA=no\n' >/run/systemd/network/uplink.network
		printf '[Match]\nName=late0\n[Network]\nConfigureWithoutCarrier=yes\n' >/run/systemd/network/late.network
		for file; do i=$((i+1)); echo "$file" >/run/systemd/network/z$i.network; done
		SYSTEMD_LOG_TARGET=console SYSTEMD_LOG_LEVEL=debug exec /lib/systemd/systemd-networkd`, lab.Uplink, h.Addr)
	networkd := h.Spawn(exec.Command("unshare", append([]string{"--mount", "sh", "-ec", script, "sh"}, files...)...))
	t.Cleanup(networkd.Kill) // It changes its user, and so would outlive the test.
	networkd.WaitOutput("configuring -> configured")
	h.Run("ip", "link", "add", "late0", "type", "bridge")
	lab.Wait(t, lab.Patience, "an ordinary rule to be deleted", func() bool { return !strings.Contains(h.Run("ip", "-6", "rule"), "lookup 77") })
}

func TestDefaultRouteRecipesWorkBesideNetworkdAndAReversePathRule(t *testing.T) {
	t.Parallel()
	far := netip.MustParseAddr("fd99::1")
	for block, routes := range [][]string{{"::/0"}, {}} {
		for neighbour, start := range map[string]func(*testing.T, *lab.Host){
			"networkd": func(t *testing.T, h *lab.Host) { startNetworkd(t, h) },
			"reverse path": func(_ *testing.T, h *lab.Host) {
				h.Nft(`table inet rp { chain pre { type filter hook prerouting priority 10;
					icmpv6 type { nd-neighbor-solicit, nd-router-advert } accept; meta nfproto ipv6 fib saddr . mark . iif oif missing drop; }; }`)
			},
		} {
			t.Run(fmt.Sprint("recipe ", block+1, ", ", neighbour), func(t *testing.T) {
				t.Parallel()
				net := newNetwork(t)
				net.B.AddAddress("lo", far.String()+"/128")
				a, b := net.StartZeroPair(on(tunnel.DatapathSocket), lab.Only(net.A, lab.Set("fwmark", 0x6081)))
				a.Run("sh", "-ec", recipeAt(t, "routing.md", "A default route through the tunnel").Block("sh", block))
				a.Reload(lab.Set("routes", routes))
				rules := a.Run("ip", "-6", "rule")
				since := time.Now()

				start(t, a.Host)

				must(t, lab.Transfer(a, b, far, 1<<20))
				waitKeepaliveRounds(net, a, b)
				requireUnchangedSince(t, since, a)
				if now := a.Run("ip", "-6", "rule"); now != rules || !strings.Contains(a.Run("ip", "-6", "route", "show", "table", "6081"), "default") {
					t.Errorf("the route or the rules are gone:\n%s", now)
				}
			})
		}
	}
}
