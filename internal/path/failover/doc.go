// Package failover decides which of a tunnel's paths it sends on. A Watch on each path notices
// quickly that it has failed, and Choose draws the conclusion from all of them.
//
// Say that a path with a round trip of 1 ms dies under 1,000 packets a second:
//
//	 40 ms  A request for the peer's counts goes out, and is not answered.
//	160 ms  Three checks follow, 40 ms apart. The other paths are asked for a sign of life.
//	161 ms  One gives it. So the peer is there, and is not just restarting.
//	360 ms  The last check is overdue too. The path is stalled, and the tunnel leaves it.
//
// The other paths also ask how much data has arrived by this one. While that count rises, only the answers are late, and the tunnel stays.
//
// It has no socket, goroutine or clock.
//
// # When a path is left
//
//   - If it loses its link's carrier, its address or its route, it is left at once, by the end that has that link.
//   - If it stops answering, it is left after three more test packets, if the peer answers on another path meanwhile.
//   - If it delivers its data, while its answers are late, it is never left.
//   - If it loses over 5% of the data for three seconds, it is left for a path that loses few keepalives.
//   - If it is full, it is never left for its loss, which would only follow the traffic. If its answers stop, it gets
//     24 test packets instead of three.
//
// A peer that is silent on every path is restarting or gone, so that causes no switch, and no wait when it is back. The
// paths of one uplink fail together, so a tunnel that leaves one passes over any other whose answer is overdue.
//
// The tunnel goes back to a preferred path that has failed once it has been healthy for 10 s, and loses no packet by it. If
// the path fails again within five minutes, the wait doubles, up to ten minutes. So a link that flaps is left until it
// steadies. A path that was left for losing data must also answer 48 probes in a row that are as large as the lost packets,
// because keepalives are small and may pass where data does not.
package failover
