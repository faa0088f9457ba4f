// Package lab builds throwaway networks for the demo, the end-to-end tests and the benchmarks.
//
// Every host is an anonymous network namespace that only a descriptor keeps alive, and every process
// dies with its parent, so no network outlives the program that built it. Building needs no other program.
//
// A lab belongs to a [T], such as a *testing.T. A step that only sets the scene stops the T when it
// fails, and what it made is undone when the T ends. A step whose failure may be the expected
// outcome returns an error.
package lab

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"time"
)

// T is the part of testing.TB that a lab needs. [Run] provides one outside tests.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
}

// Run calls f with a T that logs to log, runs the cleanups, and returns the first fatal error.
func Run(log io.Writer, f func(T)) error {
	s := &session{log: log}
	runToEnd(func() { f(s) })
	for _, cleanup := range slices.Backward(s.cleanups) {
		runToEnd(cleanup)
	}
	return s.err
}

// runToEnd gives f a goroutine of its own, which Fatalf may end.
func runToEnd(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}

type session struct {
	log      io.Writer
	err      error
	cleanups []func()
}

func (s *session) Helper()          {}
func (s *session) Failed() bool     { return s.err != nil }
func (s *session) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *session) Logf(format string, args ...any) {
	_, _ = fmt.Fprintf(s.log, format+"\n", args...)
}

func (s *session) Fatalf(format string, args ...any) {
	if s.err == nil {
		s.err = fmt.Errorf(format, args...)
	}
	runtime.Goexit()
}

// Patience is how long to wait for something that has no deadline of its own and should be quick.
const Patience = 20 * time.Second

// Wait polls until done reports true, and returns how long that took. It stops t after limit.
func Wait(t T, limit time.Duration, what string, done func() bool) time.Duration {
	t.Helper()
	took, ok := poll(limit, done)
	if !ok {
		t.Fatalf("waited %v in vain for %s", limit, what)
	}
	return took
}

func poll(limit time.Duration, done func() bool) (time.Duration, bool) {
	const longestPause = 40 * time.Millisecond
	start := time.Now()
	for pause := time.Millisecond; !done(); pause = min(2*pause, longestPause) {
		if time.Since(start) > limit {
			return limit, false
		}
		time.Sleep(pause)
	}
	return time.Since(start), true
}
