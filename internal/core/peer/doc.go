// Package peer is one tunnel: its device, its paths, the one in use, its counts and its warnings.
//
// The supervisor's goroutine owns every Peer, and visits it in two ways. Group.Apply makes its device,
// paths and forwarding entries what its Config and the host call for. Group.Assess draws its condition
// from the path in use, and publishes a Snapshot. All other goroutines read only that, with one exception:
// a path's goroutine steers the datapaths itself (forwarding.go), so that a failover waits for no one.
//
// # Who owns what
//
//   - The config in force, and the loaded kernel path. Owner: whoever starts, reloads or closes the Endpoint. Others read
//     it from: each peer's own Config.
//   - The list of tunnels. Owner: the supervisor. Others read it from: a published copy.
//   - Whether a path is up, its verdict, MTU, legs and loss. Owner: the path's goroutine. Others read it from: path.State
//     and path.Stats.
//   - Which tunnels use a path, its keys and its source ports. Owner: pool, on the supervisor's goroutine. Others read it
//     from: pool.Wiring.
//   - A port's sockets, their settings, and whom it talks to. Owner: pool. Others read it from: pool.PortSnapshot and
//     socket.Table.
//   - A tunnel's device, pairs and history, and whether it is up. Owner: its Peer, on the supervisor's goroutine. Others
//     read it from: peer.Snapshot.
//   - Which path a tunnel sends on. Owner: that peer's forwarding, under a lock of its own. Others read it from: the
//     entries, and the snapshot.
//   - Counts of packets. Owner: the workers and the eBPF programs. Others read it from: atomic counters.
//   - Warnings. Owner: the health.Set of the tunnel, path or port. Others read it from: its published list; the Set itself
//     writes the log.
//
// Readers take no lock, so a slow scrape delays nothing. A change of the host is not announced by peer, so it has every
// peer look up its route again. One whose answers are the same as before touches nothing.
//
// # A reload
//
//  1. Endpoint.Reload validates the config, and opens the devices of new tunnels on its caller's goroutine.
//  2. supervisor.check has each new or changed peer bind its ports. That is the last step that can refuse.
//  3. supervisor.replaceTunnels configures those peers, and closes the removed ones. The others are not visited.
//  4. In Group.Apply they look up their routes and tell the pool what they want. Pool.Settle changes only the paths whose
//     wants have changed, and the peers on those bind anew.
//  5. Group.Serve starts to read what is new, and Group.Assess publishes it. The caller then deletes the removed devices.
//
// # A failover
//
//  1. The path's failover.Watch finds it stalled, and the path's goroutine publishes a new State.
//  2. That goroutine calls Peer.PathChanged for each tunnel on the path. forwarding.steer chooses another path, and writes
//     the entries to both datapaths. Traffic has moved by now, without the supervisor.
//  3. The peer asks to be assessed. The supervisor logs the switch, raises path_unusable, and publishes the snapshot.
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
