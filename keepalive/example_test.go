package keepalive_test

import (
	"fmt"
	"time"

	"github.com/udptund/udptund/keepalive"
)

// A middlebox starts to drop zero checksums after five seconds, and stops after ten.
func Example() {
	start := time.Now()
	monitor := keepalive.New(keepalive.Config{Interval: time.Second, SendZero: true}, start)

	var last keepalive.Reason
	for now := start; now.Sub(start) < 30*time.Second; now = monitor.Next() {
		faulty := now.Sub(start) > 5*time.Second && now.Sub(start) < 10*time.Second
		for probe, ok := monitor.Poll(now); ok; probe, ok = monitor.Poll(now) {
			if !probe.Zero || !faulty {
				monitor.Answered(now, keepalive.Answer{Nonce: probe.Nonce, AcceptsZero: true})
			}
		}
		if verdict := monitor.Verdict(); verdict.Reason != last {
			last = verdict.Reason
			fmt.Printf("send zero: %v (%s)\n", verdict.SendZero, verdict.Reason)
		}
	}
	// Output:
	// send zero: true (validated)
	// send zero: false (path_drops_zero)
	// send zero: true (validated)
}
