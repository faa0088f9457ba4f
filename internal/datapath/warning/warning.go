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

// Life is how long a warning stands after its last cause, and the least time between its log lines.
const Life = time.Minute

// rate bounds the work of wording a warning, whatever the rate of its cause.
var rate = limit.Rate{PerSecond: 2, Burst: 1}

// Warning is a standing fault. Its kind is the name of the drops that it causes.
type Warning struct{ Kind, Detail string }

// Set holds the recent faults of a tunnel, path or port. It is safe for concurrent use.
type Set struct {
	Log     hclog.Logger
	buckets [drop.Causes]limit.Bucket
	raised  atomic.Bool

	mu     sync.Mutex
	recent []record
}

type record struct {
	kind    drop.Cause
	detail  string
	seen    time.Time
	cleared bool
}

// due reports whether to word and raise a warning. It is cheap enough to ask for every bad packet.
func (w *Set) due(now time.Time, kind drop.Cause) bool { return w.buckets[kind].Allow(now, rate) }

// raise logs a fault only when it is new, so that a lasting one takes a single line.
func (w *Set) raise(now time.Time, kind drop.Cause, detail string) {
	w.mu.Lock()
	w.recent = slices.DeleteFunc(w.recent, func(old record) bool { return now.Sub(old.seen) > Life })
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
		w.Log.Warn(strings.TrimSuffix(detail, "."), "warning", kind.String())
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
		if r.cleared || now.Sub(r.seen) > Life {
			continue
		}
		if at := slices.IndexFunc(list, func(have Warning) bool { return have.Kind == r.kind.String() }); at >= 0 {
			list[at].Detail += " " + r.detail
		} else {
			list = append(list, Warning{Kind: r.kind.String(), Detail: r.detail})
		}
	}
	return list
}
