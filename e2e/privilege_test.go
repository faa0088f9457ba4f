package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const nobodyID = 65534

// asNobodyWith is a command prefix that drops root, and all but the named capabilities.
func asNobodyWith(capabilities ...string) []string {
	set := "-all"
	for _, name := range capabilities {
		set += ",+" + strings.ToLower(strings.TrimPrefix(name, "CAP_"))
	}
	id := fmt.Sprint(nobodyID)
	return []string{
		"setpriv", "--reuid", id, "--regid", id, "--clear-groups", "--no-new-privs", "--pdeathsig", "keep",
		"--bounding-set", set, "--inh-caps", set, "--ambient-caps", set,
	}
}

// prepareUnprivileged prepares a daemon that is not root. It gets a /dev/net/tun
// of its own, open to all as udev makes it, since this host's may not be.
func prepareUnprivileged(t *testing.T, net *network, capabilities []string, options ...lab.Option) *lab.Daemon {
	t.Helper()
	const ownDevice = `mount -t tmpfs tmpfs /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@"`
	wrapper := slices.Concat([]string{"unshare", "--mount", "sh", "-c", ownDevice, "sh"}, asNobodyWith(capabilities...))
	d := net.Prepare(net.A, lab.Wrap(wrapper...), lab.Options(options...))
	must(t, os.Chown(d.Dir, nobodyID, nobodyID))
	must(t, os.Chown(d.ConfigPath, nobodyID, nobodyID))
	return d
}

func unitCapabilities(t *testing.T) []string {
	t.Helper()
	unit, err := os.ReadFile("../packaging/udptund.service")
	must(t, err)
	return strings.Fields(string(regexp.MustCompile(`(?m)^AmbientCapabilities=(.*)`).FindSubmatch(unit)[1]))
}

func TestRunsWithoutRoot(t *testing.T) {
	t.Parallel()
	capabilities := map[tunnel.Datapath][]string{
		tunnel.DatapathKernel: unitCapabilities(t),
		tunnel.DatapathSocket: {"CAP_NET_ADMIN"},
	}
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		options := lab.Options(zeroEnabled, tapMode, lab.Set("fwmark", 7), addSpare, setSpare("fwmark", 7))
		a := prepareUnprivileged(t, net, capabilities[datapath], options)
		b := net.Start(net.B, options)

		a.Start()

		process, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", a.Pid()))
		must(t, err)
		requireText(t, string(process), fmt.Sprint("Uid:\t", nobodyID))
		a.WaitSending(zero)
		b.WaitSending(zero)
		a.WaitDatapath(datapath)
		net.RequireTransfer(a, b)
		must(t, lab.Transfer(b, a, spareAddress(a.Host), 1<<20))
		status := a.Tunnel()
		if inKernel := status.Counters.KernelTxPackets > 0; inKernel != (datapath == tunnel.DatapathKernel) {
			t.Errorf("want the %s path: %+v", datapath, status)
		}
		if datapath == tunnel.DatapathSocket {
			requireText(t, status.DatapathDetail, "CAP_BPF")
		}
		requireText(t, outputOf(t, a, "probe", lab.Device), "zero-checksum datagrams pass")
		a.Reload(keepFirstTunnel)
		a.Stop()
	})
}

func TestMissingCapabilityIsNamed(t *testing.T) {
	t.Parallel()
	for missing, held := range map[string][]string{"CAP_NET_ADMIN": nil, "CAP_BPF": {"CAP_NET_ADMIN"}} {
		datapath := tunnel.DatapathAuto
		if missing == "CAP_BPF" {
			datapath = tunnel.DatapathKernel
		}
		a := prepareUnprivileged(t, newNetwork(t), held, zeroEnabled, on(datapath))

		a.Launch()

		if a.WaitExit(lab.Patience) == nil || a.HasLink(lab.Device) {
			t.Errorf("without %s, want a failure that leaves no device", missing)
		}
		requireText(t, a.Output(), missing)
	}
}

func TestControlSocketIsClosedToOtherUsers(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Start(net.A, lab.Wrap("sh", "-c", `umask 0 && exec "$@"`, "sh"))
	must(t, os.Chmod(a.Dir, 0o755))

	for _, command := range [][]string{{"status"}, {"reload"}, {"probe", lab.Device}} {
		line := slices.Concat(asNobodyWith(), []string{udptund}, command, []string{"--socket", a.Socket})
		requireFailure(t, a.Exec(line[0], line[1:]...), "permission denied", "sudo")
	}
}

func TestStartUpCapabilitiesAreDroppedOnEveryThread(t *testing.T) {
	t.Parallel()
	each(t, []string{"root", "packaged"}, func(t *testing.T, user string) {
		const startUp = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_PERFMON
		net := newNetwork(t)
		a := net.Prepare(net.A)
		if user == "packaged" {
			a = prepareUnprivileged(t, net, unitCapabilities(t))
		}
		a.Start()
		b := net.Start(net.B, onKernel)

		// Checksums in the kernel need all that start-up has prepared.
		a.Reload(onKernel)
		net.requireKernelCarries(a, b)
		a.Reload(on(tunnel.DatapathSocket))
		a.Reload(onKernel)
		net.requireKernelCarries(a, b)

		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", a.Pid()))
		must(t, err)
		sets := 0
		for _, thread := range threads {
			status, _ := os.ReadFile(thread) // It may have ended.
			for _, set := range regexp.MustCompile(`Cap(Inh|Prm|Eff|Amb):\s+(\w+)`).FindAllStringSubmatch(string(status), -1) {
				held, err := strconv.ParseUint(set[2], 16, 64)
				sets++
				if err != nil || held&startUp != 0 || set[1] == "Eff" && held&(1<<unix.CAP_NET_ADMIN) == 0 {
					t.Errorf("%s has %s", thread, set[0])
				}
			}
		}
		if sets < 4*4 {
			t.Errorf("only %d sets were read", sets)
		}
	})
}

func TestSysAdminDoesNotStandInForBPF(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := prepareUnprivileged(t, net, []string{"CAP_NET_ADMIN", "CAP_SYS_ADMIN"}, zeroEnabled, onKernel)

	a.Launch()

	a.WaitOutput("needs CAP_BPF")
	if a.WaitExit(lab.Patience) == nil {
		t.Error("the exit status is 0")
	}
}
