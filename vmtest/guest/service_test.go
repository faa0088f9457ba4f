//go:build vmtest

package guest

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/internal/lab"
)

// system runs a shell script in the guest's own namespaces, where systemd is, and returns all that it prints.
func system(t *testing.T, script string) string {
	t.Helper()
	output, err := exec.Command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		journal, _ := exec.Command("journalctl", "-u", "udptund").CombinedOutput()
		t.Fatalf("%s: %v\n%s\n%s", script, err, output, journal)
	}
	return string(output)
}

func waitForSystem(t *testing.T, script, text string) {
	t.Helper()
	lab.Wait(t, lab.Patience, fmt.Sprintf("%q from %s", text, script), func() bool { return strings.Contains(system(t, script), text) })
}

// installService installs the package, and returns a network in which the service takes A's place.
func installService(t *testing.T) *network {
	t.Helper()
	net := newNetwork(t)
	must(t, net.A.Netlink.LinkSetNsPid(net.A.Link(lab.Uplink), 1))
	t.Cleanup(func() {
		system(t, "test ! -e /usr/bin/udptund || systemctl stop udptund")
		must(t, netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: lab.Uplink}}))
	})
	system(t, `ip link set eth0 up; ip address add 2001:db8:a::1/64 dev eth0 nodad; ip route add default via 2001:db8:a::fe
		chmod 666 /dev/net/tun; dpkg --install `+debPackage)
	return net
}

func TestPackageRunsUnderSystemd(t *testing.T) {
	const key, socket = "a key of sixteen or more letters", "--socket /run/udptund/other.sock"
	net := installService(t)

	system(t, "rm -f /etc/udptund/config.toml; ! systemctl start udptund")
	requireText(t, system(t, "systemctl show -p ActiveState -p NRestarts udptund"), "ActiveState=failed", "NRestarts=0")
	waitForSystem(t, "journalctl -u udptund -p err", "/etc/udptund/config.toml")

	must(t, os.WriteFile("/etc/udptund/tun0.key", []byte(key), 0o600))
	must(t, os.WriteFile("/etc/udptund/config.toml", []byte(`
		daemon = {control_socket = "/run/udptund/other.sock"}
		zero_checksum = {send_ports = [6081], receive_ports = [6081]}
		[[tunnel]]
		name = "tun0"
		remote = "2001:db8:b::1"
		addresses = ["10.77.0.1/24"]
		key_file = "tun0.key"`), 0o644))
	requireText(t, system(t, "udptund check"), "the systemd service runs as the user udptund, and would fail")
	if checked := system(t, "chgrp udptund /etc/udptund/tun0.key; chmod 640 /etc/udptund/tun0.key; udptund check"); strings.Contains(checked, "Warning") {
		t.Error(checked)
	}

	system(t, "systemctl start udptund")
	b := net.Start(net.B, zeroEnabled, lab.Set("key_file", "/etc/udptund/tun0.key"))
	waitForSystem(t, "systemctl show -p StatusText udptund", "1 up (1 sending zero checksums)")
	system(t, "systemctl reload udptund")
	net.Router.Drop(lab.From(net.A), lab.ZeroChecksum())
	waitForSystem(t, "udptund status "+socket, "calculated checksums (path_drops_zero) on the "+string(fastest())+" path")
	b.WaitReachable(net.A.Inner4)

	waitForSystem(t, "journalctl -u udptund -p warning -o cat", "zero-checksum probes vanished")
	if log := system(t, "journalctl -u udptund -o cat"); regexp.MustCompile(`\d\d:\d\d:\d\d`).MatchString(log) {
		t.Errorf("the lines carry a timestamp of their own:\n%s", log)
	}
	if !hasKernelPath {
		requireText(t, system(t, "udptund status "+socket), "needs Linux 6.6")
	}
	const adminBPFAndRaw = "0000008000003000"
	held := system(t, "grep -h CapPrm /proc/$(systemctl show --value -p MainPID udptund)/task/*/status")
	if strings.Count(held, adminBPFAndRaw) != strings.Count(held, "CapPrm") {
		t.Errorf("the threads hold:\n%s", held)
	}
}

const (
	oneTunnel = `zero_checksum = {send_ports = [6081], receive_ports = [6081]}
		tunnel = [{name = "tun0", remote = "2001:db8:b::1", addresses = ["10.77.0.1/24"]}]`
	ready = "1 up (1 sending zero checksums)"
)

func TestRecipesRollBackAndUninstall(t *testing.T) {
	net := installService(t)
	must(t, os.WriteFile("/etc/udptund/config.toml", []byte(oneTunnel), 0o644))
	b := net.Start(net.B, zeroEnabled)
	follow := func(heading string) {
		system(t, `sudo() { "$@"; }; cd /vmtest`+"\n"+lab.RecipeAt(t, "/vmtest/recipes.md", heading).Block("sh", 0))
	}
	system(t, "systemctl start udptund")
	const index = "cat /sys/class/net/tun0/ifindex"
	device := system(t, index)

	follow("Rolling back")

	waitForSystem(t, "systemctl show -p StatusText udptund", ready)
	requireText(t, system(t, "udptund status --json"), `"0.3.0"`)
	b.WaitReachable(net.A.Inner4)

	system(t, "dpkg --install "+debPackage)
	waitForSystem(t, "systemctl show -p StatusText udptund", ready)

	if system(t, index) != device {
		t.Error("the device was replaced")
	}

	follow("Uninstalling")

	system(t, "! ip link | grep -e tun0 -e udptund-gro && ! id udptund && test ! -e /usr/bin/udptund -a ! -e /etc/udptund")
}

var restarts = flag.Int("restarts", 2, "how often the service is restarted, to look for leaks")

func TestServiceKeepsItsTunnelUntilItIsStopped(t *testing.T) {
	const (
		index  = "cat /sys/class/net/tun0/ifindex"
		pid    = "systemctl show --value -p MainPID udptund"
		stored = "systemctl show -p NFileDescriptorStore udptund"
	)
	net := installService(t)
	must(t, os.WriteFile("/etc/udptund/config.toml", []byte(oneTunnel), 0o644))
	// An emulated start takes seconds, so the peer must be patient.
	b := net.Start(net.B, zeroEnabled, lab.Set("keepalive_interval", "10s"))
	start := func(script string) {
		system(t, script)
		waitForSystem(t, "systemctl show -p StatusText udptund", ready)
		b.WaitReachable(net.A.Inner4)
	}
	start("systemctl start udptund")
	device, descriptors := system(t, index), system(t, stored)

	for _, script := range []string{"systemctl restart udptund", "kill -KILL $(" + pid + ")", "dpkg --install " + debPackage} {
		old := system(t, pid)
		pings := startPings(net)
		system(t, script)
		lab.Wait(t, lab.Patience, "a new daemon", func() bool {
			return system(t, pid) != old && strings.Contains(system(t, "systemctl show -p SubState udptund"), "running")
		})
		if lost := pings(); lost > 0 && hasKernelPath || system(t, index) != device {
			t.Errorf("%s: %d pings were lost, or the device was replaced", script, lost)
		}
		waitForSystem(t, stored, descriptors)
	}
	holdings := stored + "; ls /proc/$(" + pid + ")/fd | wc -l; ip -o link | wc -l; ss -Huan | wc -l"
	before := system(t, holdings)
	for range *restarts {
		system(t, "systemctl restart udptund")
	}
	waitForSystem(t, holdings, before)
	b.WaitReachable(net.A.Inner4)
	requireText(t, system(t, "! udptund run --replace"), "systemctl restart")

	requireNothingLeft := func() {
		waitForSystem(t, stored, "Store=0")
		waitForSystem(t, "ip link | grep -c -e tun0 -e udptund-gro || true; ss -Huan sport 6081 | wc -l", "0\n0\n")
	}
	start("systemctl stop udptund; systemctl start udptund")
	requireText(t, system(t, "systemctl show -p NRestarts udptund"), "NRestarts=0")
	system(t, "systemctl stop udptund")
	requireNothingLeft()

	// A stop has forgotten the previous configuration.
	system(t, "echo nonsense >>/etc/udptund/config.toml; ! systemctl start udptund")
	requireText(t, system(t, "systemctl show -p ExecMainStatus udptund"), "=78")
	requireNothingLeft()
}

func TestServiceOutlivesABadConfig(t *testing.T) {
	const (
		config = `zero_checksum = {send_ports = [6081], receive_ports = [6081]}
			tunnel = [{name = "tun0", remote = "2001:db8:b::1", addresses = ["10.77.0.1/24"], key_file = "tun0.key"}]`
		index      = "cat /sys/class/net/tun0/ifindex"
		pid        = "systemctl show --value -p MainPID udptund"
		statusLine = "systemctl show -p StatusText udptund"
		refused    = "the config file was refused"
	)
	net := installService(t)
	mend := func() {
		must(t, os.WriteFile("/etc/udptund/config.toml", []byte(config), 0o644))
		must(t, os.WriteFile("/etc/udptund/tun0.key", []byte("a key of sixteen or more letters"), 0o640))
		system(t, "chgrp udptund /etc/udptund/tun0.key; chmod 640 /etc/udptund/tun0.key")
	}
	mend()
	// An emulated start takes seconds, so the peer must be patient.
	b := net.Start(net.B, zeroEnabled, lab.Set("key_file", "/etc/udptund/tun0.key"), lab.Set("keepalive_interval", "10s"))
	system(t, "systemctl start udptund")
	waitForSystem(t, statusLine, ready)
	b.WaitReachable(net.A.Inner4)
	device := system(t, index)

	for _, fault := range []struct {
		script, says string
		// onlyTheHostKnows is set if the file is valid, so that an upgrade does restart the service.
		onlyTheHostKnows bool
	}{
		{script: "printf '\\nnonsense' >>/etc/udptund/config.toml", says: "config.toml:3"},
		{script: "chmod 600 /etc/udptund/tun0.key", says: "tun0.key"},
		{script: `sed -i 's/}]/}, {name = "eth0", remote = "2001:db8:b::1", vni = 2, key_file = "tun0.key"}]/' /etc/udptund/config.toml`, says: "the name is taken", onlyTheHostKnows: true},
	} {
		old := system(t, pid)
		pings := startPings(net)
		system(t, fault.script)

		upgrade := system(t, "dpkg --install "+debPackage)
		if !fault.onlyTheHostKnows {
			requireText(t, upgrade, fault.says, "still runs the old version")
			if system(t, pid) != old {
				t.Errorf("%s: the upgrade restarted the service", fault.script)
			}
			system(t, "kill -KILL "+old)
		}

		waitForSystem(t, statusLine, refused)
		waitForSystem(t, "systemctl show -p SubState udptund", "running")
		requireText(t, system(t, "udptund status"), fault.says)
		if lost := pings(); lost > 0 && hasKernelPath || system(t, index) != device {
			t.Errorf("%s: %d pings were lost, or the device was replaced", fault.script, lost)
		}
		mend()
		system(t, "systemctl reload udptund")
		lab.Wait(t, lab.Patience, "a status line with no complaint", func() bool { return !strings.Contains(system(t, statusLine), refused) })
	}
}

func TestServiceThatCannotStartIsRetriedWithADelay(t *testing.T) {
	installService(t)
	must(t, os.WriteFile("/etc/udptund/config.toml", []byte(oneTunnel), 0o644))
	system(t, "ip link add tun0 type veth peer name squatter; ! systemctl start udptund")
	began := time.Now()

	waitForSystem(t, "test $(systemctl show --value -p NRestarts udptund) -lt 3 || echo thrice", "thrice")

	if took := time.Since(began); took < 2*time.Second {
		t.Errorf("two more tries took only %v", took)
	}
	system(t, "ip link delete squatter")
	waitForSystem(t, "systemctl show -p SubState udptund", "running")
}

// startPings has B ping the service until the result is called, which returns how many were lost.
func startPings(net *network) (stop func() int) {
	done, lost := make(chan struct{}), make(chan int)
	go func() {
		for count := 0; ; {
			select {
			case <-done:
				lost <- count
				return
			case <-time.After(50 * time.Millisecond):
				if net.B.Ping(net.A.Inner4) != nil {
					count++
				}
			}
		}
	}()
	return func() int { close(done); return <-lost }
}

func TestOldKernelIsNamedAsTheReasonEvenWithoutPerfmon(t *testing.T) {
	net := newNetwork(t)
	a, _ := net.StartZeroPair(lab.Only(net.A, lab.Wrap("setpriv", "--bounding-set", "-perfmon,-sys_admin")))

	a.WaitDatapath(fastest())

	if detail := a.Tunnel().DatapathDetail; strings.Contains(detail, "needs Linux 6.6") == hasKernelPath {
		t.Errorf("the reason is %q", detail)
	}
	net.RequireTransfers()
}
