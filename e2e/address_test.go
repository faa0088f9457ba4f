package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func waitingBecause(cause string) func(tunnel.TunnelStatus) bool {
	return func(s tunnel.TunnelStatus) bool { return s.State == "waiting" && strings.Contains(s.Detail, cause) }
}

func TestTemporaryAddressNeverBecomesTheOuterSource(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	capture := net.Router.Capture()

	a.Sysctl("net.ipv6.conf.eth0.use_tempaddr", "2")
	a.Run("ip", "address", "change", a.Addr.String()+"/64", "dev", lab.Uplink, "mngtmpaddr", "nodad")
	lab.Wait(t, lab.Patience, "the kernel to prefer a temporary address", func() bool {
		return !strings.Contains(a.Run("ip", "route", "get", b.Addr.String()), "src "+a.Addr.String()+" ")
	})

	net.RequireTransfer(a, b)
	a.Restart()
	a.WaitSending(zero)
	a.WaitReachable(b.Inner6)
	for _, p := range capture.Packets() {
		if p.DstPort == lab.Port && p.Dst == b.Addr && p.Src != a.Addr {
			t.Fatalf("an outer packet came from %v", p.Src)
		}
	}
}

func TestTunnelWaitsForItsLocalAddress(t *testing.T) {
	t.Parallel()
	const local = "2001:db8:a::2"
	net := newNetwork(t)
	a := net.Start(net.A, zeroEnabled, lab.Set("local", local))
	b := net.Start(net.B, zeroEnabled, lab.Set("remote", local))
	a.WaitFor(lab.Patience, "waiting for the absent address", waitingBecause(local))

	// Duplicate address detection lasts 100 s, until its probes are hurried.
	a.Sysctl("net.ipv6.conf.eth0.accept_dad", "1")
	a.Sysctl("net.ipv6.conf.eth0.dad_transmits", "100")
	a.Run("ip", "address", "add", local+"/64", "dev", lab.Uplink)
	a.WaitFor(lab.Patience, "waiting for the tentative address", waitingBecause("tentative"))
	a.Sysctl("net.ipv6.neigh.eth0.retrans_time_ms", "10")

	a.WaitSending(zero)
	a.WaitReachable(b.Inner6)

	a.DeleteAddress(lab.Uplink, local+"/64")
	a.WaitFor(lab.Patience, "waiting for the removed address", waitingBecause(local))
	a.AddAddress(lab.Uplink, local+"/64")
	a.WaitSending(zero)
	a.WaitReachable(b.Inner6)
}

func TestSameLinkLocalPeerOnTwoLinks(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		connect := func(link string) {
			lab.Connect(net.A, link, net.B, link, lab.Veth)
			net.A.AddAddress(link, "fe80::1/64")
			net.B.AddAddress(link, "fe80::2/64")
		}
		tunnels := func(own, peer int) lab.Option {
			return func(c *lab.Config) {
				c.Tunnels = nil
				for i := 1; i <= 2; i++ {
					c.Tunnels = append(c.Tunnels, lab.Table{
						"name": fmt.Sprint("tun", i), "addresses": fmt.Sprintf("fd77:%d::%d/64", i, own),
						"local": fmt.Sprintf("fe80::%d%%link%d", own, i), "remote": fmt.Sprintf("fe80::%d%%link%d", peer, i),
					})
				}
			}
		}
		connect("link1")
		connect("link2")
		a := net.Start(net.A, zeroEnabled, on(datapath), tunnels(1, 2))
		b := net.Start(net.B, zeroEnabled, on(datapath), tunnels(2, 1))
		requireOwnLink := func(own, other int) {
			t.Helper()
			name := fmt.Sprint("tun", own)
			peer := netip.MustParseAddr(fmt.Sprintf("fd77:%d::2", own))
			lab.Wait(t, lab.Patience, name+" to send zero checksums on its datapath", func() bool {
				s := a.TunnelNamed(name)
				return s.SendChecksum == zero && s.Datapath == datapath && a.Ping(peer) == nil
			})
			right := b.CaptureOn(fmt.Sprint("link", own))
			wrong := b.CaptureOn(fmt.Sprint("link", other))
			must(t, lab.Transfer(a, b, peer, 1<<16))
			carries := func(p lab.Packet) bool {
				inner, ok := p.Inner()
				return ok && (inner.Dst == peer || inner.Src == peer)
			}
			onRight := len(right.Packets().Data().Where(carries))
			onWrong := len(wrong.Packets().Data().Where(carries))
			if onRight == 0 || onWrong > 0 {
				t.Errorf("%s sent %d packets on its own link, and %d on the other", name, onRight, onWrong)
			}
		}
		requireOwnLink(1, 2)
		requireOwnLink(2, 1)

		a.DeleteLink("link1")
		a.WaitFor(lab.Patience, "waiting for the link", waitingBecause("link1"))
		must(t, a.Ping(netip.MustParseAddr("fd77:2::2")))
		connect("link1")

		requireOwnLink(1, 2)
		requireOwnLink(2, 1)
	})
}

// nameServer answers every AAAA query in a host with one address, or says that the name does not exist.
type nameServer struct {
	address atomic.Pointer[netip.Addr]
	// option gives a daemon a private /etc/resolv.conf that names this server.
	option lab.Option
}

func newNameServer(t *testing.T, host *lab.Host) *nameServer {
	t.Helper()
	resolvConf := filepath.Join(t.TempDir(), "resolv.conf")
	must(t, os.WriteFile(resolvConf, []byte("nameserver ::1\n"), 0o600))
	s := &nameServer{option: lab.Wrap("unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/resolv.conf && exec "$@"`, resolvConf)}
	conn := host.ListenUDP(netip.IPv6Loopback(), 53)
	go func() {
		for query := make([]byte, 1500); ; {
			n, client, err := conn.ReadFromUDPAddrPort(query)
			if err != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(s.answer(query[:n]), client) // the resolver asks again
		}
	}()
	return s
}

func (s *nameServer) answer(query []byte) []byte {
	var q layers.DNS
	if q.DecodeFromBytes(query, gopacket.NilDecodeFeedback) != nil || len(q.Questions) != 1 {
		return nil
	}
	reply := layers.DNS{ID: q.ID, QR: true, AA: true, RA: true, Questions: q.Questions}
	if addr := s.address.Load(); addr == nil {
		reply.ResponseCode = layers.DNSResponseCodeNXDomain
	} else if q.Questions[0].Type == layers.DNSTypeAAAA {
		reply.Answers = []layers.DNSResourceRecord{{Name: q.Questions[0].Name, Type: layers.DNSTypeAAAA, Class: layers.DNSClassIN, IP: addr.AsSlice()}}
	}
	out := gopacket.NewSerializeBuffer()
	if reply.SerializeTo(out, gopacket.SerializeOptions{FixLengths: true}) != nil {
		return nil
	}
	return out.Bytes()
}

func TestRemoteNameIsResolvedAgainAndValidatedAfresh(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	dns := newNameServer(t, net.A)
	a := net.Start(net.A, zeroEnabled, dns.option, lab.Set("remote", "peer.test"))
	b := net.Start(net.B, zeroEnabled)
	a.WaitFor(lab.Patience, "waiting for the name", waitingBecause("peer.test"))

	dns.address.Store(&b.Addr)

	a.WaitSending(zero)
	a.WaitReachable(b.Inner6)
	index := a.Link(lab.Device).Attrs().Index
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{})

	// The peer moves to an address that zero checksums do not reach.
	moved := netip.MustParseAddr("2001:db8:b::2")
	net.Router.Nft(fmt.Sprintf(`table ip6 moved { chain forward { type filter hook forward priority 0; ip6 daddr %v udp checksum 0 drop; }; }`, moved))
	capture := net.Router.Capture()
	b.AddAddress(lab.Uplink, moved.String()+"/64")
	b.Reload(lab.Set("local", moved.String()))
	dns.address.Store(&moved)

	a.WaitReason("path_drops_zero")
	flows.WaitWhole(lab.Patience)
	if s := a.Tunnel(); s.Remote != moved.String() || a.Link(lab.Device).Attrs().Index != index {
		t.Errorf("want the same device and the new address, got remote %s", s.Remote)
	}
	if unproven := capture.Packets().Data().Zero().Where(func(p lab.Packet) bool { return p.Dst == moved }); len(unproven) > 0 {
		t.Errorf("%d data packets went to the new address on the old verdict", len(unproven))
	}
}
