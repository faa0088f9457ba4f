package kernel

// With -mcpu=v3, clang spills 32 bits into a stack slot that has held a pointer. Linux 6.12 refuses that without CAP_PERFMON.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -type identity bpf bpf/datapath.c -- -I../tcx/bpf -Wall -Werror -mcpu=v2 -fno-strict-aliasing -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

// Datapath is the loaded programs and the tunnels that they serve. It is safe for concurrent use.
type Datapath struct {
	objects     programs
	traffic     traffic
	pathTraffic pathTraffic
	watcher     *underlay.Watcher
	unsubscribe func()

	reviewDue, placeDue, attachDue signal
	// announced counts the kernel's announcements of new IPsec policies.
	announced atomic.Uint32
	yield     atomic.Bool
	done      chan struct{}
	workers   sync.WaitGroup
	closeOnce sync.Once

	// attachNow lets a few tunnels attach without waiting for the background.
	attachNow *rate.Limiter

	// mu is held across slow work, and guards the rest.
	mu        sync.Mutex
	handles   map[int]*Handle // by device; nil once closed
	host      *host
	underlays map[ingress]*ingressProgram
	engine    *engine
	// unclaimed has the slots of a predecessor's tunnels, by device, until they are claimed or TakeOver frees them.
	unclaimed map[int]deviceSlot
	// running says that the stubs jump to our programs.
	running bool
	// captures has the links on which packets are being captured.
	captures map[int]bool
}

// Load loads the programs, which label flows with hashKey. Its error says why this host cannot run them.
// They run faster if it has CAP_PERFMON, which nothing else needs. Nothing shows on the host before the first Add.
//
// It adopts the links, slots and engine that s has inherited. A predecessor's programs go on serving those until TakeOver.
func Load(hashKey [16]byte, watcher *underlay.Watcher, namespace *tcx.Namespace, s *store.Store) (*Datapath, error) {
	d := &Datapath{
		objects: programs{store: s}, watcher: watcher, host: &host{},
		reviewDue: newSignal(), placeDue: newSignal(), attachDue: newSignal(),
		done:      make(chan struct{}),
		attachNow: rate.NewLimiter(rate.Every(time.Second), 8),
		handles:   map[int]*Handle{},
		underlays: map[ingress]*ingressProgram{},
	}
	if err := d.objects.load(hashKey); err != nil {
		return nil, tcx.ExplainLoadError("the kernel path", err)
	}
	if err := errors.Join(d.traffic.Open(d.objects.Traffic), d.pathTraffic.Open(d.objects.PathTraffic)); err != nil {
		d.objects.close()
		return nil, fmt.Errorf("mapping the kernel path's counters: %w", err)
	}
	d.engine = &engine{objects: &d.objects, namespace: namespace, err: namespace.Err}
	if d.objects.adopted != nil {
		d.adoptLinks()
	} else if err := d.TakeOver(); err != nil {
		d.objects.close()
		return nil, err
	}
	d.unsubscribe = watcher.Subscribe(d.hear)
	d.workers.Go(d.reviewWhenDue)
	d.workers.Go(d.attachInBackground)
	d.workers.Go(d.poll)
	return d, nil
}

// Close closes every Handle, and detaches and unloads the programs, unless the Store is being left to a successor.
func (d *Datapath) Close() {
	d.closeOnce.Do(func() {
		d.unsubscribe()
		close(d.done)
		d.workers.Wait()

		d.mu.Lock()
		defer d.mu.Unlock()
		for _, h := range d.handles {
			h.stop()
		}
		d.handles = nil
		d.freeUnclaimedSlots()
		d.detachUnless(func(ingress, *ingressProgram) bool { return false })
		d.engine.close()
		d.objects.close()
	})
}

// signal wakes one goroutine, and merges the calls that it has not yet seen.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
