// Package diagnose is `udptund probe`, at both ends of a path. Each end surveys the direction
// in which it sends, and the end that was asked fetches the other's result.
//
// # The exchange
//
// This is a released format. For the inbound direction of udptund probe, the peer runs the same survey toward us, and
// returns its result. We repeat a survey request every 100 ms under one nonce, by turns with a flow label and without,
// until the result comes or the peer has been silent for 3 s (30 s if our own survey found loss, and never before that has
// ended). These are control messages, signed if there is a key, and a request is padded so that no answer is larger.
//
// The first byte of an answer's body says what it is:
//
//   - 1, followed by an 8-byte cookie: the asker sends it as the body of its requests.
//   - 2: the asker asks again.
//   - 3, followed by the result: the asker is done.
//   - 4: the asker gives up, because the survey failed.
//   - 5, followed by a count (2): the asker learns how many of its tally requests have arrived.
//
// A survey starts only for a request that holds the cookie, and at most once in 2 s, so a request with a forged source
// starts none.
//
// A request whose body is the byte 5 and an 8-byte number is a tally request, and starts no survey. Each has its own nonce.
// The peer counts those that carry the latest number, which tells the loss of one direction from that of the answers. They
// are sent only when round trips are lost. Versions up to 0.3.0 answer them with a cookie.
package diagnose
