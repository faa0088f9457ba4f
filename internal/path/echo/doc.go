// Package echo makes keepalives for a peer that knows no control message: inner echo
// requests, which any IP host answers. It has no socket, goroutine or clock.
//
// An inner packet here is an IP packet for TUN, and an untagged Ethernet frame for TAP.
//
//   - While the device has no carrier, udptund itself answers ARP, neighbour solicitations and echoes for its own address
//     of the probe address's family. Two udptund ends can therefore both be standard, if their probe addresses are of one family.
//   - MTU probes carry their padding after the inner IP packet, so the reply is small and the peer's device MTU does not
//     matter. A bridge between the peer and the host drops frames over its own MTU, which then bounds the path MTU.
//
// With no probe address, a Packet Too Big is obeyed only when a router repeats it for a probe with a
// random nonce. That probe is an IPv6 packet with no next header, which the peer discards.
package echo
