// Package kernel moves plain traffic inside the kernel, with eBPF.
//
// One program encapsulates at each tunnel device's egress, and one decapsulates at the
// underlay's ingress. What eBPF cannot do, they leave to the engine (see bpf/engine.h).
// They skip the host's IP output and input, so the package follows the routes, qdiscs and
// IPsec policies that a socket would meet, and steps aside where it cannot do the same.
// Whatever the programs leave reaches the device's queue or the UDP socket untouched.
package kernel

// With -mcpu=v3, clang spills 32 bits into a stack slot that has held a pointer. Linux 6.12 refuses that without CAP_PERFMON.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -type identity bpf bpf/datapath.c -- -Wall -Werror -mcpu=v2 -fno-strict-aliasing -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/udptund/udptund/internal/host/underlay"
)

// Datapath is the loaded programs and the tunnels that they serve. It is safe for concurrent use.
type Datapath struct {
	objects     bpfObjects
	traffic     *traffic
	watcher     *underlay.Watcher
	unsubscribe func()

	changes, reviewDue, attachDue signal
	// announced counts the news of IPsec policies.
	announced atomic.Uint32
	done      chan struct{}
	workers   sync.WaitGroup
	closeOnce sync.Once

	// attachNow lets a few tunnels attach without waiting for the background.
	attachNow *rate.Limiter

	// mu is held across slow work, and guards the rest.
	mu        sync.Mutex
	handles   map[int]*Handle // by device; nil once closed
	host      *host
	underlays map[ingress]*listener
	engine    *engine
	// captures has the links on which packets are being captured.
	captures map[int]bool
}

// Load loads the programs, which label flows with hashKey. Its error says why this host cannot run them.
// They run faster if it has CAP_PERFMON, which nothing else needs. Nothing shows on the host before the first Add.
func Load(hashKey [16]byte, watcher *underlay.Watcher, namespace *Namespace) (*Datapath, error) {
	d := &Datapath{
		watcher: watcher, host: &host{},
		changes: newSignal(), reviewDue: newSignal(), attachDue: newSignal(),
		done:      make(chan struct{}),
		attachNow: rate.NewLimiter(rate.Every(time.Second), 8),
		handles:   map[int]*Handle{},
		underlays: map[ingress]*listener{},
	}
	if err := loadPrograms(&d.objects, hashKey); err != nil {
		return nil, explainRefusal(err)
	}
	var err error
	if d.traffic, err = mapTraffic(d.objects.Traffic); err != nil {
		_ = d.objects.Close()
		return nil, fmt.Errorf("mapping the kernel path's counters: %w", err)
	}
	d.engine = &engine{objects: &d.objects, namespace: namespace, err: namespace.err}
	d.unsubscribe = watcher.Subscribe(d.hear)
	d.workers.Go(d.reviewWhenDue)
	d.workers.Go(d.attachInBackground)
	d.workers.Go(d.poll)
	return d, nil
}

func loadPrograms(objects *bpfObjects, hashKey [16]byte) error {
	// This comes first, since a kernel too old for TCX may also find fault with the programs.
	if err := probeTCX(); err != nil {
		return err
	}
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	err = errors.Join(spec.Variables["hash_key"].Set(hashKey), spec.Variables["keeps_inner_route"].Set(!linuxAtLeast(6, 18)), sizeTraffic(spec))
	if err != nil {
		return err
	}
	if err := spec.LoadAndAssign(objects, nil); err != nil {
		return err
	}
	err = errors.Join(objects.EntryPoints.Put(encapsulateKey, objects.Encapsulate), objects.EntryPoints.Put(decapsulateKey, objects.Decapsulate))
	if err != nil {
		_ = objects.Close()
	}
	return err
}

// probeTCX attaches to index 0, which no link has. Only an attempt shows whether the kernel has TCX.
func probeTCX() error {
	program, err := newClassifier()
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }()
	if _, err := attach(program, 0, ebpf.AttachTCXEgress); !errors.Is(err, unix.ENODEV) {
		return err
	}
	return nil
}

func explainRefusal(err error) error {
	_, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.ENOSYS):
		return errors.New("the kernel path needs Linux 6.6 or later, with eBPF")
	case errors.Is(err, os.ErrPermission) && !rejected:
		return errors.New("the kernel path needs CAP_BPF and CAP_NET_ADMIN, outside any user namespace")
	}
	return fmt.Errorf("the kernel refused the eBPF programs: %w", err)
}

// Changes is ready after some Handle's Obstacle, Receiving or ReceiveObstacle has changed.
func (d *Datapath) Changes() <-chan struct{} { return d.changes }

// Close closes every Handle, and detaches and unloads the programs.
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
		d.detachUnless(func(ingress, *listener) bool { return false })
		d.engine.close()
		d.traffic.close()
		_ = d.objects.Close()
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
