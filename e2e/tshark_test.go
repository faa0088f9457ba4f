package e2e

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// sendEveryKind has A send IP packets of both families, large and small, and whatever `probe` sends.
func sendEveryKind(t *testing.T, net *network, a *lab.Daemon) {
	t.Helper()
	a.WaitReachable(net.B.Inner6)
	a.WaitReachable(net.B.Inner4)
	must(t, lab.Transfer(a, net.B, net.B.Inner6, 16<<10))
	must(t, lab.Transfer(a, net.B, net.B.Inner4, 16<<10))
	if d := diagnose(t, a); a.Tunnel().Peer == tunnel.PeerUdptund && d.Inbound == nil {
		t.Error("the peer's survey is missing")
	}
}

func TestTsharkDecodesEverythingThatWeSend(t *testing.T) {
	t.Parallel()
	const outerZero, outerGood = "udp.checksum#1 == 0", "udp.checksum.status#1 == 1"
	keyed := func(net *network, options ...lab.Option) *lab.Daemon {
		a := net.Prepare(net.A, options...)
		b := net.Prepare(net.B, options...)
		for _, d := range []*lab.Daemon{a, b} {
			d.Configure(lab.Set("key_file", d.WriteFile("key", strings.Repeat("0123456789abcdef", 4)+"\n")))
			d.Start()
		}
		return a
	}
	for name, c := range map[string]struct {
		topology lab.Topology
		start    func(*network) *lab.Daemon
		// kinds are display filters that must each match some packet.
		kinds []string
	}{
		"TUN on the kernel path": {noOffloads, func(net *network) *lab.Daemon {
			a, _ := net.StartZeroPair(on(tunnel.DatapathKernel))
			a.WaitDatapath(tunnel.DatapathKernel)
			return a
		}, []string{"ip && tcp && " + outerZero, "geneve.flags.oam == 1 && " + outerZero, "geneve.flags.oam == 1 && " + outerGood}},
		"TUN, checksummed and fragmented": {lab.Topology{Links: lab.NoOffloads, MTU: 1280}, func(net *network) *lab.Daemon {
			a, _ := net.StartPair(lab.Set("crc", "all"))
			return a
		}, []string{"geneve.option.class == 0xff36 && tcp && ipv6.fragment && " + outerGood}},
		"TAP with a key": {noOffloads, func(net *network) *lab.Daemon {
			a := keyed(net, zeroEnabled, tapMode, on(tunnel.DatapathSocket))
			a.WaitSending(zero)
			return a
		}, []string{"arp && count(geneve.option.class) == 2 && " + outerZero, "tcp && count(geneve.option.class) == 1"}},
		"VXLAN with IPv4 echoes": {noOffloads, func(net *network) *lab.Daemon {
			net.StartVXLAN(acceptsZero)
			a := net.Start(net.A, vxlanEncap, lab.Set("probe_address", net.B.Inner4.String()))
			a.WaitSending(zero)
			return a
		}, []string{"vxlan && arp && " + outerGood, "icmp.type == 8 && frame.len == 1500", "vxlan && tcp && " + outerZero}},
		"VXLAN with IPv6 echoes": {noOffloads, func(net *network) *lab.Daemon {
			net.StartVXLAN()
			defer net.Router.Drop(lab.From(net.A), solicitationInVXLAN).Remove() // so that the peer has to ask
			a := net.Start(net.A, vxlanEncap, lab.Set("probe_address", net.B.Inner6.String()))
			a.WaitState("up")
			return a
		}, []string{"vxlan && icmpv6.type == 135", "vxlan && icmpv6.type == 136", "icmpv6.type == 128 && " + outerZero}},
		"VXLAN with nothing to answer": {noOffloads, func(net *network) *lab.Daemon {
			net.StartVXLAN()
			return net.Start(net.A, vxlanEncap)
		}, []string{"vxlan && ipv6.nxt == 59"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, c.topology)
			capture := net.Router.Capture()
			a := c.start(net)
			a.WaitState("up")

			sendEveryKind(t, net, a)

			file := filepath.Join(t.TempDir(), "sent.pcap")
			must(t, capture.Packets().From(a).WritePcap(file))
			faults := []string{
				"_ws.malformed", "udp.checksum.status == 0", "tcp.checksum.status == 0", "ip.checksum.status == 0",
				"icmp.checksum.status == 0", "icmpv6.checksum.status == 0",
				"udp && !geneve && !vxlan", "udp.checksum#1 != 0 && udp.checksum.status#1 != 1",
			}
			for i, count := range countWithTshark(t, net, file, slices.Concat(faults, c.kinds)) {
				if i < len(faults) && count != "0" {
					t.Errorf("%s packets match %q", count, faults[i])
				} else if i >= len(faults) && count == "0" {
					t.Errorf("no packet matches %q", c.kinds[i-len(faults)])
				}
			}
		})
	}
}

// countWithTshark returns how many packets match each display filter, in one slow start of tshark.
func countWithTshark(t *testing.T, net *network, file string, filters []string) (counts []string) {
	t.Helper()
	// TCP's bytes are the test's own, and no protocol that a guess from the port might suggest.
	table := net.A.Run("tshark", "-n", "-q", "-r", file, "-d", "tcp.port==1-65535,echo",
		"-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-o", "ip.check_checksum:TRUE",
		"-o", "udp.ignore_ipv6_zero_checksum:TRUE", "-z", "io,stat,0,"+strings.Join(filters, ","))
	_, row, _ := strings.Cut(table, "<>")
	row, _, _ = strings.Cut(row, "\n")
	// After the interval, each filter has a column of frames and one of bytes.
	cells := strings.Split(row, "|")
	if len(cells) < 2*len(filters)+1 {
		t.Fatalf("tshark printed:\n%s", table)
	}
	for i := range filters {
		counts = append(counts, strings.TrimSpace(cells[1+2*i]))
	}
	return counts
}
