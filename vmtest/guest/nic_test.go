//go:build vmtest

package guest

import (
	"os/exec"
	"regexp"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestDemo(t *testing.T) {
	demo := newNetwork(t).A.Spawn(exec.Command(udptund, "demo"))

	must(t, demo.WaitExit(3*time.Minute))
	requireText(t, demo.Output(), "steps passed", "on the "+string(fastest())+" path")
}

func TestNICCarriesBothKindsOfChecksum(t *testing.T) {
	for driver, mode := range map[string]tunnel.Mode{virtio: tunnel.ModeTUN, e1000e: tunnel.ModeTAP, vmxnet3: tunnel.ModeTUN} {
		t.Run(driver, func(t *testing.T) {
			net := newNetwork(t)
			net.UseNIC(net.A, driver)
			a, b := net.StartZeroPair(lab.Set("mode", mode))
			a.WaitDatapath(fastest())
			b.WaitDatapath(fastest())

			net.RequireTransfers()
			requireCarriedBy(t, fastest(), a, b)

			net.Router.Drop(lab.ZeroChecksum())
			a.WaitReason("path_drops_zero")
			b.WaitReason("path_drops_zero")
			net.RequireTransfers()
			requireCarriedBy(t, fastest(), a, b)
		})
	}
}

func TestSixteenQueuesWithRPSLeaveACleanLog(t *testing.T) {
	net := newNetwork(t)
	net.UseNIC(net.B, virtio)
	for h, link := range map[*lab.Host]string{net.B: lab.Uplink, net.Router.Host: routerLink(net.B)} {
		h.Run("ethtool", "--set-channels", link, "combined", "16")
	}
	net.B.Run("unshare", "--mount", "sh", "-ec", "mount -t sysfs sysfs /sys; for q in /sys/class/net/eth0/queues/rx-*; do echo 3 >$q/rps_cpus; done")
	net.A.WaitReachable(net.B.Addr)
	a, b := net.StartZeroPair()
	b.WaitDatapath(fastest())

	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 64, Interval: 200 * time.Millisecond})
	flows.WaitWhole(lab.Patience)
	flows.Stop()
	net.RequireTransfers()

	requireCarriedBy(t, fastest(), b)
	// The device has two queues, so any other would draw the kernel's WARNING.
	if stats := b.Run("ethtool", "-S", lab.Uplink); !regexp.MustCompile(`rx(_queue_)?([2-9]|1\d)_\w*(packets|kicks): [1-9]`).MatchString(stats) {
		t.Errorf("only the first queues were used:\n%s", stats)
	}
}
