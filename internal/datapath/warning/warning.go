// Package warning keeps the recent faults that an operator can mend, and puts them into words.
package warning

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
)

const (
	// Life is how long a warning stands after the last sign of its cause, unless keepalives are slow.
	Life = 10 * time.Second
	// Quiet is how long a fault must have been absent before it is logged again.
	Quiet = time.Minute
	// keepalivesPerLife lets a fault that only keepalives reveal stand through a lost one and a late one.
	keepalivesPerLife = 3
)

// rate bounds the work of wording a warning, whatever the rate of its cause.
var rate = limit.Rate{PerSecond: 2, Burst: 1}

// PeerDeviceDown is the one kind of warning whose drops are not counted at this end.
const PeerDeviceDown = drop.Causes

func name(kind drop.Cause) string {
	if kind == PeerDeviceDown {
		return "peer_device_down"
	}
	return kind.String()
}

// Warning is a standing fault. Its kind is the name of the drops that it causes.
type Warning struct{ Kind, Detail string }

// Set holds the recent faults of a tunnel, path or port. It is safe for concurrent use.
type Set struct {
	Log     hclog.Logger
	buckets [drop.Causes + 1]limit.Bucket
	raised  atomic.Bool
	// interval is the time.Duration between keepalives.
	interval atomic.Int64

	mu     sync.Mutex
	recent []record
}

type record struct {
	kind    drop.Cause
	detail  string
	seen    time.Time
	cleared bool
}

// SetInterval says how often keepalives are sent. The peer is taken to send its own as often.
func (w *Set) SetInterval(interval time.Duration) { w.interval.Store(int64(interval)) }

// life is how long a warning stands. On an idle path most faults show only in keepalives, so it must span several.
func (w *Set) life(kind drop.Cause) time.Duration {
	switch kind {
	case drop.Loop, drop.SendFailed, drop.DeviceQueueFull:
		return Life
	default:
		return max(Life, keepalivesPerLife*time.Duration(w.interval.Load()))
	}
}

// due reports whether to word and raise a warning. It is cheap enough to ask for every bad packet.
func (w *Set) due(now time.Time, kind drop.Cause) bool { return w.buckets[kind].Allow(now, rate) }

// raise logs a fault only when it is new, so that a lasting one takes a single line.
func (w *Set) raise(now time.Time, kind drop.Cause, detail string) {
	w.mu.Lock()
	w.recent = slices.DeleteFunc(w.recent, func(old record) bool { return now.Sub(old.seen) > max(Quiet, w.life(old.kind)) })
	at := slices.IndexFunc(w.recent, func(old record) bool { return old.kind == kind })
	fresh := record{kind: kind, detail: detail, seen: now}
	if at >= 0 {
		w.recent[at] = fresh
	} else {
		w.recent = append(w.recent, fresh)
	}
	w.raised.Store(true)
	w.mu.Unlock()
	if at < 0 {
		w.Log.Warn(strings.TrimSuffix(detail, "."), "warning", name(kind))
	}
}

// Clear takes a warning out of status early, because its cause is known to be gone.
func (w *Set) Clear(kind drop.Cause) {
	if !w.raised.Load() {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range w.recent {
		if w.recent[i].kind == kind {
			w.recent[i].cleared = true
		}
	}
}

// AppendTo adds the standing warnings to list, which keeps one entry for each kind.
func (w *Set) AppendTo(list []Warning, now time.Time) []Warning {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, r := range w.recent {
		if r.cleared || now.Sub(r.seen) > w.life(r.kind) {
			continue
		}
		if at := slices.IndexFunc(list, func(have Warning) bool { return have.Kind == name(r.kind) }); at >= 0 {
			list[at].Detail += " " + r.detail
		} else {
			list = append(list, Warning{Kind: name(r.kind), Detail: r.detail})
		}
	}
	return list
}
