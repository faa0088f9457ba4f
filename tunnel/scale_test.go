package tunnel_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/tunnel"
)

func spokeAddress(i int) string { return fmt.Sprintf("2001:db8:1:%x::1", i+1) }

// hub is b with a thousand peers, all played by a. The first roams, and the second has two addresses.
type hub struct {
	*world
	links []*fake.Link
}

const secondAddress = "2001:db8:2::1"

func startHub(w *world) *hub {
	h := &hub{world: w}
	// Without zero checksums to prove, a thousand paths soon come to rest.
	w.a.cfg = tunnel.Config{Datapath: tunnel.DatapathKernel}
	w.b.cfg = w.a.cfg
	var hubSpecs, spokeSpecs []tunnel.Spec
	for i := range 1000 {
		link := w.a.AddLink(fmt.Sprint("link", i), spokeAddress(i))
		h.links = append(h.links, link)
		name, onePort := fmt.Sprint("tun", i), func(s *tunnel.Spec) { s.FixedSourcePort = true }
		hubSpecs = append(hubSpecs, spec(name, spokeAddress(i), vni(i+1), keyed, onePort))
		spokeSpecs = append(spokeSpecs, spec(name, addressB, vni(i+1), keyed, onePort, locals(link.Name)))
	}
	w.a.AddLink("second", secondAddress)
	hubSpecs[0].Remote, hubSpecs[0].Roaming = "", true
	hubSpecs[1].Remote, hubSpecs[1].Remotes = "", []string{spokeAddress(1), secondAddress}
	spokeSpecs[1].Locals = []string{"link1", "second"}
	w.b.start(hubSpecs...)
	w.a.start(spokeSpecs...)
	time.Sleep(15 * time.Second)
	if slices.ContainsFunc(w.b.Status().Tunnels, func(s tunnel.TunnelStatus) bool { return s.State != "up" }) {
		w.Fatal("not every tunnel is up")
	}
	return h
}

func (h *hub) kernelWrites() (writes []int) {
	for _, s := range h.b.cfg.Tunnels {
		writes = append(writes, h.b.Device(s.Name).State().KernelWrites)
	}
	return writes
}

var wokenOrKeyed = regexp.MustCompile(`(?m)^.*(waking the path|wiring a path).*$`)

// requireOnlyTouched runs an event, and requires the hub to wake, key and write one tunnel, whose peer has some addresses, and no other.
// It returns how many paths were woken or keyed.
func (h *hub) requireOnlyTouched(index int, addresses []string, event func()) int {
	h.Helper()
	before, logged := h.kernelWrites(), len(h.b.log.String())
	h.b.logger.SetLevel(hclog.Debug)
	event()
	h.b.logger.SetLevel(hclog.Info)

	for i, writes := range h.kernelWrites() {
		if written := writes != before[i]; written != (i == index) {
			h.Fatalf("tun%d was written to the kernel %d times", i, writes-before[i])
		}
	}
	lines := wokenOrKeyed.FindAllString(h.b.log.String()[logged:], -1)
	for _, line := range lines {
		if !slices.ContainsFunc(addresses, func(address string) bool { return strings.Contains(line, address) }) {
			h.Fatalf("another path was touched: %s", line)
		}
	}
	return len(lines)
}

func TestFakeEventTouchesOnePeerOfAThousand(t *testing.T) {
	simulate(t, func(w *world) {
		h := startHub(w)

		const moved = "2001:db8:3::1"
		touched := h.requireOnlyTouched(0, []string{spokeAddress(0), moved}, func() {
			h.links[0].AddAddress(moved)
			h.links[0].RemoveAddress(spokeAddress(0))
			time.Sleep(5 * time.Second)
		})
		if s := w.b.first(); s.Remote != moved || s.State != "up" || touched == 0 {
			w.Errorf("after the move, which touched %d paths: %+v", touched, s)
		}
		time.Sleep(5 * time.Second)

		h.requireOnlyTouched(1, []string{spokeAddress(1), secondAddress}, func() {
			mend := w.cut(spokeAddress(1))
			defer mend()
			time.Sleep(3 * time.Second)
		})
		if s := w.b.Status().Tunnels[1]; s.Remote != secondAddress || s.State != "up" {
			w.Errorf("after the failover: %+v", s)
		}
		w.b.reload(slices.Delete(w.b.cfg.Tunnels, 1, 2)...) // It would go on changing while it heals.

		touched = h.requireOnlyTouched(499, []string{spokeAddress(500)}, func() {
			w.b.cfg.Tunnels[499].Fwmark = 7
			w.b.reload(w.b.cfg.Tunnels...)
			time.Sleep(time.Second)
		})
		if touched != 2 {
			w.Errorf("the reload keyed and woke %d paths in all", touched)
		}
	})
}

func TestFakeScrapeThatNeverEndsDelaysNothing(t *testing.T) {
	for _, op := range []fake.Operation{fake.ReadQueueDrops, fake.ReadCounters} {
		simulate(t, func(w *world) {
			w.startUplinks()
			out, back := w.a.stream(w.b, "tun0"), w.b.stream(w.a, "tun0")
			time.Sleep(time.Second + 3*time.Millisecond)
			// With all else at rest, the first to ask is the scrape.
			synctest.Wait()
			var stalled, ended atomic.Bool
			release := make(chan struct{})
			defer close(release)
			w.a.Before(op, func() {
				if !stalled.Swap(true) {
					<-release
				}
			})
			go func() {
				w.a.Status()
				ended.Store(true)
			}()
			synctest.Wait()

			w.cut(addressA)
			time.Sleep(2 * time.Second)
			w.a.reload(w.a.cfg.Tunnels[0], spec("tun1", addressB, vni(2), locals("lte0")))

			w.requireLoss(60, out, back)
			if !stalled.Load() || ended.Load() || len(w.a.Status().Tunnels) != 2 {
				w.Errorf("%s: stalled %v, ended %v; %+v", op, stalled.Load(), ended.Load(), w.a.Status())
			}
		})
	}
}

func TestFakeStuckSupervisorHoldsUpStatusOnlyForTheWatchdog(t *testing.T) {
	simulate(t, func(w *world) {
		w.startPair()
		release := make(chan struct{})
		w.a.Before(fake.OpenDevice, func() { <-release })
		w.a.Device("tun0").Delete()
		var scrapes sync.WaitGroup
		answers := func() bool {
			var answered atomic.Bool
			scrapes.Go(func() {
				w.a.Status()
				answered.Store(true)
			})
			synctest.Wait()
			return answered.Load()
		}

		time.Sleep(time.Minute)
		soon := answers()
		time.Sleep(5 * time.Minute)
		late := answers()
		close(release)
		scrapes.Wait()

		if !soon || late {
			w.Errorf("status answered after a minute: %v; after six: %v", soon, late)
		}
	})
}

func (n *node) startInStages(specs ...tunnel.Spec) (finish func(context.Context) error) {
	n.cfg.Tunnels = specs
	var err error
	n.Endpoint, finish, err = tunnel.StartInStagesOn(n.Open, n.cfg, n.logger)
	if err != nil {
		n.Fatal(err)
	}
	return finish
}

func TestFakeFirstOfManyTunnelsForwardsBeforeTheLastIsMade(t *testing.T) {
	simulate(t, func(w *world) {
		w.b.start(numbered(100, addressA)...)
		finish := w.a.startInStages(numbered(100, addressB)...)

		w.a.awaitZero()
		w.requireTransfer("tun0")
		w.b.Device("tun99").Send(0, 100)
		time.Sleep(time.Second)
		if last := w.a.Status().Tunnels[99]; last.State != "waiting" || w.a.Device("tun99") != nil {
			w.Errorf("%+v", last)
		}

		if err := finish(w.Context()); err != nil {
			w.Fatal(err)
		}
		w.requireTransfer("tun99")
		if log := w.a.log.String(); strings.Contains(log, "[WARN]") || strings.Contains(log, "waiting") {
			w.Errorf("the log has:\n%s", log)
		}
	})
}

func TestFakeStartFailsForItsLastDeviceToo(t *testing.T) {
	simulate(t, func(w *world) {
		finish := w.a.startInStages(numbered(100, addressB)...)
		w.a.Fail(fake.OpenDevice, errNoRoom)

		err := finish(w.Context())

		w.a.stop()
		if !errors.Is(err, errNoRoom) || w.a.Device("tun0") != nil || w.a.OpenPorts() > 0 {
			w.Errorf("the start says %v, and leaves %d ports", err, w.a.OpenPorts())
		}
	})
}
