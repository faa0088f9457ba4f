// Package peer is one tunnel: its device, its paths, the one in use, its counts and its warnings.
//
// The supervisor's goroutine owns every Peer, and visits it in two ways. Group.Apply makes its device,
// paths and forwarding entries what its Config and the host call for. Group.Assess draws its condition
// from the path in use, and publishes a Snapshot. All other goroutines read only that, with one exception:
// a path's goroutine steers the datapaths itself (forwarding.go), so that a failover waits for no one.
// docs/architecture.md says who owns each piece of state, and follows a reload and a failover.
//
// A peer sets its device before it publishes a snapshot, so status never runs ahead of the device.
// A change of the host is not announced by peer, so it has every peer look up its route again.
// One whose answers are the same as before touches nothing.
//
// # Trying other sources
//
// When a path goes unanswered, other sources are tried for it, each on a trial path of its own:
//
//   - At once, or after 1 s if the path has never been answered: up to seven other addresses. They are those of the link that local
//     names, or with no local, those of every link that has a route to the peer.
//   - 1.5 s later, and anew every 8 s: a fresh source port on each address, in case a NAT holds on to a mapping that no
//     longer works.
//
// Trials take turns with the path's own keepalives, so a search for a peer that is gone sends no more than waiting would.
// Traffic moves to the first trial that is answered. After 3 s that trial replaces the old source for good, unless the old
// one has been answered again. Until then the old one keeps its turn, since a peer that does not roam may accept no other.
//
// An automatic local address that has worked is given up only for another that works, or when the host has lost it, since
// the peer admits no other unless it lets us roam. An address of one of the daemon's own tunnels is taken only if the route
// to the peer leads through that tunnel. If the local address goes, the tunnel stays up until its keepalives fail.
package peer
