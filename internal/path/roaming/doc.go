// Package roaming learns where a tunnel's peer is, and keeps RFC 6936's check of the source address.
//
// A request that proves the key, from an address or port that the tunnel has no path to, earns one
// challenge to where it came from. The challenge is an ordinary request with a fresh nonce. Only the answer
// to that, from the same address and with the key, makes a path (as in RFC 9000 §8.2). Data never does.
// The Gate sees to that. At the other end, the Introducer sends such requests for the tunnels that need them.
//
// It has no socket, goroutine or clock.
//
// # The paths of a hub
//
// A learned path is like any other. It starts with calculated checksums, and is tested before zero checksums are sent on
// it. The hub tells its paths apart by both addresses and both ports, and keeps up to 64 for each tunnel, through reloads
// and restarts. That is four times what a spoke's lists can give. It never forgets one that works. It forgets one that is
// down after 3 s if another is up, and otherwise after a minute.
//
// A spoke whose old address is deprecated, but still works, proves its new address meanwhile, and changes when the old one
// fails. A spoke with several tunnels to the hub has each introduced and challenged by itself, whenever its keepalives go
// unanswered. If the hub lacks one, that one warns unknown_vni at the spoke.
//
// # Recorded messages
//
// With a key, only the answer to a random nonce of ours is believed to be new. No clock is trusted, and no request moves
// the replay window off the peer's present run.
//
//   - A recording of data can be delivered again, if it is sent from the peer's address. It cannot move a tunnel.
//   - A recording of an answer can be counted as a drop. It cannot keep a path up, or change the replay window.
//   - A recording of a request of the peer's present run can be answered once, if the original was lost. It cannot be
//     answered twice.
//   - A recording of a request of an earlier run can earn an answer to the real peer, 20 a second at most, and prompt a
//     keepalive. It cannot change any count, warning or setting, or use up the real peer's allowance.
//   - A recording of an introduction, sent from anywhere, can earn one challenge, no larger than itself, to the address that
//     it seems to come from. It cannot make a path, since its sender cannot answer; or earn another before 1,024 other
//     introductions have.
//   - A recording of a challenge, passed to the spoke, can be answered, up to four times for each of the spoke's latest 64
//     introductions. It cannot change the spoke's replay window, or stop its traffic.
//
// Someone who holds more than 1,024 recorded introductions, and sends over 1,000 a second, competes with the real peer for
// challenges. That slows the following of a move, and leaves paths that work alone.
package roaming
