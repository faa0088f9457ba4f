// Package probing sends all the probes of one path. Detectors ask it for rounds of probes, and
// hear of their answers and losses. It holds what they would otherwise each keep:
//
//	the nonces in flight, and who asked        prober.go, round.go
//	the round-trip time                        roundtrip.go
//	the budget in bytes, and the pace          budget.go, window.go
//	the entropy of each probe, out and back    entropies.go, steering.go
//
// It has no socket, goroutine or clock. After each event the caller calls [Prober.Poll]
// until there is nothing more to send, and sleeps until [Prober.Next].
//
// # Rounds
//
// A detector asks for a round of probes, and names its purpose, which picks the allowance that pays. The prober sends the
// round as fast as that allows, and calls back with the answers. It also tells every detector of any answer, of any lost
// sample, and of data that loss finds missing. No detector knows another's nonces. Pairs, comparisons, pacing and back-off
// are written once, here. stepdown/remedy.go decides what a loss calls for when no leg explains it.
//
// # Beyond the budget
//
// A keepalive_interval under 1 s raises the allowance for keepalives in proportion. A full-size probe of 9,000 bytes is
// sent six times more seldom than one of 1,500.
//
// Four things may spend more, for a short time:
//
//   - The start. Validating zero checksums takes about 57 kB of requests at an MTU of 1500.
//   - A new fault. The first loss in a minute gets 64 KiB and a second's worth of data, to be used within 10 s. So does the
//     first blackout on a path that was only lossy. Loss that stays unexplained earns ever fewer probes.
//   - Strong evidence, such as a leg that has lost eight probes whose twins arrived, or a second of silence. A path that
//     loses over two thirds of its packets is often silent, and can go a little over the budget to stay up.
//   - Introductions to a hub that lets a spoke roam: up to three a minute for each tunnel, and 24 in a round trip.
//
// # Probes yield to data
//
// Answers clock every burst. It starts with 1,500 bytes in flight, or 25 ms of the data if that is more. That doubles each
// round trip, and halves when the round trip exceeds the shortest by a half and 10 ms. If the queue remains, it is the
// data's own. All bursts then stop, and the shares of the data in the budget fall to a quarter.
//
// So on a slow link that is kept full, validation can take minutes. Data has calculated checksums meanwhile.
//
// # Many paths
//
// One path sends at most 850 requests a second, besides its keepalives and counts. The daemon sends at most 2,000 a second
// for counts, 2,000 other routine probes, and 4,000 that look into faults.
//
// Eight paths validate at a time, so that a thousand do not drown in their own probes. Idle paths time their keepalives and
// checks of the MTU to the same eight instants of each second, because a path that wakes the daemon alone costs several
// times as much CPU.
//
// A daemon that is short of CPU would lose answers itself, and take that for a fault of the network. So whenever its timers
// run 100 ms late, it pauses its probes for a quarter of a second. It still sends keepalives, answers the peer, and goes on
// with the first test of zero checksums.
package probing
