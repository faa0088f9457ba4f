// Package keepalive decides whether one direction of a path is up, and whether
// it may carry UDP datagrams with a zero checksum (RFC 6936 §5).
//
// A [Monitor] asks for probes in pairs, one checksummed and one zero, that are
// otherwise alike. Ordinary loss takes either; a middlebox takes only the zero.
// Pairs go out on many flow labels, so that every leg of a multipath route is tried.
//
// The package has no socket, goroutine, clock or wire format. The caller reports
// what happened, and after each report calls [Monitor.Poll] until it has nothing
// more to send, reads [Monitor.Verdict], and sleeps until [Monitor.Next].
//
// # Pairs
//
// The probes of a pair have the same flow label and source port, and go in random order. The peer answers each that
// arrives intact, and echoes its random 64-bit nonce. Times here are for an interval of 1 s.
//
// No zero probe is sent unless both ends' port lists allow it. The path is down after three intervals with no answer to any
// probe, and twelve keepalives in a row lost.
//
// A keepalive goes out every interval, and eight times an interval while an answer is overdue. While zero is in use, the
// two kinds take turns, and pairs follow once a zero is missed. A request from the peer prompts a keepalive on a path that
// is down, so both ends come up together.
//
// # A peer that restarts
//
// A peer's kernel path goes on forwarding while its daemon restarts. So if data still arrives while no control message
// does, the path stays up for 3 s from the last answer, however short the interval. A peer that still sends requests gets
// no such time, and neither does one whose data has stopped too. A tunnel with another path that is answered moves there as
// fast as ever.
//
// # Adopting zero
//
// Flow labels spread a tunnel over every leg of a multipath route, so one label proves little. Zero is adopted once it has
// passed on 128 random labels and no label is under suspicion. Every sixteenth pair is full-size. A path that has been down
// is validated afresh.
//
// In use, the sweep of labels goes on only when there is a reason: the peer's counts show lost data, it reports damage, or
// it does not count. It then sends up to 20 pairs a second, as far as the budget allows. If packets are large, up to one
// pair in four is full-size, since a middlebox may damage only the far end of a packet. An idle path notices new data at
// its next keepalive.
//
// # Falling back
//
// Say that a firewall starts to drop zeros. The next pair gets one answer, to its checksummed probe. That could be chance,
// so more pairs follow on the same label. When 20 checksummed probes have been answered, and no zero has although the first
// is 200 ms overdue, the path sends checksums again. That is the first of three tests, any of which ends the use of zero or
// fails a validation.
//
//   - The test of one label, as above, catches a path or leg that drops or damages every zero, or every large one.
//   - The test of bias falls back when a running score reaches 180. A pair adds 5 if only its zero is lost, and takes away
//     15 if only its twin is lost, or 1 if neither is. It catches a path that loses over a sixth of the zeros.
//   - The test of damage falls back when, within 5 to 10 s, the peer reports 3 damaged zero-checksum packets, 3 of ours go
//     missing, and the report is no more than we sent. It catches damage to a share of packets, or to data with a CRC but
//     not to probes.
//
// The reason is path_corrupts if the peer has lately reported 3 or more damaged packets, and otherwise path_drops_zero.
// Anyone can send the peer a damaged packet in our name, but then none of ours is missing. "Ours" means zero probes, and
// data with a CRC.
//
// Waits grow with the round trip's variation, so reordering is not loss. A label or size that loses both kinds is not a
// zero-checksum fault.
//
// # Returning
//
// After a fallback, one pair every three intervals tries the label that failed. When its zero passes, or the label answers
// nothing three times, a hold-down starts: 4 s, doubling with each fallback up to 256 s. A whole validation follows it.
// Five minutes of use clear the record. Failed validations also double the hold-down, but only up to 16 s. An interval
// under 1 s shortens these times in proportion.
//
// # Without the daemon
//
// This package and pathprobe have no budget when another program uses them, since they do not know the size of its packets.
// go test ./keepalive ./pathprobe -scale 10 runs 6,000 rough paths for a minute each with no fallback and no down, and
// 5,000 with no change of MTU.
package keepalive
