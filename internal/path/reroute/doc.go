// Package reroute moves a path's flows off a failing leg of a multipath route.
//
// A router picks a leg by hashing the flow label, the source port or both. The pair is
// a flow's entropy, as package flowlabel defines it. Say that one leg in eight dies
// under 1,000 packets a second, with a round trip of 1 ms:
//
//	 40 ms  The peer's counts show lost data. Samples try 32          sample.go
//	        entropies such as data uses, and four are lost.
//	 50 ms  A leg test sends pairs, on one of those and on one        legtest.go
//	        that works. In 36 pairs, only the suspect's probe is lost.
//	 75 ms  A repair vets fresh entropies until 64 have passed.       repair.go
//	250 ms  No answer was merely late, so they become the table
//	        from which every flow takes its entropy.
//
// A later repair replaces only the entries that fail. The table goes when fresh entropies
// have passed for a hold-down (fault.go), or when the loss turns out to follow a flow (chase.go).
//
// It has no socket, goroutine or clock.
//
// # Details
//
// Samples are small at first, and then also as large as the lost packets. The table goes when 64 fresh entropies in a row
// have passed, and a hold-down of 10 s has too. That doubles, up to six times, if the fault returns.
//
// If a leg drops zero checksums, the path falls back at once, and then returns to zero on the good legs. A narrow leg is
// left to the MTU search. After three moves, each within 30 s of the last, the next lossy leg is called congestion and the
// table is dropped. A dead leg is then left only after a test of some seconds.
//
// Control messages use proven entropies too, and a probe chooses that of its answer, so one working leg each way keeps a
// path up. Where flow_label leaves the label to others, only the source port moves.
//
// # Odds of a wrong move
//
// A pair scores 1 if only the suspect's probe is lost, and −3 if only its control is. Where all legs fare alike those are
// equally likely, so a test reaches the failing score of 36 with odds under 3 × 10⁻¹⁰, at any rate of loss and number of
// legs. go test ./internal/path/detect -run EvenLoss -scale 10 simulates 360 paths for a minute each, with 2, 8 or 64 legs
// and 1 to 30% loss or congestion. None moves a flow.
package reroute
