package main

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// subject is one way to carry packets from A to B.
type subject struct {
	name, title string
	build       func(lab.T, *lab.Network) *rig
}

// reference names the subject that ratios refer to.
const reference = "vxlan"

var subjects = []subject{
	{"bare", "no tunnel", bareLink},
	{reference, "kernel VXLAN, zero", kernelVXLAN(vxlanMTU)},
	// TCP's rate can jump with a few bytes of MTU. Two rows show how far.
	{"vxlan-1422", "kernel VXLAN, MTU 1422", kernelVXLAN(1422)},
	{"kernel-tun", "udptund kernel, TUN, zero", kernelTUN.builder()},
	{"kernel-tun-1430", "udptund kernel, TUN, MTU 1430", kernelTUN.builder(lab.Set("mtu", vxlanMTU))},
	{"kernel-tun-unit", "udptund kernel, TUN, as packaged", kernelTUN.builder(lab.Wrap("setpriv", "--bounding-set", unitCapabilities))},
	{"kernel-tap", "udptund kernel, TAP, zero", claim{tunnel.DatapathKernel, tunnel.ModeTAP, lab.Zero}.builder()},
	{"socket-tun", "udptund socket, TUN, calculated", claim{tunnel.DatapathSocket, tunnel.ModeTUN, lab.Calculated}.builder()},
	{"socket-tap", "udptund socket, TAP, calculated", claim{tunnel.DatapathSocket, tunnel.ModeTAP, lab.Calculated}.builder()},
	{"socket-zero", "udptund socket, TUN, zero", claim{tunnel.DatapathSocket, tunnel.ModeTUN, lab.Zero}.builder()},
	{"fastd", "fastd null, TUN, calculated", fastd},
}

// rig is a subject that is ready to be measured.
type rig struct {
	t       lab.T
	network *lab.Network
	// target is B's address through the subject.
	target  netip.Addr
	daemons []*lab.Process
	// verify stops the run if the subject has not been what its title says.
	verify func()

	iperf     *lab.Process
	iperfRuns int
}

func newRig(t lab.T, n *lab.Network, target netip.Addr, daemons ...*lab.Process) *rig {
	n.A.WaitReachable(target)
	server := n.B.Spawn(exec.Command("iperf3", "--server", "--interval", "0", "--forceflush"))
	return &rig{t: t, network: n, target: target, daemons: daemons, verify: func() {}, iperf: server}
}

func bareLink(t lab.T, n *lab.Network) *rig { return newRig(t, n, n.B.Addr) }

// vxlanMTU is what Linux gives a VXLAN device over IPv6 on a link of 1500 bytes.
const vxlanMTU = 1430

func kernelVXLAN(mtu int) func(lab.T, *lab.Network) *rig {
	return func(t lab.T, n *lab.Network) *rig {
		for end, peer := range map[*lab.Host]*lab.Host{n.A: n.B, n.B: n.A} {
			attrs := netlink.NewLinkAttrs()
			attrs.Name, attrs.MTU = lab.Device, mtu
			end.AddLink(&netlink.Vxlan{
				LinkAttrs: attrs, VxlanId: 1, Port: 4789, VtepDevIndex: end.Link(lab.Uplink).Attrs().Index,
				SrcAddr: end.Addr.AsSlice(), Group: peer.Addr.AsSlice(), UDP6ZeroCSumTx: true, UDP6ZeroCSumRx: true,
			})
			end.AddAddress(lab.Device, end.Inner6.String()+"/64")
		}
		return newRig(t, n, n.B.Inner6)
	}
}

// fastdConfig's MTU leaves room in 1500 bytes for IPv6, UDP and fastd's one byte.
const fastdConfig = `
log level warn;
mode tun;
interface "%s";
mtu 1451;
method "null";
bind [%v]:10000;
secret "%s";
peer "other" { key "%s"; remote [%v]:10000; }
`

func fastd(t lab.T, n *lab.Network) *rig {
	var secret, public [2]string
	for i := range secret {
		keys := n.A.Run("fastd", "--generate-key")
		if _, err := fmt.Sscanf(keys, "Secret: %s\nPublic: %s", &secret[i], &public[i]); err != nil {
			t.Fatalf("read the keys that fastd made: %v", err)
		}
	}
	ends := [2]*lab.Host{n.A, n.B}
	var daemons []*lab.Process
	for i, end := range ends {
		cmd := exec.Command("fastd", "--config", "-")
		cmd.Stdin = strings.NewReader(fmt.Sprintf(fastdConfig, lab.Device, end.Addr, secret[i], public[1-i], ends[1-i].Addr))
		daemons = append(daemons, end.Spawn(cmd))
		lab.Wait(t, lab.Patience, "fastd's device", func() bool { return end.HasLink(lab.Device) })
		end.SetUp(lab.Device)
		end.AddAddress(lab.Device, end.Inner6.String()+"/64")
	}
	return newRig(t, n, n.B.Inner6, daemons...)
}

// claim is how a pair of udptund daemons is said to run.
type claim struct {
	datapath tunnel.Datapath
	mode     tunnel.Mode
	checksum string
}

var kernelTUN = claim{tunnel.DatapathKernel, tunnel.ModeTUN, lab.Zero}

// unitCapabilities leaves those of packaging/udptund.service.
const unitCapabilities = "-all,+net_admin,+bpf,+net_raw"

func (c claim) options() lab.Option {
	options := lab.Options(lab.SetDaemon("datapath", c.datapath), lab.Set("mode", c.mode))
	if c.checksum == lab.Zero {
		return lab.Options(options, lab.ZeroOn(lab.Port))
	}
	return options
}

func (c claim) holds(s tunnel.TunnelStatus) bool {
	return s.State == "up" && s.Datapath == c.datapath && s.Mode == c.mode && s.SendChecksum == c.checksum
}

func (c claim) builder(more ...lab.Option) func(lab.T, *lab.Network) *rig {
	return func(t lab.T, n *lab.Network) *rig {
		a, b := n.StartPair(c.options(), lab.Options(more...))
		return c.rig(t, n, a, b)
	}
}

func (c claim) rig(t lab.T, n *lab.Network, a, b *lab.Daemon) *rig {
	verifyA, verifyB := c.watch(t, a), c.watch(t, b)
	r := newRig(t, n, n.B.Inner6, a.Process, b.Process)
	r.verify = func() { verifyA(); verifyB() }
	return r
}

// watch waits until the claim holds, and returns a check that it has held ever since.
func (c claim) watch(t lab.T, d *lab.Daemon) func() {
	d.WaitFor(lab.Patience, fmt.Sprint(c), c.holds)
	start := d.Tunnel()
	return func() {
		now := d.Tunnel()
		if !c.holds(now) || !now.Since.Equal(start.Since) {
			t.Fatalf("%s did not stay %v: %+v", d.Name, c, now.History)
		}
		all := now.Counters.TxPackets + now.Counters.RxPackets - start.Counters.TxPackets - start.Counters.RxPackets
		inKernel := now.Counters.KernelTxPackets + now.Counters.KernelRxPackets -
			start.Counters.KernelTxPackets - start.Counters.KernelRxPackets
		elsewhere := inKernel
		if c.datapath == tunnel.DatapathKernel {
			elsewhere = all - inKernel
		}
		if elsewhere > all/100 {
			t.Fatalf("%s claims the %s path, but %d of %d packets took the other", d.Name, c.datapath, elsewhere, all)
		}
	}
}
