package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/internal/lab"
)

// cables lists the pairs of NICs that a guest has, by QEMU's name for the model.
var cables = []string{virtio, virtio, "e1000e", "vmxnet3"}

const (
	virtio       = "virtio-net-pci"
	virtioQueues = 16
	// bootAllowance is added to the tests' own timeout, which prints where they hang.
	bootAllowance = 3 * time.Minute
)

// boot runs one guest to its end, and writes what its tests print to out.
func boot(img image, o options, out io.Writer) error {
	consolePath := img.initramfs + ".console"
	var output bytes.Buffer
	err := lab.Run(os.Stderr, func(t lab.T) {
		host := lab.NewHost(t, "qemu")
		host.Sysctl("net.ipv6.conf.default.disable_ipv6", "1")
		cmd := exec.Command("qemu-system-x86_64", append(machine(t, img, consolePath), plugCables(t, host)...)...)
		cmd.Stdout = io.MultiWriter(out, &output)
		if err := host.Spawn(cmd).WaitExit(o.timeout + bootAllowance); err != nil {
			t.Fatalf("QEMU: %v", err)
		}
	})
	console, readErr := os.ReadFile(consolePath)
	if err == nil {
		err = errors.Join(readErr, verdict(output.String(), string(console)))
	}
	if err != nil || o.console {
		fmt.Fprintf(out, "-- the guest's console:\n%s\n", console)
	}
	return err
}

func machine(t lab.T, img image, consolePath string) []string {
	kernel, _ := filepath.Glob(filepath.Join(img.kernel, "boot/vmlinuz-*"))
	if len(kernel) != 1 {
		t.Fatalf("%s holds no kernel; delete it, and it is fetched again", img.kernel)
	}
	share := func(tag, dir string) string {
		return fmt.Sprintf("local,path=%s,mount_tag=%s,security_model=none,readonly=on", strings.ReplaceAll(dir, ",", ",,"), tag)
	}
	// A busy host stalls the guest's processors, which the kernel must not take for a fault of its own.
	const stalls = "no_timer_check tsc=reliable nowatchdog rcupdate.rcu_cpu_stall_suppress=1"
	return []string{
		"-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none",
		// With a thread for each processor, QEMU before 8.1 may run code that Linux has just patched away ("Oops: int3").
		"-accel", "tcg,thread=single",
		"-machine", "q35", "-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand", "-smp", "2", "-m", "2G",
		"-serial", "file:" + consolePath, "-serial", "stdio",
		"-kernel", kernel[0], "-initrd", img.initramfs,
		"-append", "console=ttyS0 loglevel=5 panic=-1 mitigations=off cryptomgr.notests systemd.show_status=error " + stalls,
		"-virtfs", share("root", img.root), "-virtfs", share("modules", filepath.Join(img.kernel, "lib/modules")),
	}
}

// plugCables makes a bridge of two TAP devices for each cable, and returns QEMU's arguments for them.
// Unlike QEMU's own hubs, TAP devices give the NICs their offloads and several queues.
// The last two bytes of a NIC's MAC address tell the guest the cable and the end.
func plugCables(t lab.T, host *lab.Host) (args []string) {
	for cable, model := range cables {
		bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false), AgeingTime: new(uint32(0))}
		bridge.Name = fmt.Sprint("cable", cable)
		host.AddLink(bridge)
		for end := range 2 {
			tap := &netlink.Tuntap{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI}
			tap.Name = fmt.Sprintf("cable%d-%d", cable, end)
			backend := fmt.Sprintf("tap,id=%s,ifname=%[1]s,script=no,downscript=no", tap.Name)
			nic := fmt.Sprintf("%s,netdev=%s,romfile=,mac=52:54:00:00:%02x:%02x", model, tap.Name, cable, end)
			if model == virtio {
				tap.Flags |= netlink.TUNTAP_MULTI_QUEUE
				backend += fmt.Sprint(",queues=", virtioQueues)
				nic += fmt.Sprint(",mq=on,vectors=", 2*virtioQueues+2)
			}
			err := host.Do(func() error {
				err := netlink.LinkAdd(tap)
				for _, queue := range tap.Fds {
					_ = queue.Close()
				}
				return errors.Join(err, netlink.LinkSetMaster(tap, bridge), netlink.LinkSetUp(tap))
			})
			if err != nil {
				t.Fatalf("make %s: %v", tap.Name, err)
			}
			args = append(args, "-netdev", backend, "-device", nic)
		}
	}
	return args
}

// kernelFault matches the first line of the kernel's reports of its own faults.
var kernelFault = regexp.MustCompile(`(?m)^\[[ \d.]+\] (WARNING:|BUG:|Oops|Kernel panic|UBSAN:|unregister_netdevice: waiting|.*[Tt]aint|.*hw csum failure).*`)

// verdict says why a guest that printed output and console has failed, if it has.
func verdict(output, console string) error {
	switch fault := kernelFault.FindString(console); {
	case fault != "":
		return fmt.Errorf("the kernel reported: %s", strings.TrimSpace(fault))
	case !strings.Contains(output, "exit status "):
		return errors.New("the guest stopped before its tests had ended")
	case !strings.HasSuffix(strings.TrimSpace(output), "\nexit status 0"):
		return errors.New("the tests failed")
	case !strings.Contains(output, "--- PASS"):
		return errors.New("no test ran")
	}
	return nil
}
