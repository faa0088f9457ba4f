// Package detect puts the detectors of a path on one prober. It has no socket,
// goroutine or clock, so a simulation runs exactly what the daemon does.
//
// # What a path sends
//
// Two udptund ends exchange their counts of data. While those show that everything arrives, every leg in use is alive,
// carries its checksum and fits its size, so there is little left to ask. A path sends these:
//
//   - If it is idle: one keepalive a second, checksummed and zero by turns, and a full-size probe about every 13 s. With a
//     longer keepalive_interval, that probe comes once in 24 intervals, or in ten minutes if that is sooner.
//   - If it carries data, and loses none: also requests for counts, up to 25 a second, and up to four full-size probes a
//     second if the packets are large.
//   - If it has lost data: also samples of the legs, pairs of both checksums, and probes like the lost packets.
//   - If it leads to a peer that does not count: samples and pairs whenever data flows, since nothing else would show a
//     fault.
//   - If it has others beside it, or leads to a hub that lets it roam: also three quick probes when an answer is overdue or
//     data stops arriving.
//   - If it has failed beside others: also one or two probes a second for a minute, and probes as large as any data that it
//     lost.
//   - If it goes unanswered: keepalives only, by turns from each source that it tries.
//   - If it carries several tunnels to a hub that lets it roam: also an introduction for each tunnel whose request goes
//     unanswered.
//   - If it is routed into its own tunnel: keepalives only.
//
// Counts cannot see damage. So while data has zero checksums, the full-size probes and every third request for counts have
// them too. Any answer shows that the path is up, and measures its round trip.
//
// # How it is tested
//
// go test ./internal/path/detect runs the daemon's detectors on a virtual clock. One test draws 150 paths at random, with
// their rate, queue, delay, loss, bursts, policers, legs and traffic. None has a fault to cure. It checks the budget, that
// no step or table is kept, and that status never reads healthy through 10 s of loss over 10%. -scale 10 runs ten times as
// many.
package detect
