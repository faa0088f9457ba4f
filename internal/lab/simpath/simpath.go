// Package simpath simulates a network path on a virtual clock, for the tests of
// the detectors. One seed decides everything that happens.
package simpath

import (
	"container/heap"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"testing"
	"time"
)

var scale = flag.Int("scale", 1, "multiplies the number of simulated paths")

// Impairment is what a path does to packets of every kind, in each direction.
type Impairment struct {
	// Each packet takes Delay plus a random part of Jitter, and so may overtake others.
	Delay, Jitter     time.Duration
	Loss, Duplication float64
}

// Profile draws the impairment of one path.
type Profile func(*rand.Rand) Impairment

// Calm is a managed network: no loss, and up to 5 ms each way.
func Calm(r *rand.Rand) Impairment {
	return Impairment{Delay: upTo(r, 5*time.Millisecond), Jitter: upTo(r, time.Millisecond)}
}

// Lossy is Calm with 10% loss each way.
func Lossy(r *rand.Rand) Impairment {
	w := Calm(r)
	w.Loss = 0.1
	return w
}

// Rough has 10% loss, up to 10% duplication, and up to 600 ms each way, of which
// up to 100 ms varies from packet to packet.
func Rough(r *rand.Rand) Impairment {
	return Impairment{
		Delay: upTo(r, 500*time.Millisecond), Jitter: upTo(r, 100*time.Millisecond),
		Loss: 0.1, Duplication: r.Float64() / 10,
	}
}

func upTo(r *rand.Rand, d time.Duration) time.Duration { return time.Duration(r.Int64N(int64(d)) + 1) }

// World is one path and its clock.
type World struct {
	Impairment
	Rand *rand.Rand

	t       testing.TB
	seed    int
	about   func() string
	elapsed time.Duration
	events  queue
	added   int
	poll    func() time.Time
	wake    time.Duration
	// Wakeups counts the times that the timer, not an event, woke the machine.
	Wakeups int
}

var epoch = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

// Each runs a scenario on many paths, and logs the spread of the times that it returns.
func Each(t *testing.T, paths int, profile Profile, scenario func(*World) time.Duration) {
	t.Helper()
	if raceDetectorIsOn() {
		// It slows a simulation tenfold, and has nothing to find in one goroutine.
		paths = (paths + 4) / 5
	}
	times := make([]time.Duration, paths**scale)
	for seed := range times {
		r := rand.New(rand.NewPCG(uint64(seed), 6936))
		times[seed] = scenario(&World{Impairment: profile(r), Rand: r, t: t, seed: seed}).Round(time.Millisecond)
	}
	slices.Sort(times)
	if n := len(times); times[0] < times[n-1] {
		t.Logf("%d paths: median %v, 99th percentile %v, worst %v", n, times[n/2], times[n*99/100], times[n-1])
	}
}

func raceDetectorIsOn() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Now is the virtual time.
func (w *World) Now() time.Time { return epoch.Add(w.elapsed) }

// Describe sets what a failure says of the machine under test.
func (w *World) Describe(about func() string) { w.about = about }

// Fatalf fails the test, and says on which path and when.
func (w *World) Fatalf(format string, args ...any) {
	w.t.Helper()
	if w.about != nil {
		format += "\n%s"
		args = append(args, w.about())
	}
	w.t.Fatalf("seed %d, %+v, at %v: %s", w.seed, w.Impairment, w.elapsed, fmt.Sprintf(format, args...))
}

// Drive sets the machine under test. Poll runs after every event, and at the time that it returns.
func (w *World) Drive(poll func() time.Time) { w.poll = poll }

// After schedules an event.
func (w *World) After(d time.Duration, do func()) {
	w.added++
	heap.Push(&w.events, event{at: w.elapsed + d, order: w.added, do: do})
}

// Every schedules an event again and again.
func (w *World) Every(d time.Duration, do func()) {
	w.After(d, func() {
		do()
		w.Every(d, do)
	})
}

// Chance is true with probability p.
func (w *World) Chance(p float64) bool { return p > 0 && w.Rand.Float64() < p }

// Cross carries a packet one way, so that arrive runs never, once or twice.
func (w *World) Cross(arrive func()) {
	if w.Chance(w.Loss) {
		return
	}
	w.After(w.Delay+upTo(w.Rand, w.Jitter+1), arrive)
	if w.Chance(w.Duplication) {
		w.After(w.Delay+upTo(w.Rand, w.Jitter+1), arrive)
	}
}

// Await runs until a condition holds, and returns how long that took. It fails the test at the limit.
func (w *World) Await(limit time.Duration, what string, holds func() bool) time.Duration {
	w.t.Helper()
	start := w.elapsed
	if !w.run(limit, holds) {
		w.Fatalf("waited %v in vain for %s", limit, what)
	}
	return w.elapsed - start
}

// Keep runs for a time, and fails the test if a condition ever ceases to hold.
func (w *World) Keep(d time.Duration, what string, holds func() bool) time.Duration {
	w.t.Helper()
	if w.run(d, func() bool { return !holds() }) {
		w.Fatalf("no longer true: %s", what)
	}
	return d
}

// Pass runs for a time.
func (w *World) Pass(d time.Duration) { w.run(d, func() bool { return false }) }

// Drift runs for a random time up to d, so that what follows meets the timers in any phase.
func (w *World) Drift(d time.Duration) { w.Pass(upTo(w.Rand, d)) }

func (w *World) run(limit time.Duration, stop func() bool) bool {
	end := w.elapsed + limit
	for {
		w.wake = w.poll().Sub(epoch)
		if w.wake <= w.elapsed {
			w.Fatalf("the machine would spin: it asks to be woken at %v", w.wake)
		}
		switch {
		case stop():
			return true
		case len(w.events) > 0 && w.events[0].at <= min(w.wake, end):
			e := heap.Pop(&w.events).(event)
			w.elapsed = e.at
			e.do()
		case w.wake <= end:
			w.elapsed = w.wake
			w.Wakeups++
		default:
			w.elapsed = end
			return false
		}
	}
}

type event struct {
	at    time.Duration
	order int
	do    func()
}

type queue []event

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(e any)   { *q = append(*q, e.(event)) }

func (q queue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].order < q[j].order
}

func (q *queue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
