package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// In these tests B is the hub, and A a spoke.

func (n *network) hubAndSpoke() lab.Option {
	return lab.Options(sharedKeys(n.t, "a key of sixteen or more letters"), lab.Only(n.B, lab.Set("remote", nil), lab.Set("roaming", true)))
}

// addFirewall lets in only what answers the spoke.
func (n *network) addFirewall() {
	n.Router.Nft(`table ip6 wall { chain through { type filter hook forward priority 10;
		oifname "to-a" ct state new drop; }; }`)
}

func (n *network) addNAT() {
	n.Router.Nft(`table ip6 nat { chain out { type nat hook postrouting priority 100; oifname "to-b" masquerade fully-random; }; }`)
}

func (n *network) flushNAT() {
	var udp netlink.ConntrackFilter
	must(n.t, udp.AddProtocol(unix.IPPROTO_UDP))
	must(n.t, n.Router.Do(func() error {
		_, err := netlink.ConntrackDeleteFilters(netlink.ConntrackTable, unix.AF_INET6, &udp)
		return err
	}))
}

// renumber gives A a new prefix, and stops routing the old. end says what A then does with its old address.
func (n *network) renumber(end ...string) netip.Addr {
	n.Router.AddAddress("to-a", "2001:db8:aa::fe/64")
	n.Router.Drop(lab.From(n.A), lab.UDP())
	n.Router.Run("ip", "route", "add", "blackhole", n.A.Addr.String())
	n.A.AddAddress(lab.Uplink, "2001:db8:aa::1/64")
	n.A.Run("ip", slices.Concat([]string{"address"}, end[:1], []string{n.A.Addr.String() + "/64", "dev", lab.Uplink}, end[1:])...)
	return netip.MustParseAddr("2001:db8:aa::1")
}

// requireWholeAfter wants traffic both ways to be whole within a time of a change, and the hub to have seen the spoke move.
func (n *network) requireWholeAfter(hub *lab.Daemon, limit time.Duration, change func()) {
	n.t.Helper()
	both := n.StartBothWays(lab.FlowOptions{Count: 10, Interval: 10 * time.Millisecond})
	both.FromA.WaitWhole(lab.Patience)
	waitSent(n.t, both.FromB, 1000)
	start := time.Now()

	change()

	hub.WaitFor(lab.Patience, "the move", func(s tunnel.TunnelStatus) bool { return s.PeerMoved != nil })
	took := max(both.FromA.WaitWhole(lab.Patience).Sub(start), both.FromB.WaitWhole(lab.Patience).Sub(start))
	n.t.Logf("whole after %v", took)
	if took > limit {
		n.t.Errorf("traffic was whole only after %v", took)
	}
}

func TestHubFollowsASpokeToItsNewPrefix(t *testing.T) {
	t.Parallel()
	for name, end := range map[string][]string{"deprecated": {"change", "preferred_lft", "0"}, "removed": {"del"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			punctual(t)
			net := newNetwork(t)
			net.addFirewall()
			a, b := net.StartZeroPair(net.hubAndSpoke())
			stream := lab.StartStream(b, a, a.Inner6, 200_000)
			var moved netip.Addr

			net.requireWholeAfter(b, 2500*time.Millisecond, func() { moved = net.renumber(end...) })

			stream.WaitMoving(lab.Patience)
			must(t, stream.Stop())
			waitInKernel(zero, a, b)
			net.requireKernelCarries(a, b)
			net.requireKernelCarries(b, a)
			for _, d := range []*lab.Daemon{a, b} {
				d.WaitFor(lab.Patience, "the old path to be forgotten", func(s tunnel.TunnelStatus) bool {
					return len(s.Paths) == 1 && len(s.Warnings) == 0 && (s.Local == moved.String() || s.Remote == moved.String())
				})
			}
			requireText(t, b.Output()+outputOf(t, b, "status"), "the peer has moved from [2001:db8:a::1]:6081 to [2001:db8:aa::1]:6081", "moved ")
		})
	}
}

func TestSpokesBehindOneNATWorkAndOutliveItsMemory(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t)
		third := net.AddSpoke()
		net.addNAT()
		options := lab.Options(on(datapath), lab.Only(net.B, lab.AddTunnel(lab.Table{"name": "second", "vni": 2, "addresses": "fd88::2/64"})), net.hubAndSpoke())
		a, b := net.StartZeroPair(options)
		c := net.Start(third, zeroEnabled, options, lab.Set("remote", b.Addr.String()), lab.Set("vni", 2), lab.Set("addresses", "fd88::3/64"))
		requireBothWork := func() {
			c.WaitReachable(netip.MustParseAddr("fd88::2"))
			must(t, lab.Transfer(b, c, netip.MustParseAddr("fd88::3"), 1<<20))
			a.WaitSending(zero)
			b.WaitSending(zero)
			b.WaitDatapath(datapath)
			if datapath == tunnel.DatapathKernel {
				net.requireKernelCarries(a, b)
				net.requireKernelCarries(b, a)
			}
		}
		requireBothWork()
		if paths := b.Status().Tunnels; paths[0].Remote != paths[1].Remote || paths[0].Paths[0].RemotePort == paths[1].Paths[0].RemotePort {
			t.Errorf("%+v", paths)
		}

		before := carrierChanges(b)
		net.requireWholeAfter(b, 4*time.Second, net.flushNAT)

		if after := carrierChanges(b); after != before {
			t.Errorf("the hub's carrier went off, which would end its routing sessions: %+v", b.Tunnel().History)
		}
		requireBothWork()
	})
}

func TestHubFindsEveryTunnelOfASpoke(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.addNAT()
	more := func(end *lab.Host, vni int) lab.Option {
		address := fmt.Sprintf("fd8%d::%d/64", vni, end.Inner4.As4()[3])
		return lab.Only(end, lab.AddTunnel(lab.Table{"name": fmt.Sprint("more", vni), "vni": vni, "addresses": address}))
	}
	roaming := net.hubAndSpoke()
	a, b := net.StartZeroPair(more(net.A, 2), more(net.B, 2), more(net.A, 3), more(net.B, 3), roaming)
	net.StartBothWays(steadyFlows) // Its counts are answered, so the path as a whole is never silent for long.
	requireAllWork := func(vnis ...int) {
		for _, vni := range vnis {
			b.WaitReachable(netip.MustParseAddr(fmt.Sprintf("fd8%d::1", vni)))
		}
	}
	requireAllWork(2, 3)

	net.flushNAT()
	b.WaitFor(lab.Patience, "the move", func(s tunnel.TunnelStatus) bool { return s.PeerMoved != nil })
	requireAllWork(2, 3)

	a.Reload(more(net.A, 4), roaming)
	warns := func() bool { return warnsAbout("unknown_vni", "VNI 4")(a.TunnelNamed("more4")) }
	lab.Wait(t, lab.Patience, "a warning on the tunnel that the hub lacks", warns)
	a.WaitFor(lab.Patience, "none on the others", func(s tunnel.TunnelStatus) bool { return len(s.Warnings) == 0 })

	b.Reload(more(net.B, 4), roaming)
	requireAllWork(4)
	lab.Wait(t, lab.Patience, "the warning to end", func() bool { return !warns() })
}

func TestHubWaitsForAReleasedSpokeAndKeepsItThroughAReloadAndARestart(t *testing.T) {
	t.Parallel()
	punctual(t)
	net := newNetwork(t)
	options := lab.Options(zeroEnabled, net.hubAndSpoke())
	b := net.Start(net.B, options, managed)
	b.WaitFor(lab.Patience, "it to wait", waitingBecause("the peer roams"))

	a := net.Start(net.A, options, lab.Binary(releasedBinary(t, "0.2.0")))

	waitInKernel(zero, a, b)
	a.WaitReachable(b.Inner6)
	net.requireNoLoss(func() {
		b.Reload(lab.Set("routes", []string{"10.99.0.0/16"}))
		b.Restart()
	})
	if strings.Contains(b.Output(), "has proven") {
		t.Error("the path had to be learned again")
	}
}

func TestHubFollowsTheSpokesChoiceOfUplink(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(net.AddBackup(), net.hubAndSpoke())
	sendsTo := func(addr netip.Addr) func(tunnel.TunnelStatus) bool {
		return func(s tunnel.TunnelStatus) bool { return s.Remote == addr.String() && s.State == "up" }
	}
	b.WaitFor(lab.Patience, "both paths", func(s tunnel.TunnelStatus) bool { return len(s.Paths) == 2 && sendsTo(a.Addr)(s) })
	a.WaitPaths(lab.Patience, 0)

	// Both paths work throughout, so only the spoke's word can move the hub.
	net.requireNoLoss(func() {
		a.Reload(lab.Set("local", []string{lab.Backup, lab.Uplink}))
		b.WaitFor(lab.Patience, "the spoke's new choice", sendsTo(lab.BackupAddr))
	})

	net.Router.Drop(lab.FromUplink(lab.Backup))
	b.WaitFor(lab.Patience, "the other uplink", sendsTo(a.Addr))
	net.RequireTransfer(b, a)
}

func TestRecordedAndForgedPacketsMoveNothing(t *testing.T) {
	t.Parallel()
	heavy(t)
	net := newNetwork(t)
	third := net.AddSpoke()
	recording := net.Router.Capture()
	// This spoke has another key.
	stranger := net.Start(third, sharedKeys(t, "another key of sixteen letters"), lab.Set("remote", net.B.Addr.String()))
	recording.WaitFor("its request", func(p lab.Packet) bool { return p.Src == third.Addr && p.IsControl() })
	stranger.Stop()
	a, b := net.StartZeroPair(net.hubAndSpoke())
	net.RequireTransfer(a, b)
	packets := recording.Packets().Where(func(p lab.Packet) bool { return p.Dst == b.Addr && p.DstPort == lab.Port && len(p.Raw) < 1400 })
	recording.Stop()
	for i := range packets {
		packets[i].Src = third.Addr
	}
	packets = slices.Concat(packets, slices.Repeat(packets[:4], len(packets)/4)) // The first are introductions.
	replies := net.Router.Count(lab.From(b), lab.UDP(), lab.To(third))
	flood := func(span time.Duration) {
		start := time.Now()
		for i := 0; time.Since(start) < span; i++ {
			time.Sleep(time.Until(start.Add(time.Duration(i) * 100 * time.Microsecond)))
			third.Inject(packets[i%len(packets)])
		}
	}
	flood(time.Second)
	memory := b.ResidentMiB()
	since := time.Now()

	net.requireNoLoss(func() { flood(4 * time.Second) })

	requireUnchangedSince(t, since, a, b)
	s := b.Tunnel()
	if s.PeerMoved != nil || len(s.Paths) != 1 || s.Drops["unknown_peer"] == 0 || s.Drops["auth_failed"] == 0 || s.Drops["replayed"] == 0 {
		t.Errorf("%+v", s)
	}
	if grown := b.ResidentMiB() - memory; grown > 3 || replies.Hits() > 20 || strings.Count(b.Output(), "[WARN]") > 1 {
		t.Errorf("the hub grew by %.1f MiB, and sent %d challenges", grown, replies.Hits())
	}
}

func TestHubRecipeWorks(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	manual := recipeAt(t, "uplinks.md", "Peers that move")
	key := sharedKeys(t, oldKey)
	net.addFirewall()

	b := net.Start(net.B, manual.Config(0), key)
	a := net.Start(net.A, manual.Config(1), key)

	a.WaitReachable(b.Inner6)
	net.RequireTransfer(b, a)
}
