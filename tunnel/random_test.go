package tunnel_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/tunnel"
)

var worlds = flag.Int("worlds", 12, "how many worlds TestFakeRandomWorlds draws")

// randomWorld is a spoke, a, with its uplinks, and a hub, b, with its addresses.
type randomWorld struct {
	*world
	random *rand.Rand
	nats   []*fake.NAT
	// listed says that the spoke's `local` lists its uplinks. Otherwise it has none.
	listed   bool
	prefixes int

	// mu guards the faults, which the network's filter reads.
	mu       sync.Mutex
	uplinks  []*uplink
	hubs     []*hubAddress
	blackout bool

	out, back direction
}

type uplink struct {
	*fake.Link
	// routed is the one address that its provider passes. stale is another that the host still has, if any.
	routed, stale netip.Addr
	dead          bool
	// These are shares of the packets.
	lostOut, lostIn float64
}

type hubAddress struct {
	netip.Addr
	dead bool
}

// direction is the data that one end sends, 50 packets a second.
type direction struct {
	from, to *node
	// unnoticed counts the seconds in a row that have lost over a tenth, while the sender's status read healthy.
	unnoticed int
}

func drawWorld(w *world, seed uint64) *randomWorld {
	r := &randomWorld{world: w, random: rand.New(rand.NewPCG(seed, 28))}
	r.out, r.back = direction{from: w.a, to: w.b}, direction{from: w.b, to: w.a}
	w.Delay = time.Duration(1+r.random.IntN(30)) * time.Millisecond
	r.uplinks = []*uplink{{Link: w.a.link, routed: netip.MustParseAddr(addressA)}}
	for i := range r.random.IntN(4) {
		address := fmt.Sprintf("2001:db8:a%d::1", i+1)
		r.uplinks = append(r.uplinks, &uplink{Link: w.a.AddLink(fmt.Sprint("wan", i+1), address), routed: netip.MustParseAddr(address)})
	}
	r.hubs = []*hubAddress{{Addr: netip.MustParseAddr(addressB)}}
	for i := range r.random.IntN(4) {
		address := fmt.Sprintf("2001:db8:b%d::1", i+1)
		w.b.link.AddAddress(address)
		r.hubs = append(r.hubs, &hubAddress{Addr: netip.MustParseAddr(address)})
	}
	r.drawNATs()
	w.AddFilter(r.passes)

	var links, hubs []string
	if r.listed = r.random.IntN(4) > 0; r.listed {
		for _, u := range r.uplinks {
			links = append(links, u.Name)
		}
	}
	for _, h := range r.hubs {
		hubs = append(hubs, h.String())
	}
	w.Logf("local %v, %d uplinks, %d hub addresses, %d NATs, a delay of %v", links, len(r.uplinks), len(hubs), len(r.nats), w.Delay)
	w.startSpoke(locals(links...), remotes(hubs...))
	return r
}

// drawNATs puts each uplink behind one of two NATs, or none.
func (r *randomWorld) drawNATs() {
	var behind [3][]*fake.Link
	for _, u := range r.uplinks {
		i := r.random.IntN(len(behind))
		behind[i] = append(behind[i], u.Link)
	}
	// The providers see a spoke's own address before a NAT does on the way out, and after it on the way in.
	r.AddFilter(func(p *fake.Packet) bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return !slices.ContainsFunc(r.uplinks, func(u *uplink) bool { return p.Link == u.Link && !u.passes(p.From.Addr(), u.lostOut) })
	})
	for i, links := range behind[1:] {
		if len(links) > 0 {
			r.nats = append(r.nats, r.AddNAT(fmt.Sprintf("2001:db8:9%d::1", i), links...))
		}
	}
}

func (u *uplink) isLossy() bool { return u.lostIn+u.lostOut > 0 }

func (u *uplink) passes(address netip.Addr, lost float64) bool {
	return !u.dead && address == u.routed && rand.Float64() >= lost
}

func (r *randomWorld) passes(p *fake.Packet) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	from, to := p.From.Addr(), p.To.Addr()
	return !r.blackout &&
		!slices.ContainsFunc(r.uplinks, func(u *uplink) bool { return u.Holds(to) && !u.passes(to, u.lostIn) }) &&
		!slices.ContainsFunc(r.hubs, func(h *hubAddress) bool { return h.dead && (h.Addr == from || h.Addr == to) })
}

func (r *randomWorld) change(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// run carries data for a time, and returns how many packets were lost. It holds status to the truth meanwhile.
func (r *randomWorld) run(span time.Duration) (lost int) {
	r.Helper()
	const perSecond = 50
	directions := []*direction{&r.out, &r.back}
	for range span / time.Second {
		before := []int{r.b.Received(), r.a.Received()}
		for i := range perSecond {
			for _, d := range directions {
				d.from.Device("tun0").Send(uint16(i%16), 200)
			}
			time.Sleep(time.Second/perSecond + time.Microsecond)
		}
		for i, d := range directions {
			missing := perSecond - (d.to.Received() - before[i])
			lost += missing
			s := d.from.first()
			healthy := s.State == "up" && len(s.Warnings) == 0 && (s.Loss.Tx == nil || *s.Loss.Tx < 0.05)
			if d.unnoticed++; !healthy || missing <= perSecond/10 {
				d.unnoticed = 0
			}
			if d.unnoticed == 10 {
				r.Fatalf("status has read healthy through 10 s of loss: %+v", s)
			}
		}
	}
	return lost
}

// lostIn is run, but counts none that were on their way at its start or its end.
func (r *randomWorld) lostIn(span time.Duration) int {
	r.Helper()
	const drain = 90 * time.Millisecond // less than would look like a stop in the data
	time.Sleep(drain)
	lost := r.run(span)
	received := r.a.Received() + r.b.Received()
	time.Sleep(drain)
	return lost - (r.a.Received() + r.b.Received() - received)
}

// trouble does one thing to the world, and names it.
func (r *randomWorld) trouble() string {
	u, hub := r.uplinks[r.random.IntN(len(r.uplinks))], r.hubs[r.random.IntN(len(r.hubs))]
	switch kind := r.random.IntN(11); {
	case kind == 0:
		r.change(func() { u.dead = !u.dead })
		return fmt.Sprint(u.Name, " is dead: ", u.dead)
	case kind == 1:
		r.change(func() { hub.dead = !hub.dead })
		return fmt.Sprint(hub, " is dead: ", hub.dead)
	case kind == 2:
		r.change(func() { u.lostOut, u.lostIn = 0.15+0.3*r.random.Float64(), 0 })
		return fmt.Sprint(u.Name, " loses outward ", u.lostOut)
	case kind == 3:
		r.change(func() { u.lostOut, u.lostIn = 0, 0.15+0.3*r.random.Float64() })
		return fmt.Sprint(u.Name, " loses inward ", u.lostIn)
	case kind == 4:
		end := []*node{r.a, r.b}[r.random.IntN(2)]
		end.restart()
		return fmt.Sprint("a restart of the spoke: ", end == r.a)
	case kind == 5:
		r.change(func() { r.blackout = true })
		r.run(time.Duration(1+r.random.IntN(20)) * time.Second)
		r.change(func() { r.blackout = false })
		return "a blackout"
	case kind <= 7 || len(r.nats) == 0:
		return r.renumber(u)
	}
	nat := r.nats[r.random.IntN(len(r.nats))]
	switch r.random.IntN(3) {
	case 0:
		nat.Forget()
		return "a NAT forgets"
	case 1:
		nat.Move(fmt.Sprintf("2001:db8:97:%x::1", r.random.IntN(1<<16)))
		return "a NAT moves"
	}
	nat.KillMappings()
	return "a NAT keeps dead mappings"
}

func (r *randomWorld) renumber(u *uplink) string {
	r.prefixes++
	old, next := u.routed, netip.MustParseAddr(fmt.Sprintf("2001:db8:aa:%d::1", r.prefixes))
	if u.stale.IsValid() {
		u.RemoveAddress(u.stale.String())
	}
	u.AddAddress(next.String())
	r.change(func() { u.routed, u.stale = next, old })
	if r.random.IntN(2) == 0 {
		u.RemoveAddress(old.String())
		u.stale = netip.Addr{}
	}
	return fmt.Sprint(u.Name, " has a new prefix; the host keeps ", u.stale)
}

// hasAWay reports whether some source works both ways, and the spoke is meant to find it.
// One that is answered is left for its loss only if the config lists another.
func (r *randomWorld) hasAWay() bool {
	return slices.ContainsFunc(r.hubs, func(h *hubAddress) bool { return !h.dead }) &&
		slices.ContainsFunc(r.uplinks, func(u *uplink) bool { return !u.dead && !u.isLossy() }) &&
		(r.listed || !slices.ContainsFunc(r.uplinks, (*uplink).isLossy))
}

func (r *randomWorld) mendAll() {
	r.change(func() {
		for _, u := range r.uplinks {
			u.dead, u.lostIn, u.lostOut = false, 0, 0
		}
		for _, h := range r.hubs {
			h.dead = false
		}
	})
}

// requireWhole wants traffic to be whole 20 s from now. A preferred uplink that has begun to lose packets while it was dead
// is gone back to after its hold-down, whenever that ends. So where there is a lossy one, it is enough for traffic to have been whole.
func (r *randomWorld) requireWhole() {
	r.Helper()
	wasWhole := false
	for range 6 {
		wasWhole = r.lostIn(3*time.Second) == 0 || wasWhole
	}
	r.run(time.Second)
	lost := r.lostIn(3 * time.Second)
	if lost > 0 && (!wasWhole || !slices.ContainsFunc(r.uplinks, (*uplink).isLossy)) {
		r.Fatalf("20 s later, %d packets were lost\nspoke: %s\nhub: %s", lost, describePaths(r.a.first()), describePaths(r.b.first()))
	}
}

// With no fault, nothing may be lost and no path switched. While any way works, traffic must be whole within 20 s.
// Status may not read healthy through 10 s of loss over 10%.
func TestFakeRandomWorlds(t *testing.T) {
	for seed := range uint64(*worlds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, func(w *world) {
				r := drawWorld(w, seed)
				switches := func() uint64 { return w.a.first().Counters.PathSwitches + w.b.first().Counters.PathSwitches }
				if before, lost := switches(), r.lostIn(20*time.Second); lost > 0 || switches() != before {
					w.Fatalf("with no fault, %d packets were lost in %d switches", lost, switches()-before)
				}

				for range 8 {
					w.Log(time.Now().Format(time.TimeOnly), r.trouble())
					if !r.hasAWay() {
						r.run(20 * time.Second)
						r.mendAll()
						w.Log(time.Now().Format(time.TimeOnly), "all is mended")
					}
					r.requireWhole()
				}
			})
		})
	}
}

func describePaths(s tunnel.TunnelStatus) (text string) {
	for _, p := range s.Paths {
		text += fmt.Sprintf("\n\t%+v", p)
	}
	return text
}
