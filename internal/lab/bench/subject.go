package main

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// subject is one way to carry packets between two hosts.
type subject struct {
	// datapath is udptund's, vxlan for the kernel's own VXLAN device, or overlay for that device under udptund.
	datapath tunnel.Datapath
	checksum string
	tap      bool
	// hub relays the traffic from one tunnel into another.
	hub bool
	// defaultMTU leaves udptund's MTU to follow the path. Otherwise it is that of VXLAN,
	// because TCP's rate can jump with a few bytes of MTU.
	defaultMTU bool
	// packaged leaves the daemons only the capabilities of the systemd unit.
	packaged bool
	// multipath puts eight legs between the ends. With rerouted, one of them is dead.
	multipath, rerouted bool
	// displaced is set to send zero checksums by the kernel path, but an htb qdisc on the device keeps it from that.
	displaced bool
	// dropsZero has the router drop every zero checksum.
	dropsZero bool
	// secondPeer is set if an overlay has a peer besides the one that is measured.
	secondPeer condition
	// baseline runs the baseline program instead of the one under test.
	baseline bool
}

const (
	vxlan   tunnel.Datapath = "vxlan"
	overlay tunnel.Datapath = "overlay"
	kernel                  = tunnel.DatapathKernel
	socket                  = tunnel.DatapathSocket
)

func (s subject) String() string {
	title := map[tunnel.Datapath]string{vxlan: "VXLAN", overlay: "overlay", kernel: "udptund", socket: "udptund sockets"}[s.datapath]
	if s.hub {
		title += " hub"
	}
	title += ", " + s.checksum
	switch {
	case s.displaced:
		title = "udptund, zero, with an htb qdisc"
	case s.dropsZero:
		title += ", router drops zero"
	case s.secondPeer != "":
		title += ", another peer " + string(s.secondPeer)
	case s.tap:
		title += ", TAP"
	case s.defaultMTU:
		title += ", default MTU"
	case s.rerouted:
		title += ", one leg dead"
	case s.multipath:
		title += ", eight legs"
	case s.packaged:
		title += ", packaged"
	}
	return title
}

// row is a subject, and the one that its ratios refer to.
type row struct {
	name               string
	subject, reference subject
}

var speedRows = []row{
	besideVXLAN("zero-tun", subject{datapath: kernel, checksum: lab.Zero}),
	besideVXLAN("zero-tap", subject{datapath: kernel, checksum: lab.Zero, tap: true}),
	besideVXLAN("zero-unit", subject{datapath: kernel, checksum: lab.Zero, packaged: true}),
	besideVXLAN("zero-default-mtu", subject{datapath: kernel, checksum: lab.Zero, defaultMTU: true}),
	besideVXLAN("zero-socket", subject{datapath: socket, checksum: lab.Zero}),
	besideVXLAN("calculated-tun", subject{datapath: kernel, checksum: lab.Calculated}),
	besideVXLAN("calculated-tap", subject{datapath: kernel, checksum: lab.Calculated, tap: true}),
	besideVXLAN("calculated-unit", subject{datapath: kernel, checksum: lab.Calculated, packaged: true}),
	besideVXLAN("calculated-socket", subject{datapath: socket, checksum: lab.Calculated}),
	besideVXLAN("zero-hub", subject{datapath: kernel, checksum: lab.Zero, hub: true}),
	{
		"rerouted",
		subject{datapath: kernel, checksum: lab.Zero, multipath: true, rerouted: true},
		subject{datapath: kernel, checksum: lab.Zero, multipath: true},
	},
	{"qdisc", subject{datapath: socket, checksum: lab.Calculated, displaced: true}, subject{datapath: socket, checksum: lab.Calculated}},
	besideBaseline("baseline-kernel", subject{datapath: kernel, checksum: lab.Zero}),
	besideBaseline("baseline-socket", subject{datapath: socket, checksum: lab.Calculated}),
}

func besideVXLAN(name string, s subject) row {
	return row{name, s, subject{datapath: vxlan, checksum: s.checksum, hub: s.hub}}
}

func besideBaseline(name string, s subject) row {
	reference := s
	reference.baseline = true
	return row{name, s, reference}
}

// The hub is A. Its second tunnel leads to a third end, and has a subnet of its own.
const (
	secondDevice             = "tun1"
	hubAddress, spokeAddress = "fd79::1", "fd79::3"
)

// connect sets up the subject's tunnels, and returns a check that they have been what the title says ever since.
func (s subject) connect(t lab.T, n *lab.Network) (verify func()) {
	if s.datapath == overlay {
		return s.connectOverlay(t, n)
	}
	if s.datapath == vxlan {
		n.ConnectVXLAN(s.checksum)
		if s.dropsZero {
			n.Router.Drop(lab.ZeroChecksum())
		}
		return func() {}
	}
	a, b := n.StartPair(s.options(t))
	if s.displaced {
		addHTB(a)
		addHTB(b)
	}
	if s.rerouted {
		flows := lab.StartLegFlows(a, b)
		n.CutLeg(n.BusiestLeg())
		a.WaitFor(lab.Patience, "flows to be moved", func(status tunnel.TunnelStatus) bool { return status.Legs.Rerouted })
		flows.WaitWhole(lab.Patience)
		flows.Stop()
	}
	return s.watch(t, a, b)
}

// addHTB gives a daemon's device a qdisc whose rate is no limit.
func addHTB(d *lab.Daemon) {
	d.Run("tc", "qdisc", "replace", "dev", lab.Device, "root", "handle", "1:", "htb", "default", "1")
	d.Run("tc", "class", "add", "dev", lab.Device, "parent", "1:", "classid", "1:1", "htb", "rate", "100gbit", "burst", "10m", "cburst", "10m", "quantum", "65536")
}

func (s subject) topology(link lab.LinkKind) lab.Topology {
	if s.multipath {
		return lab.Topology{Links: link, Legs: legs}
	}
	return lab.Topology{Links: link}
}

// connectHub is connect for a hub and two spokes, B and c.
func (s subject) connectHub(t lab.T, n *lab.Network, c *lab.Host) (verify func()) {
	if s.datapath == vxlan {
		verify = s.connect(t, n)
		n.A.AddVXLAN(c, secondDevice, 2, s.checksum, hubAddress)
		c.AddVXLAN(n.A, lab.Device, 2, s.checksum, spokeAddress)
	} else {
		toSpoke := lab.AddTunnel(lab.Table{"name": secondDevice, "remote": c.Addr.String(), "vni": 2, "addresses": []string{hubAddress + "/64"}})
		verify = s.watch(t, n.Start(n.A, toSpoke, s.options(t)), n.Start(n.B, s.options(t)),
			n.Start(c, lab.Set("vni", 2), lab.Set("addresses", []string{spokeAddress + "/64"}), s.options(t)))
	}
	n.A.Forward()
	n.B.AddRoute(spokeAddress+"/128", n.A.Inner6)
	c.AddRoute(n.B.Inner6.String()+"/128", netip.MustParseAddr(hubAddress))
	return verify
}

func (s subject) options(t lab.T) lab.Option {
	if s.displaced {
		return subject{datapath: kernel, checksum: lab.Zero}.options(t)
	}
	options := []lab.Option{lab.SetDaemon("datapath", s.datapath)}
	if s.checksum == lab.Zero {
		options = append(options, lab.ZeroOn(lab.Port))
	}
	if s.tap {
		options = append(options, lab.Set("mode", tunnel.ModeTAP))
	}
	if !s.defaultMTU {
		options = append(options, lab.Set("mtu", lab.VXLANMTU))
	}
	if s.packaged {
		set := strings.ReplaceAll(strings.ToLower(" "+unitSetting(t, "AmbientCapabilities")), " cap_", ",+")
		options = append(options, lab.Wrap("setpriv", "--bounding-set", "-all"+set))
	}
	return lab.Options(options...)
}

// unitSetting reads a key of the systemd unit.
func unitSetting(t lab.T, key string) string {
	const path = "packaging/udptund.service"
	unit, err := os.ReadFile(path)
	must(t, "read the unit", err)
	setting := regexp.MustCompile(`(?m)^` + key + `=(.+)`).FindSubmatch(unit)
	if setting == nil {
		t.Fatalf("%s has no %s", path, key)
	}
	return string(setting[1])
}

// holds reports whether a tunnel runs as the subject's title says.
func (s subject) holds(status tunnel.TunnelStatus) bool {
	if status.Reason == "validating" { // Its checksums are calculated only until the verdict.
		return false
	}
	return status.State == "up" && status.Datapath == s.datapath && status.SendChecksum == s.checksum
}

// watch waits until each daemon's first tunnel runs as the title says, and returns a check that it has ever since.
func (s subject) watch(t lab.T, daemons ...*lab.Daemon) func() {
	starts := make([]tunnel.TunnelStatus, len(daemons))
	for i, d := range daemons {
		d.WaitFor(lab.Patience, fmt.Sprintf("%s checksums on the %s path", s.checksum, s.datapath), s.holds)
		starts[i] = d.Tunnel()
	}
	return func() {
		for i, d := range daemons {
			start := starts[i]
			now := d.Tunnel()
			if !s.holds(now) || !now.Since.Equal(start.Since) || now.Legs.Rerouted != start.Legs.Rerouted {
				t.Fatalf("%s changed its way of sending: %+v", d.Name, now.History)
			}
			all := now.Counters.TxPackets + now.Counters.RxPackets - start.Counters.TxPackets - start.Counters.RxPackets
			inKernel := now.Counters.KernelTxPackets + now.Counters.KernelRxPackets -
				start.Counters.KernelTxPackets - start.Counters.KernelRxPackets
			elsewhere := inKernel
			if s.datapath == kernel {
				elsewhere = all - inKernel
			}
			if s.displaced { // It still receives by the kernel path.
				elsewhere = now.Counters.KernelTxPackets - start.Counters.KernelTxPackets
			}
			if elsewhere > all/100 {
				t.Fatalf("%s claims the %s path, but %d of %d packets took the other: %+v", d.Name, s.datapath, elsewhere, all, now.History)
			}
		}
	}
}
