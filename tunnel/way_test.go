package tunnel_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/tunnel"
)

// In these tests b is a hub whose peer roams, and a is its spoke. A stream sends 100 packets a second.

const (
	natAddress = "2001:db8:99::1"
	addressB2  = "2001:db8:b2::1"
)

func interval(d time.Duration) edit { return func(s *tunnel.Spec) { s.KeepaliveInterval = d } }

// startSpoke applies the edits to the spoke, and their keepalive interval to the hub too.
func (w *world) startSpoke(edits ...edit) {
	w.Helper()
	spoke := spec("tun0", "", append([]edit{keyed, remotes(addressB)}, edits...)...)
	w.b.start(spec("tun0", "", roams, interval(spoke.KeepaliveInterval)))
	w.a.start(spoke)
	w.a.awaitZero()
	w.b.awaitZero()
	time.Sleep(15 * time.Second)
}

func (w *world) bothWays() (out, back stream) {
	out, back = w.a.stream(w.b, "tun0"), w.b.stream(w.a, "tun0")
	time.Sleep(3*time.Second + rand.N(time.Second)) // A fault may come at any moment between two requests.
	return out, back
}

// requireWholeAfter wants a fault to lose packets, and traffic both ways to be whole again within a time.
func (w *world) requireWholeAfter(limit time.Duration, fault func()) {
	w.Helper()
	out, back := w.bothWays()
	fault()
	time.Sleep(limit)
	_, lostOut := out.stop()
	_, lostBack := back.stop()
	if lostOut+lostBack == 0 {
		w.Error("the fault lost nothing")
	}
	w.requireTransfer("tun0")
}

// dropOn drops the packets that pass a link, either way, and for which lost holds. It must come before any NAT.
func (w *world) dropOn(link *fake.Link, lost func(p *fake.Packet, inward bool) bool) (hits *atomic.Int64, mend func()) {
	hits = new(atomic.Int64)
	return hits, w.AddFilter(func(p *fake.Packet) bool {
		inward := link.Holds(p.To.Addr())
		if (inward || p.Link == link) && lost(p, inward) {
			hits.Add(1)
			return false
		}
		return true
	})
}

func (n *node) requireUndisturbed(paths int) {
	n.Helper()
	s := n.first()
	down := slices.ContainsFunc(s.Paths, func(p tunnel.PathStatus) bool { return p.State != "up" })
	if len(s.Paths) != paths || down || len(s.Warnings) > 0 || n.Device("tun0").State().CarrierLosses > 0 {
		n.Errorf("want %d paths that are up, and no warning: %+v", paths, s)
	}
}

func TestFakeTwoUplinksShareOneNATAddress(t *testing.T) {
	simulate(t, func(w *world) {
		var dead atomic.Bool
		w.dropOn(w.a.link, func(*fake.Packet, bool) bool { return dead.Load() })
		w.AddNAT(natAddress, w.a.link, w.a.AddLink("lte0", addressA2))
		w.startSpoke(locals("wan0", "lte0"))
		out, back := w.bothWays()

		time.Sleep(time.Minute)

		w.requireLoss(0, out, back)
		w.a.requireUndisturbed(2)
		w.b.requireUndisturbed(2)
		if paths := w.b.first().Paths; paths[0].Remote != natAddress || paths[1].Remote != natAddress {
			w.Errorf("%+v", paths)
		}
		w.requireWholeAfter(1500*time.Millisecond, func() { dead.Store(true) })
	})
}

func TestFakeLargestConfigFitsTheHub(t *testing.T) {
	simulate(t, func(w *world) {
		links, hubs := []string{"wan0"}, []string{addressB}
		for i := 1; i < 4; i++ {
			links = append(links, w.a.AddLink(fmt.Sprint("wan", i), fmt.Sprintf("2001:db8:a%d::1", i)).Name)
			hubs = append(hubs, fmt.Sprintf("2001:db8:b%d::1", i))
			w.b.link.AddAddress(hubs[i])
		}
		w.startSpoke(locals(links...), remotes(hubs...))
		out, back := w.bothWays()

		time.Sleep(time.Minute)

		w.requireLoss(0, out, back)
		w.a.requireUndisturbed(16)
		w.b.requireUndisturbed(16)
	})
}

func TestFakeHubLeavesAnUplinkThatLosesItsData(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.AddLink("lte0", addressA2)
		w.startSpoke(locals("wan0", "lte0"))

		w.requireWholeAfter(8*time.Second, func() {
			w.dropOn(w.a.link, func(_ *fake.Packet, inward bool) bool { return inward && rand.IntN(5) == 0 })
		})

		_, back := w.bothWays()
		time.Sleep(5 * time.Minute)
		w.requireLoss(0, back)
	})
}

func TestFakeUplinkThatLosesOnlyLargePacketsIsNotGoneBackTo(t *testing.T) {
	simulate(t, func(w *world) {
		w.startUplinks()
		large := func() stream { return startStream(w.T, w.a.Device("tun0"), w.b.Device("tun0"), 1300) }
		first := large()
		hits, mend := w.dropOn(w.a.link, func(p *fake.Packet, _ bool) bool { return p.Size > 1000 && rand.IntN(5) == 0 })
		w.a.await(10*time.Second, "the backup", func(s tunnel.TunnelStatus) bool { return s.Paths[1].InUse })
		first.stop()
		before := hits.Load()

		later := large()
		time.Sleep(15 * time.Minute)

		if s := w.a.first(); s.Counters.PathSwitches != 1 || !warns(s, "path_unusable") || hits.Load() == before {
			w.Errorf("after %d more losses: %+v", hits.Load()-before, s)
		}
		mend()
		w.a.await(3*time.Minute, "the way back", func(s tunnel.TunnelStatus) bool { return s.Paths[0].InUse })
		w.requireLoss(0, later)
	})
}

func TestFakePathThatDeliversIsNotLeftForBeingLate(t *testing.T) {
	for name, inward := range map[string]bool{"a queue fills on the way out": false, "the answers are held up": true} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.startUplinks()
				out := w.a.stream(w.b, "tun0")
				time.Sleep(3 * time.Second)
				began := time.Now()

				w.dropOn(w.a.link, func(p *fake.Packet, isInward bool) bool {
					if isInward && inward {
						p.Delay = time.Second
					} else if !isInward && !inward {
						p.Delay = min(2*time.Since(began), time.Second) // A third of the data still gets through meanwhile.
					}
					return false
				})

				time.Sleep(30 * time.Second)
				if s := w.a.first(); s.Counters.PathSwitches > 0 || s.RTTMillis < 900 {
					w.Errorf("%+v", s)
				}
				out.stop()
			})
		})
	}
}

func TestFakeFollowingDoesNotDependOnTheKeepaliveInterval(t *testing.T) {
	const move, introduction = 1500 * time.Millisecond, 2500 * time.Millisecond
	for name, c := range map[string]struct {
		limit time.Duration
		local []string
		fault func(*world, *fake.NAT)
	}{
		"the NAT forgets":      {introduction, nil, func(_ *world, nat *fake.NAT) { nat.Forget() }},
		"the NAT moves":        {introduction, nil, func(_ *world, nat *fake.NAT) { nat.Move("2001:db8:98::1") }},
		"the hub starts cold":  {introduction, nil, func(w *world, _ *fake.NAT) { w.b.restart() }},
		"an uplink dies":       {move, []string{"wan0", "lte0"}, func(_ *world, nat *fake.NAT) { nat.KillMappings() }},
		"the address is taken": {move, nil, func(w *world, _ *fake.NAT) { w.a.link.RemoveAddress(addressA) }},
	} {
		for _, every := range []time.Duration{time.Second, 20 * time.Second} {
			t.Run(fmt.Sprint(name, ", keepalives of ", every), func(t *testing.T) {
				simulate(t, func(w *world) {
					w.a.AddLink("lte0", addressA2)
					nat := w.AddNAT(natAddress, w.a.link)
					w.startSpoke(interval(every), locals(c.local...))

					w.requireWholeAfter(c.limit, func() { c.fault(w, nat) })

					if w.a.Device("tun0").State().CarrierLosses > 0 {
						w.Error("the spoke's carrier went off")
					}
				})
			})
		}
	}
}

// The old addresses stay on the host, and stay preferred.
func TestFakeSpokeFollowsAnyNumberOfNewPrefixes(t *testing.T) {
	simulate(t, func(w *world) {
		var routed atomic.Pointer[netip.Addr]
		routed.Store(new(netip.MustParseAddr(addressA)))
		w.dropOn(w.a.link, func(p *fake.Packet, _ bool) bool {
			return p.From.Addr() != *routed.Load() && p.To.Addr() != *routed.Load()
		})
		renumber := func(i int) {
			address := fmt.Sprintf("2001:db8:a:%d::1", i)
			w.a.link.AddAddress(address)
			routed.Store(new(netip.MustParseAddr(address)))
		}
		w.startSpoke()

		w.requireWholeAfter(1500*time.Millisecond, func() { renumber(1) })
		w.requireWholeAfter(5*time.Second, func() {
			for i, pause := range []int{100, 300, 700, 1500} {
				renumber(2 + i)
				time.Sleep(time.Duration(pause) * time.Millisecond)
			}
			renumber(6)
		})

		time.Sleep(20 * time.Second)
		if s := w.a.first(); len(s.Paths) != 1 || s.Local != routed.Load().String() || len(w.b.first().Paths) != 1 || w.a.OpenPorts() != 16 {
			w.Errorf("%d ports; %+v", w.a.OpenPorts(), s)
		}
	})
}

func TestFakeSpokeThatStartsOnTheWrongAddressFindsTheRightOne(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.link.AddAddress(addressA2)
		w.cut(addressA)
		w.b.start(spec("tun0", "", roams))
		w.a.start(spec("tun0", addressB, keyed))
		if s := w.a.first(); s.Local != addressA {
			w.Fatalf("%+v", s)
		}

		w.a.await(5*time.Second, "the other address", func(s tunnel.TunnelStatus) bool { return s.State == "up" && s.Local == addressA2 })
	})
}

func TestFakeFreshPortGetsPastDeadMappings(t *testing.T) {
	simulate(t, func(w *world) {
		nat := w.AddNAT(natAddress, w.a.link)
		w.startSpoke()

		for range 3 {
			w.requireWholeAfter(12*time.Second, nat.KillMappings)
		}

		if s := w.a.first(); len(s.Paths) != 1 || s.Paths[0].LocalPort == 0 {
			w.Errorf("%+v", s)
		}
	})
}

func TestFakeAddressThatWorkedIsKeptForAPeerThatDoesNotRoam(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.AddLink("lte0", addressA2)
		w.startPair()
		var tried atomic.Int64
		w.AddFilter(func(p *fake.Packet) bool {
			if p.From.Addr().String() == addressA2 {
				tried.Add(1)
			}
			return true
		})

		mend := w.cut(addressA)
		time.Sleep(10 * time.Minute)
		mend()

		w.a.await(3*time.Second, "the same address", func(s tunnel.TunnelStatus) bool { return s.State == "up" && s.Local == addressA })
		if tried.Load() == 0 || strings.Contains(w.b.log.String(), "unknown_peer") {
			w.Errorf("the other address sent %d packets, and the peer logged:\n%s", tried.Load(), w.b.log.String())
		}
	})
}

func TestFakeHubThatWasOnlyAwayLeavesTheSpokeOnItsUplink(t *testing.T) {
	for outage := 5 * time.Second; outage < 15*time.Second; outage += time.Second {
		simulate(t, func(w *world) {
			w.a.AddLink("lte0", addressA2)
			w.startSpoke(func(s *tunnel.Spec) { s.FixedSourcePort = true })

			w.b.stop()
			time.Sleep(outage)
			w.b.restart()

			time.Sleep(30 * time.Second)
			if s := w.a.first(); s.State != "up" || s.Local != addressA || len(s.Paths) != 1 {
				w.Errorf("after %v: %+v", outage, s)
			}
		})
	}
}

// A trial that the spoke has dropped leaves the hub with a path whose probes all go unanswered.
func TestFakeHubValidatesAPathThatWasDroppedAndTakenAgain(t *testing.T) {
	for late := time.Second; late < 2*time.Second; late += 100 * time.Millisecond {
		for _, pause := range []time.Duration{time.Second, 2500 * time.Millisecond, 4 * time.Second} {
			simulate(t, func(w *world) {
				w.a.AddLink("lte0", addressA2)
				w.a.start(spec("tun0", addressB, keyed))
				time.Sleep(late)
				w.b.start(spec("tun0", "", roams))
				w.b.awaitState("up")
				w.a.stream(w.b, "tun0")
				w.b.stream(w.a, "tun0")
				time.Sleep(pause)

				w.cut(addressA)

				w.b.await(10*time.Second, fmt.Sprint("zero, after ", late, pause), func(s tunnel.TunnelStatus) bool {
					return s.Remote == addressA2 && s.SendChecksum == "zero"
				})
			})
		}
	}
}

func TestFakeNewSpokeGetsADeadOnesNATPort(t *testing.T) {
	simulate(t, func(w *world) {
		c := w.addNode("c", "2001:db8:c::1")
		nat := w.AddNAT(natAddress, w.a.link, c.link)
		otherKey := func(s *tunnel.Spec) { s.Keys = []tunnel.Key{tunnel.NewKey("another sixteen characters")} }
		w.b.start(spec("tun0", "", roams), spec("tun1", "", roams, vni(2), otherKey))
		w.a.start(spec("tun0", addressB, keyed))
		w.b.awaitZero()

		// The new one has the same inside address too.
		w.a.stop()
		w.a.link.RemoveAddress(addressA)
		c.link.AddAddress(addressA)
		nat.Reboot()
		c.start(spec("tun1", addressB, vni(2), otherKey, locals(addressA)))

		c.await(time.Second, "the hub", func(s tunnel.TunnelStatus) bool { return s.State == "up" })
		s := w.b.Status().Tunnels
		if s[1].State != "up" || s[0].Paths[0].RemotePort != s[1].Paths[0].RemotePort {
			w.Errorf("%+v", s)
		}
	})
}

func TestFakeHubBehindAPortForward(t *testing.T) {
	simulate(t, func(w *world) {
		outside, inside := netip.MustParseAddrPort("["+natAddress+"]:16081"), netip.MustParseAddrPort("["+addressB+"]:6081")
		w.AddFilter(func(p *fake.Packet) bool {
			switch {
			case p.To == outside:
				p.To = inside
			case p.From == inside:
				p.From = outside
			default:
				return false
			}
			return true
		})

		w.startSpoke(remotes(outside.String()))

		w.requireTransfer("tun0")
		w.a.requireUndisturbed(1)
		w.b.requireUndisturbed(1)
	})
}

func TestFakeEndsAgreeOnTheMTUWhileTheNarrowerUplinkIsDead(t *testing.T) {
	simulate(t, func(w *world) {
		narrow := w.a.AddLink("lte0", addressA2)
		narrow.SetMTU(1400)
		w.startSpoke(locals("wan0", "lte0"))
		require := func(when string, mtu int) {
			if a, b := w.a.Device("tun0").State().MTU, w.b.Device("tun0").State().MTU; a != mtu || b != mtu {
				w.Errorf("%s, the MTUs are %d and %d, not %d", when, a, b, mtu)
			}
		}
		require("at first", 1332)

		w.cut(addressA2)
		time.Sleep(30 * time.Second)
		if paths := w.b.first().Paths; len(paths) != 1 {
			w.Errorf("the hub has not forgotten the path: %+v", paths)
		}
		require("while it is dead", 1332)

		w.b.restart()
		time.Sleep(5 * time.Second)
		require("after the hub's restart", 1332)

		w.a.reload(spec("tun0", addressB, keyed, locals("wan0")))
		time.Sleep(2 * time.Second)
		require("without it", 1432)
	})
}

func TestFakeCopyOfASpokeIsNamedButItsRestartIsNot(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.AddLink("lte0", addressA2)
		w.startSpoke(locals("wan0", "lte0"))
		w.a.stop()
		w.a.start(spec("tun0", addressB, keyed, locals("wan0")))
		time.Sleep(time.Minute)
		if strings.Contains(w.b.log.String(), "duplicate_peer") {
			w.Error("a restart was taken for a copy")
		}

		const copied = "2001:db8:c::1"
		w.addNode("c", copied).start(spec("tun0", addressB, keyed))

		for range 10 {
			time.Sleep(10 * time.Second)
			if text := fmt.Sprint(w.b.first().Warnings); !strings.Contains(text, addressA) || !strings.Contains(text, copied) {
				w.Fatalf("the warnings are %s", text)
			}
		}
	})
}

// record keeps the control messages that match.
func (w *world) record(matches func(fake.Packet, message.Message) bool) (recorded func() []fake.Packet) {
	var list atomic.Pointer[[]fake.Packet]
	list.Store(new([]fake.Packet))
	w.AddFilter(func(p *fake.Packet) bool {
		if m, _, err := message.Peek(p.Payload); !p.IsData && err == nil && matches(*p, m) {
			list.Store(new(append(slices.Clip(*list.Load()), *p)))
		}
		return true
	})
	return func() []fake.Packet { return *list.Load() }
}

func isIntroduction(_ fake.Packet, m message.Message) bool { return m.Addresses.From.IsValid() }

// flood sends the packets in turn, 2,000 a second.
func (w *world) flood(packets func() []fake.Packet) {
	w.Cleanup(repeatEvery(500*time.Microsecond, func(turn int) {
		if list := packets(); len(list) > 0 {
			w.Inject(list[turn%len(list)])
		}
	}))
}

// resign gives the messages that a host sends the numbers of another clock.
func (w *world) resign(from, to string, shift time.Duration) (hits *atomic.Int64) {
	hits = new(atomic.Int64)
	local, remote := netip.MustParseAddr(from), netip.MustParseAddr(to)
	keys := message.NewKeys([][]byte{[]byte(secret)}, local, remote, 6081)
	w.AddFilter(func(p *fake.Packet) bool {
		if m, _, err := message.Peek(p.Payload); !p.IsData && err == nil && p.From.Addr() == local {
			hits.Add(1)
			m.Sequence += uint64(shift)
			p.Payload = m.Append(nil, len(p.Payload), keys)
		}
		return true
	})
	return hits
}

func TestFakeHubRestartsWithItsClockAnHourBack(t *testing.T) {
	simulate(t, func(w *world) {
		w.startSpoke()
		var hits *atomic.Int64

		w.requireWholeAfter(2500*time.Millisecond, func() {
			w.b.stop()
			hits = w.resign(addressB, addressA, -time.Hour)
			w.b.restart()
		})

		if hits.Load() == 0 {
			w.Error("no message had the earlier clock")
		}
	})
}

func TestFakeProvokedChallengeLosesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		introductions := w.record(isIntroduction)
		w.startSpoke()
		w.b.restart() // It forgets that it has seen the first introduction.
		time.Sleep(10 * time.Second)
		elsewhere := netip.MustParseAddrPort("[2001:db8:e::1]:6081")
		challenges := w.record(func(p fake.Packet, _ message.Message) bool { return p.To == elsewhere })
		recorded := introductions()[0]
		recorded.From = elsewhere
		w.Inject(recorded)
		time.Sleep(time.Second)
		passedOn := challenges()[0]
		passedOn.To = netip.AddrPortFrom(netip.MustParseAddr(addressA), 6081)
		out, back := w.bothWays()

		w.flood(func() []fake.Packet { return []fake.Packet{recorded, passedOn} })
		time.Sleep(10 * time.Second)

		w.requireLoss(0, out, back)
		w.a.requireUndisturbed(1)
		w.b.requireUndisturbed(1)
		if replayed := w.a.first().Drops["replayed"]; replayed < 9000 || len(challenges()) != 1 {
			w.Errorf("%d challenges were sent, and %d dropped", len(challenges()), replayed)
		}
	})
}

func TestFakeRecordingsFromManyPastAddressesKeepNobodyOut(t *testing.T) {
	simulate(t, func(w *world) {
		introductions := w.record(isIntroduction)
		w.startSpoke()
		current := addressA
		move := func(i int) {
			next := fmt.Sprintf("2001:db8:a:%d::1", i+1)
			w.a.link.AddAddress(next)
			w.a.link.RemoveAddress(current)
			current = next
		}
		for i := range 40 {
			move(i)
			time.Sleep(8 * time.Second)
		}
		recorded := slices.Clone(introductions())
		w.b.restart()
		time.Sleep(10 * time.Second)

		w.flood(func() []fake.Packet { return recorded })

		w.requireWholeAfter(3*time.Second, func() { move(40) })
		if replayed := w.b.first().Drops["replayed"]; len(recorded) < 40 || replayed < 10_000 {
			w.Errorf("%d recordings were dropped %d times", len(recorded), replayed)
		}
	})
}

func TestFakeReloadMakesBeforeItBreaks(t *testing.T) {
	simulate(t, func(w *world) {
		w.Delay = 50 * time.Millisecond
		w.a.link.AddAddress(addressA2)
		w.b.link.AddAddress(addressB2)
		w.a.start(spec("tun0", addressB, locals(addressA)))
		w.b.start(spec("tun0", "", locals(addressB, addressB2), remotes(addressA, addressA2)))
		time.Sleep(15 * time.Second)
		out, back := w.bothWays()

		for _, next := range []tunnel.Spec{spec("tun0", addressB, locals(addressA2)), spec("tun0", addressB2, locals(addressA2))} {
			w.a.reload(next)
			time.Sleep(20 * time.Second)
			if s := w.a.first(); s.Local != next.Locals[0] || s.Remote != next.Remote {
				w.Errorf("%+v", s)
			}
		}

		w.requireLoss(0, out, back)
		if flaps := w.a.Device("tun0").State().CarrierLosses + w.b.Device("tun0").State().CarrierLosses; flaps > 0 {
			w.Errorf("a carrier went off %d times", flaps)
		}
	})
}

func TestFakeReloadToAPeerThatNeverAnswersEndsTheOldPath(t *testing.T) {
	simulate(t, func(w *world) {
		w.startPair()

		w.a.reload(spec("tun0", addressB2))

		w.a.await(7*time.Second, "the new path alone", func(s tunnel.TunnelStatus) bool { return s.State == "down" && len(s.Paths) == 1 })
	})
}

// bytesOn counts the bytes that pass a link for a time, both ways together.
func (w *world) bytesOn(link *fake.Link, span time.Duration) (bytes int) {
	_, stop := w.dropOn(link, func(p *fake.Packet, _ bool) bool {
		bytes += p.Size
		return false
	})
	time.Sleep(span)
	stop()
	return bytes
}

func TestFakeIdleBackupIsCheap(t *testing.T) {
	for every, mostMB := range map[time.Duration]float64{time.Second: 72, 5 * time.Second: 13, 10 * time.Second: 7, 25 * time.Second: 3} {
		for _, pathMTU := range []int{1500, 1400} {
			simulate(t, func(w *world) {
				backup := w.a.AddLink("lte0", addressA2)
				w.startSpoke(locals("wan0", "lte0"), interval(every))
				w.dropOn(backup, func(p *fake.Packet, _ bool) bool { return p.Size > pathMTU })
				time.Sleep(120 * every)

				span := 240 * every
				perDay := float64(w.bytesOn(backup, span)) / 1e6 * float64(24*time.Hour) / float64(span)

				w.Logf("keepalives of %v, path MTU %d: %.1f MB a day", every, pathMTU, perDay)
				if perDay >= mostMB || w.a.first().Paths[1].PathMTU != pathMTU {
					w.Errorf("%.1f MB a day; %+v", perDay, w.a.first().Paths)
				}
			})
		}
	}
}

func TestFakeSearchForAPeerThatIsGoneCostsNothingMore(t *testing.T) {
	cost := func(edits ...edit) (bytes, sources, ports int) {
		simulate(t, func(w *world) {
			w.a.AddLink("lte0", addressA2)
			w.startSpoke(edits...)
			w.b.stop()
			time.Sleep(time.Minute)
			sent := w.record(func(fake.Packet, message.Message) bool { return true })

			time.Sleep(30 * time.Minute)

			from := map[netip.AddrPort]bool{}
			for _, p := range sent() {
				from[p.From] = true
				bytes += p.Size
			}
			sources, ports = len(from), w.a.OpenPorts()
		})
		return bytes, sources, ports
	}

	searching, sources, ports := cost()
	pinned, _, _ := cost(locals(addressA), func(s *tunnel.Spec) { s.FixedSourcePort = true })

	if searching > pinned*103/100 || sources < 100 || ports > 16+3 {
		t.Errorf("%d bytes from %d sources, against %d without a search; %d ports are open", searching, sources, pinned, ports)
	}
}
