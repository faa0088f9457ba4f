package tunnel

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/wire/record"
)

// record returns what a successor should know. It reads only snapshots, so any goroutine may call it.
func (e *Endpoint) record() record.Record {
	v := e.supervisor
	r := record.Record{Overlays: e.overlays.Record(), ChecksumErrors: v.pool.ChecksumErrors()}
	recorded := map[*pool.Path]bool{}
	for _, s := range v.snapshots() {
		if saved, hasDevice := s.Record(); hasDevice {
			r.Tunnels = append(r.Tunnels, saved)
		}
		for _, on := range s.Paths {
			if on.Path != nil && !recorded[on.Path] {
				recorded[on.Path] = true
				r.Paths = append(r.Paths, on.Path.Record())
			}
		}
	}
	for _, port := range v.pool.Ports() {
		r.Ports = append(r.Ports, port.Record())
	}
	return r
}

// recorder keeps the record current, since a daemon may be killed at any moment.
type recorder struct {
	store *store.Store
	log   hclog.Logger
	// changed is ready after any change but one of a counter.
	changed chan struct{}

	mu     sync.Mutex
	file   *store.File
	failed bool
	// cost is how long the last writing took.
	cost time.Duration
}

func newRecorder(s *store.Store, log hclog.Logger) *recorder {
	return &recorder{store: s, log: log, changed: make(chan struct{}, 1)}
}

func (r *recorder) noteChange() {
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

// run writes after each change, and now and then for the counters. With many tunnels, its rests keep that to a small share of the time.
func (r *recorder) run(ctx context.Context, current func() record.Record) {
	const changeRestFactor = 10
	const longestRest = 3 * time.Second
	const counterRestFactor = 1000
	r.mu.Lock()
	cost := r.cost
	r.mu.Unlock()
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(changeRestFactor*cost, longestRest)):
		}
		select {
		case <-ctx.Done():
			return
		case <-r.changed:
		case <-time.After(max(time.Second, min(counterRestFactor*cost, time.Minute))):
		}
		cost = r.write(current)
	}
}

// write returns how long it took.
func (r *recorder) write(current func() record.Record) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	began := time.Now()
	err := r.save(current())
	if err != nil && !r.failed {
		r.log.Warn("the record for a successor cannot be written, so a restart may lose packets", "cause", err)
	}
	r.failed = err != nil
	r.cost = time.Since(began)
	return r.cost
}

func (r *recorder) save(current record.Record) error {
	content, err := current.Encode()
	if err != nil {
		return err
	}
	if r.file != nil {
		return r.file.Write(content)
	}
	r.file, err = r.store.NewFile(store.Record, content)
	return err
}

func (r *recorder) close() { r.file.Close() }
