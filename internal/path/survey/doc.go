// Package survey measures what one direction of a path does to datagrams, and says so in words.
//
// A Survey has no socket, goroutine or clock. The caller sends what Next returns, passes on
// answers and ICMPv6 errors, and calls Next again at Deadline or after passing something on.
// It works in rounds: each is a set of trials, and each trial repeats one probe until
// something comes of it. steps.go chooses the rounds.
//
// # How each finding is measured
//
//   - loss_percent: the peer counts at least 400 probes; 0 if no round trip is lost.
//   - round_trip_loss_percent: 500 probes, or the survey's own 280 or more if none is lost.
//   - too_lossy: see below.
//   - labels, checksummed_passed: 64 random labels, spread over source_ports if set.
//   - unlabelled_passed: tried only when no label passes; the remaining steps then use it.
//   - zero_passed: 1280-byte probes on the labels that passed.
//   - full_size_zero_passed: one label that passed.
//   - zero_rewritten: the peer says how each probe arrived.
//   - zero_damaged: the peer's count of CRC failures rose meanwhile.
//   - label_preserved: every label that passed.
//   - dscp_preserved, ecn_preserved: all 64 code points, ECT(0) and ECT(1), spread over the labels.
//   - dropped_dscp: four times the usual tries of each that is lost.
//   - path_mtu: a search to the byte, up to the first link's MTU.
//   - icmp_arrives: Packet Too Big if the path is narrower than the first link, else Time Exceeded.
//   - hops, last_router: raising the hop limit, up to 32.
//   - lost_after: as for hops.
//   - refused_by: any probe.
//
// Of eight equal routes in an ECMP group, 64 labels miss a given one twice in ten thousand.
//
// Answers come back on a new label each time, and then on those that have worked, so one dead route on the way back is not
// blamed on our direction. A return path that drops everything, or every labelled packet, does look like a fault in both
// directions.
//
// Each hop is tried for over a second, which outlasts Linux's limit on ICMPv6 reports.
//
// Toward a peer that answers nothing, loss is unknown. So a router is named only after it has reported four checksummed
// probes, mixed among zero ones, and none of those.
//
// # Loss
//
// If any label's first probe goes unanswered, loss is measured before anything else. Only labels that have been answered
// are used, so a dead ECMP route shows as labels that fail, and adds nothing to the loss. A path that loses 1% or more is
// not called healthy.
//
// A probe is repeated until loss alone would explain its silence less than once in ten million times. That is 8 tries at up
// to about 5% loss each way, about 12 at 10%, and about 30 at 30%. Over about 45% it would be over 64, so the path is
// too_lossy.
//
// A lossy path that is not surveyed within 75 s is also too_lossy. The tries assume that loss is random and the same on
// every working label. Long bursts, or one route that is much lossier than the rest, can still pass for another fault. A
// path that drops every labelled packet and also loses 20% or more each way may be reported as answering nothing.
//
// # The result on the wire
//
// This is a released format. The result is laid out as follows, big-endian, with the sizes in bytes; a reader ignores what
// comes after it.
//
//   - 1: version, 1
//   - 5 × 2: labels; checksummed passed; zero tried; zero passed; path MTU
//   - 8 × 1: unlabelled passed; full-size zero passed; zero rewritten; zero damaged; label, DSCP and ECN preserved; ICMP
//     arrives. 0 is unknown, 1 no, 2 yes.
//   - 3 × 16: last router; lost after; refused by. :: is none.
//   - 1 + n × 17: the number of hops; for each, its address and whether it saw zero, 1 or 2
//   - 8: the dropped code points, with DSCP 0 as the lowest bit. It is left out after the greatest number of hops, and by
//     versions before 0.3.0.
//   - 4 × 2 + 1: probes lost and sent in this direction; round trips lost and sent; too lossy for other findings, 1 or 2.
//     None sent is unknown. It is left out after the greatest number of hops, and by versions up to 0.3.0.
package survey
