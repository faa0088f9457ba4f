// Package pathprobe finds the MTU of a UDP tunnel's path, and does not take
// ICMPv6 at its word.
//
// [Path.Validate] checks that an ICMPv6 report quotes a packet which the tunnel
// could have sent (RFC 8085 §5.2). All of that can be guessed, so a report that
// passes is only a hint. A [Discoverer] sets the MTU by the fate of its own probes
// (RFC 8899): to the byte, over every leg of a multipath route, with or without hints.
//
// The package has no socket, goroutine or clock.
//
// # The search
//
// The search follows RFC 8899 and needs no ICMPv6. The MTU starts at the MTU of the local link, and is checked at once. It
// is checked again on a random label about every 15 s, and more often while large packets flow or are lost. One large
// packet is enough to earn a check, such as a stalled connection's retransmission. Say that a link of 1400 bytes now
// appears on a path of 1500:
//
//  1. A check goes unanswered. It is repeated on its label, each time beside a control probe of a size known to pass.
//     Controls have 1280 bytes or more, because a full queue favours small packets.
//  2. When 12 controls are answered and no probe is, 1500 has failed.
//  3. Each round tries nine sizes twice, and narrows the range eightfold. After three rounds 1400 passes, and 1401 fails as
//     in step 2.
//  4. The MTU changes once, to 1400. If the search takes over 2 s, the best size so far is used meanwhile.
//  5. About every 15 s, or as the budget allows, that label is tried with 1401. If that passes, a search finds its new
//     limit. The MTU rises once that size has passed on 96 other labels.
//
// So the MTU is that of the narrowest leg, to the byte, from 1280 up to the link's MTU.
//
// # ICMPv6 reports
//
// A report is rejected unless its quote could be a packet of ours. All of that can be guessed, so an accepted report is a
// hint. A Packet Too Big starts a check on the quoted label, and its MTU is tried in the search's first round. An
// Unreachable brings the next keepalive forward. Each acts four times a second at most. Checks go on regardless, so a flood
// of forgeries cannot hide a true limit.
//
// A standard peer with no probe_address answers nothing. There a hint prompts a probe of the present size, and only a
// Packet Too Big that quotes the probe's nonce lowers the MTU, for ten minutes. A silent black hole is not found.
package pathprobe
