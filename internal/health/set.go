package health

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/datapath/limit"
)

const (
	// Life is how long a fault that packets show lasts after the last of them, unless keepalives are slow.
	Life = 10 * time.Second
	// keepalivesPerLife lets a fault that only keepalives reveal last through a lost one and a late one.
	keepalivesPerLife = 3
	// Quiet is the time within which a fault that comes back is flapping. The log then waits until it has been absent for that long.
	Quiet = time.Minute
	// maxCauses are logged of one fault.
	maxCauses = 4
)

// rate bounds the work of wording a fault, whatever the rate of the packets that show it.
var rate = limit.Rate{PerSecond: 2, Burst: 1}

// Set holds the faults of one subject. It is safe for concurrent use, once Log and Registry are set.
type Set struct {
	// Log names the subject.
	Log hclog.Logger
	// Registry may be nil. The end of a fault that expires is then logged only with the next change.
	Registry *Registry

	buckets [Kinds]limit.Bucket
	muted   [Kinds]atomic.Bool
	// interval is the time.Duration between keepalives.
	interval atomic.Int64
	// published is a copy of records, or nil if there are none.
	published atomic.Pointer[[]record]

	mu      sync.Mutex
	records []record
	closed  bool
}

// record is a fault that is present, or was so lately.
type record struct {
	Fault
	// It is present while its subject's owner holds it, and until expires.
	held    bool
	expires time.Time
	// began is set from the log's line about its start to that about its end. ended is set while it is absent.
	began, ended time.Time
	flapping     bool
	// causes are those that have been logged.
	causes []string
}

func (r *record) present(now time.Time) bool { return r.held || now.Before(r.expires) }

// SetInterval says how often keepalives are sent. The peer is taken to send its own as often.
func (s *Set) SetInterval(interval time.Duration) { s.interval.Store(int64(interval)) }

// Mute has packets raise no fault of a kind, or with false lets them again.
func (s *Set) Mute(kind Kind, muted bool) { s.muted[kind].Store(muted) }

// life is how long a fault lasts. On an idle path most show only in keepalives, so it must span several.
func (s *Set) life(kind Kind) time.Duration {
	switch kind {
	case Loop, SendFailed, DeviceQueueFull:
		return Life
	default:
		return max(Life, keepalivesPerLife*time.Duration(s.interval.Load()))
	}
}

// due reports whether to word and raise a fault. It is cheap enough to ask for every bad packet.
func (s *Set) due(now time.Time, kind Kind) bool {
	return !s.muted[kind].Load() && s.buckets[kind].Allow(now, rate)
}

// observe raises a fault that expires unless it is seen again.
func (s *Set) observe(now time.Time, kind Kind, detail string) {
	s.change(now, func() {
		s.recordOf(Fault{Kind: kind, Detail: detail}).expires = now.Add(s.life(kind))
	})
}

// Hold names all the faults that the subject's owner knows of. They last until a later call leaves them out.
func (s *Set) Hold(now time.Time, faults ...Fault) {
	if len(faults) == 0 && s.published.Load() == nil {
		return
	}
	s.change(now, func() {
		for i := range s.records {
			s.records[i].held = false
		}
		for _, f := range faults {
			s.recordOf(f).held = true
		}
	})
}

// Clear ends a fault that packets have shown before it expires, because its cause is known to be gone.
func (s *Set) Clear(now time.Time, kind Kind) {
	if s.published.Load() == nil {
		return
	}
	s.change(now, func() {
		for i := range s.records {
			if s.records[i].Kind == kind {
				s.records[i].expires = time.Time{}
			}
		}
	})
}

// Close ends every fault, because the subject is gone.
func (s *Set) Close(now time.Time) {
	s.change(now, func() {
		s.closed = true
		for i := range s.records {
			r := &s.records[i]
			r.held = false
			r.expires = time.Time{}
			r.flapping = false
		}
	})
}

// Faults returns those that are present. It takes no lock.
func (s *Set) Faults(now time.Time) (faults []Fault) {
	records := s.published.Load()
	if records == nil {
		return nil
	}
	for i := range *records {
		if r := &(*records)[i]; r.present(now) {
			faults = append(faults, r.Fault)
		}
	}
	return faults
}

// recordOf returns the record of a fault, with its latest wording.
func (s *Set) recordOf(f Fault) *record {
	i := slices.IndexFunc(s.records, func(r record) bool { return r.sameAs(f) })
	if i < 0 {
		i = len(s.records)
		s.records = append(s.records, record{})
	}
	s.records[i].Fault = f
	return &s.records[i]
}

// change edits the records, logs what has begun or ended by that or by the passing of time, and publishes them.
func (s *Set) change(now time.Time, edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.Registry.hasStopped() {
		return
	}
	edit()
	for i := range s.records {
		if r := &s.records[i]; r.present(now) {
			s.logPresent(now, r)
		} else {
			s.logAbsent(now, r)
		}
	}
	s.records = slices.DeleteFunc(s.records, func(r record) bool {
		return r.began.IsZero() && (s.closed || now.Sub(r.ended) >= Quiet)
	})
	if len(s.records) == 0 {
		s.published.Store(nil)
	} else {
		s.published.Store(new(slices.Clone(s.records)))
	}
	s.Registry.follow(s, len(s.records) > 0)
}

func (s *Set) logPresent(now time.Time, r *record) {
	sentence := strings.TrimSuffix(r.Detail, ".")
	switch {
	case r.began.IsZero():
		r.began = now
		r.flapping = !r.ended.IsZero()
		r.causes = []string{r.Cause}
		s.Log.Warn(sentence, "warning", r.Kind.String())
	case len(r.causes) < maxCauses && !slices.Contains(r.causes, r.Cause):
		r.causes = append(r.causes, r.Cause)
		s.Log.Warn(sentence, "updated", r.Kind.String())
	}
	r.ended = time.Time{}
}

func (s *Set) logAbsent(now time.Time, r *record) {
	if r.ended.IsZero() {
		r.ended = now
	}
	if r.began.IsZero() || r.flapping && now.Sub(r.ended) < Quiet {
		return
	}
	fields := []any{"ended", r.Kind.String(), "lasted", r.ended.Sub(r.began).Round(time.Second).String()}
	if r.About != "" {
		fields = append(fields, "about", r.About)
	}
	s.Log.Info("a warning has ended", fields...)
	r.began = time.Time{}
}
