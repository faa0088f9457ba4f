package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const vxlanPort = 4789

// The flags of a kernel VXLAN device.
const (
	sendsZero   = "udp6zerocsumtx"
	acceptsZero = "udp6zerocsumrx"
)

var vxlanEncap = lab.Options(lab.Set("encap", "vxlan"), lab.ZeroOn(vxlanPort))

// StartVXLAN makes B a kernel VXLAN peer of A.
func (n *network) StartVXLAN(flags ...string) {
	n.t.Helper()
	n.B.Run("ip", slices.Concat(strings.Fields(fmt.Sprintf(
		"link add vxlan0 mtu 1430 up type vxlan id 1 dstport %d local %v remote %v", vxlanPort, n.B.Addr, n.A.Addr)), flags)...)
	n.B.AddAddress("vxlan0", n.B.Inner4.String()+"/24")
	n.B.AddAddress("vxlan0", n.B.Inner6.String()+"/64")
}

// RequireTrafficWithPeer resolves addresses afresh and moves bulk TCP, from each side, over IPv4 and IPv6.
func (n *network) RequireTrafficWithPeer(peerDevice string) {
	n.t.Helper()
	for from, to := range map[*lab.Host]*lab.Host{n.A: n.B, n.B: n.A} {
		n.A.Run("ip", "neighbour", "flush", "dev", lab.Device)
		n.B.Run("ip", "neighbour", "flush", "dev", peerDevice)
		from.WaitReachable(to.Inner6)
		must(n.t, lab.Transfer(from, to, to.Inner4, 1<<20))
		must(n.t, lab.Transfer(from, to, to.Inner6, 1<<20))
	}
}

func carriesTCP(p lab.Packet) bool {
	inner, ok := p.Inner()
	return ok && inner.Protocol == 6
}

func carriesARP(p lab.Packet) bool {
	_, frame := p.Carried()
	return len(frame) > 14 && string(frame[12:14]) == "\x08\x06"
}

// requireTCPChecksums fails unless packets carry TCP, all of it with zero checksums or all with calculated ones.
func requireTCPChecksums(t *testing.T, sender string, packets lab.Packets, wantZero bool) {
	t.Helper()
	tcp := packets.Where(carriesTCP)
	if wrong := tcp.Where(func(p lab.Packet) bool { return p.Zero != wantZero }); len(tcp) == 0 || len(wrong) > 0 {
		t.Errorf("%s: %d of %d TCP packets had zero checksums; want zero: %v", sender, len(tcp.Zero()), len(tcp), wantZero)
	}
}

func TestVXLANRecipeWorks(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	script := recipeAt(t, "peers.md", "Linux VXLAN").Block("sh", 0)
	config := recipeAt(t, "peers.md", "Other peers").Config(0)
	net.B.Run("sh", "-ec", script)

	net.Start(net.A, config).WaitSending(zero)

	net.RequireTrafficWithPeer("vxlan0")
}

func TestZeroGoesToKernelVXLANExactlyWhenItAcceptsZero(t *testing.T) {
	t.Parallel()
	for _, links := range []lab.LinkKind{lab.Veth, lab.NoOffloads} {
		for _, flags := range [][]string{{}, {sendsZero}, {acceptsZero}, {sendsZero, acceptsZero}} {
			t.Run(fmt.Sprint(links, flags), func(t *testing.T) {
				t.Parallel()
				eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
					net := newNetwork(t, lab.Topology{Links: links})
					accepts := slices.Contains(flags, acceptsZero)
					target := net.B.Inner6
					if links == lab.Veth {
						target = net.B.Inner4
					}
					net.StartVXLAN(flags...)
					a := net.Start(net.A, on(datapath), vxlanEncap, lab.Set("probe_address", target.String()))
					if accepts {
						a.WaitReason("validated")
						a.WaitDatapath(datapath)
					} else {
						a.WaitReason("path_drops_zero")
					}
					capture := net.Router.Capture()

					net.RequireTrafficWithPeer("vxlan0")

					packets := capture.Packets()
					requireTCPChecksums(t, "udptund", packets.From(a), accepts)
					requireTCPChecksums(t, "the peer", packets.From(net.B), slices.Contains(flags, sendsZero))
					if arp := packets.From(a).Where(carriesARP); len(arp) == 0 || len(arp.Zero()) > 0 {
						t.Errorf("%d of %d ARP frames had no checksum", len(arp.Zero()), len(arp))
					}
					if counters := a.Tunnel().Counters; datapath == tunnel.DatapathKernel && accepts && counters.KernelTxPackets == 0 {
						t.Errorf("the kernel path sent nothing: %+v", counters)
					}
				})
			})
		}
	}
}

func TestFallsBackTowardKernelVXLAN(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		net.StartVXLAN(sendsZero, acceptsZero)
		a := net.Start(net.A, on(datapath), vxlanEncap, lab.Set("probe_address", net.B.Inner6.String()))
		a.WaitSending(zero)
		stream := lab.StartStream(a, net.B, net.B.Inner4, 1<<20)
		stream.WaitMoving(lab.Patience)

		fault := net.Router.DropZeroFrom(a)
		fault.WaitHit()

		a.WaitReason("path_drops_zero")
		stream.WaitMoving(lab.Patience)
		must(t, stream.Stop())

		fault.Remove()
		a.WaitFor(2*lab.Patience, "zero to return", func(s tunnel.TunnelStatus) bool { return s.SendChecksum == zero })
	})
}

func TestFallsBackWhenLargeZeroPacketsToVXLANAreDamaged(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	net.StartVXLAN(acceptsZero)
	a := net.Start(net.A, vxlanEncap, lab.Set("probe_address", net.B.Inner4.String()))
	a.WaitSending(zero)
	stream := lab.StartStream(a, net.B, net.B.Inner4, 1<<20)
	stream.WaitMoving(lab.Patience)

	net.Router.Corrupt(1000, 0x10, lab.From(a), lab.ZeroChecksum(), lab.LongerThan(1100)).WaitHit()

	a.WaitSending(calculated)
	stream.WaitMoving(lab.Patience)
	must(t, stream.Stop())
}

func TestVXLANPeerComesBackWithANewMACAddress(t *testing.T) {
	t.Parallel()
	each(t, []string{"10.77.0.2", "fd77::2"}, func(t *testing.T, target string) {
		net := newNetwork(t)
		net.StartVXLAN(acceptsZero)
		a := net.Start(net.A, vxlanEncap, lab.Set("probe_address", target), lab.Set("keepalive_interval", "200ms"))
		a.WaitSending(zero)

		net.B.DeleteLink("vxlan0")
		a.WaitState("down")
		net.StartVXLAN(acceptsZero)

		a.WaitState("up")
		net.RequireTrafficWithPeer("vxlan0")
	})
}

// Matches for VXLAN packets that ask for a MAC address.
var (
	arpRequestInVXLAN   = lab.PayloadAt(8+12, 0x08, 0x06, 0, 1, 8, 0, 6, 4, 0, 1)
	solicitationInVXLAN = lab.PayloadAt(8+14+40, 135, 0)
)

func TestPeerCanResolveUsBeforeTheDeviceHasCarrier(t *testing.T) {
	t.Parallel()
	for target, question := range map[string]lab.Match{"10.77.0.2": arpRequestInVXLAN, "fd77::2": solicitationInVXLAN} {
		t.Run(target, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t)
			net.StartVXLAN()
			// Our own question would tell the peer our address.
			ours := net.Router.Drop(lab.From(net.A), question)
			theirs := net.Router.Count(lab.From(net.B), question)

			net.Start(net.A, vxlanEncap, lab.Set("probe_address", target)).WaitState("up")

			ours.WaitHit()
			theirs.WaitHit()
		})
	}
}

func TestTwoStandardEndsValidateEachOther(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]lab.Option{"VXLAN": vxlanEncap, "Geneve TUN": standardPeer} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
				net := newNetwork(t)

				a, b := net.StartZeroPair(on(datapath), kind,
					lab.Only(net.A, lab.Set("probe_address", net.B.Inner6.String())),
					lab.Only(net.B, lab.Set("probe_address", net.A.Inner6.String())))

				net.RequireTransfer(a, b)
			})
		})
	}
}

func TestFindsTheMTUTowardVXLANWithoutICMP(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	net.StartVXLAN(acceptsZero)
	net.B.SetMTU("vxlan0", 1280)
	fault := net.Router.Drop(lab.From(net.A), lab.LongerThan(1417))

	a := net.Start(net.A, vxlanEncap, lab.Set("probe_address", net.B.Inner6.String()))

	a.WaitFor(2*lab.Patience, "the exact MTU", func(s tunnel.TunnelStatus) bool { return s.PathMTU == 1417 && s.MTU == 1417-70 })
	fault.WaitHit()
	a.WaitSending(zero)
}

func TestWithoutAProbeAddressZeroMustBeForced(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		net.StartVXLAN(sendsZero, acceptsZero)
		capture := net.Router.Capture()
		a := net.Start(net.A, on(datapath), vxlanEncap)
		a.WaitReason("unverifiable")
		net.RequireTrafficWithPeer("vxlan0")
		if sent := capture.Packets().From(a); len(sent.Zero()) > 0 {
			t.Errorf("%d zero checksums were sent with no proof", len(sent.Zero()))
		}

		a.Reload(lab.Set("force_zero_checksum", true))

		a.WaitReason("forced")
		a.WaitDatapath(datapath)
		capture.Reset()
		net.RequireTrafficWithPeer("vxlan0")
		requireTCPChecksums(t, "udptund", capture.Packets().From(a), true)
	})
}

func TestReportsAreValidatedTowardAPeerThatCannotAnswer(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, noOffloads)
	net.StartVXLAN()
	capture := net.Router.Capture()
	a := net.Start(net.A, vxlanEncap)
	a.WaitReachable(net.B.Inner6)
	must(t, a.PingSize(net.B.Inner6, 1430))
	fullSize := func(p lab.Packet) bool { return p.Src == a.Addr && len(p.Raw) == 1500 }
	genuine := capture.WaitFor("a full-size packet", fullSize)
	capture.Reset()

	net.Router.ForgeTooBig(genuine, 1300)

	capture.WaitFor("a probe to check the report", func(p lab.Packet) bool { return p.Src == a.Addr && len(p.Raw) > 1300 })
	must(t, a.PingSize(net.B.Inner6, 1430))
	if mtu := a.Tunnel().PathMTU; mtu != 1500 {
		t.Errorf("a forged report set the path MTU to %d", mtu)
	}

	net.SetPathMTU(1400)
	must(t, lab.Transfer(a, net.B, net.B.Inner6, 1<<20))
	a.WaitFor(lab.Patience, "the true MTU", func(s tunnel.TunnelStatus) bool { return s.PathMTU == 1400 })
}
