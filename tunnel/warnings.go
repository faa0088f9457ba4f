package tunnel

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/limit"
)

// warningLife is how long a warning stands after its last cause, and the least time between its log lines.
const warningLife = time.Minute

// warningRate bounds the work of wording a warning, whatever the rate of its cause.
var warningRate = limit.Rate{PerSecond: 2, Burst: 1}

// warnings holds the recent faults of a tunnel, path or port. Each is named by the drops that it causes.
type warnings struct {
	log     hclog.Logger
	buckets [dropCauses]limit.Bucket
	raised  atomic.Bool

	mu     sync.Mutex
	recent []warning
}

type warning struct {
	kind   dropCause
	detail string
	seen   time.Time
	mended bool
}

// due reports whether to word and raise a warning. It is cheap enough to ask for every bad packet.
func (w *warnings) due(now time.Time, kind dropCause) bool {
	return w.buckets[kind].Allow(now, warningRate)
}

// raise logs a fault only when it is new, so that a lasting one takes a single line.
func (w *warnings) raise(now time.Time, kind dropCause, detail string) {
	w.mu.Lock()
	w.recent = slices.DeleteFunc(w.recent, func(old warning) bool { return now.Sub(old.seen) > warningLife })
	at := slices.IndexFunc(w.recent, func(old warning) bool { return old.kind == kind })
	fresh := warning{kind: kind, detail: detail, seen: now}
	if at >= 0 {
		w.recent[at] = fresh
	} else {
		w.recent = append(w.recent, fresh)
	}
	w.raised.Store(true)
	w.mu.Unlock()
	if at < 0 {
		w.log.Warn(strings.TrimSuffix(detail, "."), "warning", dropNames[kind])
	}
}

// mend takes a warning out of status early, because its cause is known to be gone.
func (w *warnings) mend(kind dropCause) {
	if !w.raised.Load() {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range w.recent {
		if w.recent[i].kind == kind {
			w.recent[i].mended = true
		}
	}
}

// appendTo adds the standing warnings to list, which keeps one entry for each kind.
func (w *warnings) appendTo(list []Warning, now time.Time) []Warning {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, r := range w.recent {
		if r.mended || now.Sub(r.seen) > warningLife {
			continue
		}
		if at := slices.IndexFunc(list, func(have Warning) bool { return have.Kind == dropNames[r.kind] }); at >= 0 {
			list[at].Detail += " " + r.detail
		} else {
			list = append(list, Warning{Kind: dropNames[r.kind], Detail: r.detail})
		}
	}
	return list
}
