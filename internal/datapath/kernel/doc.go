// Package kernel moves plain traffic inside the kernel, with eBPF.
//
// One program encapsulates at each tunnel device's egress, and one decapsulates at the
// underlay's ingress. What eBPF cannot do, they leave to the engine (see bpf/engine.h).
// They skip the host's IP output and input, so the package follows the routes, qdiscs and
// IPsec policies that a socket would meet, and falls back to the socket where it cannot do the same.
// Whatever the programs leave reaches the device's queue or the UDP socket untouched.
//
// The programs are attached by TCX links, after those that are already there, and die with the last process to hold them.
//
// # What goes by socket
//
// A received checksum is always verified. A test feeds both datapaths the same generated packets, and compares every byte.
//
//   - Either way: control messages; anything with a CRC; non-IP and VLAN-tagged frames; malformed packets.
//   - When sent: too large for the path; already encapsulated by a kernel tunnel; the tunnel's own, routed back into it.
//   - When received: with outer extension headers, reserved bits or foreign Geneve options; with a congestion mark that the
//     inner packet cannot carry.
//   - When received: on a link off the route to the peer; answers to probe_address keepalives; datagrams that UDP GRO has
//     joined; checksummed data under checksummed_limit.
//
// # The engine
//
// eBPF cannot do three things that a kernel tunnel does:
//
//   - give each segment of a train its outer checksum, or segment a train of over 64 KiB;
//   - merge inner TCP, since GRO runs before tc and passes over UDP that belongs to no kernel tunnel;
//   - clear the tunnel marks that a packet keeps across veth.
//
// Packets that need one of these make a round trip through the engine: a private network namespace with VXLAN devices,
// behind a veth pair. A single packet gets its checksum from the program, and takes the engine only behind a train that it
// would otherwise overtake.
//
// A packet counts as received only when it is handed to its device. So one that enters the engine and does not come out, or
// whose tunnel is then in doubt, shows as engine_lost.
//
// An sk_lookup program cannot spare the engine by showing GRO a kernel tunnel's socket, because Linux refuses to put one in
// a sockmap. Threaded NAPI only moves the merging to another core, and is slower. There is no XDP program, because one that
// stripped the headers before the merging ran at 1.01 times the rate on wire links with zero checksums and 1.06 with calculated
// ones, or 1.01 and 1.14 without checksum offload (medians of 15 rounds of the benchmark's rows xdp-*, at commit 39cb41c).
//
// A monitor may attach tc programs to the engine's link that pass packets or set their class. One that ends the chain ahead
// of ours at its ingress makes the engine lose packets. If it loses 5% for a second and a half, the daemon does without it.
// It tries a new one after 30 s, and doubles that wait each time, up to an hour.
//
// # What is reset
//
// A packet leaves either program fit for any device, as it would leave a kernel tunnel.
//
//   - Queue mapping, tc_index: cleared.
//   - Hash: cleared, so that bonds and RPS hash the new headers.
//   - Route: replaced, so that a packet that waits for neighbour discovery gets the right link header.
//   - Mark: fwmark when sent, and 0 when received.
//   - Checksum state: the outer "verified" is withdrawn, so the inner checksum is checked.
//   - Tunnel offload type and marks: cleared by the engine, if the host forwards or the packet is a UDP train.
//   - Length over 64 KiB (BIG TCP): segmented by the engine.
//
// # The host's hooks
//
// These lists follow a packet through Linux, in order, and say what the kernel path does about each hook. When sending:
//
//   - Netfilter, routing and IPsec for the inner packet: it honours them.
//   - Netfilter's egress hook on the device: it honours it.
//   - TCX programs at the device's egress: it honours those ahead of ours, and skips those attached later.
//   - A qdisc of yours on the device, clsact and its filters included: it steps aside.
//   - A capture of all protocols on the device, or on any: it steps aside.
//   - Routing rules and the route to the peer: it honours them.
//   - Netfilter's output and postrouting hooks, and cgroup programs: it skips them on purpose.
//   - Netfilter's egress hook on the underlay link: it skips it on purpose; Linux never runs it for a packet that tc
//     redirects.
//   - tc, the qdisc and captures on the underlay link: it honours them.
//
// When receiving:
//
//   - XDP and captures on the underlay link: it honours them.
//   - TCX programs at the underlay link's ingress: it honours those ahead of ours, and skips those attached later.
//   - A tc ingress filter on the underlay link: it steps aside.
//   - Netfilter's ingress, prerouting and input hooks, and cgroup programs: it skips them on purpose.
//   - XDP on the device: it steps aside; a program attached by a BPF link is noticed in about 2 s, or later with many
//     tunnels.
//   - Captures, tc and netfilter's ingress hook on the device: it honours them.
//   - Netfilter, routing and IPsec for the inner packet: it honours them.
//
// A TCX program that is attached later is most often a monitor, and could end the chain before ours if we moved behind it.
//
// It also falls back to the socket in these cases:
//
//   - An IPsec policy may cover the tunnel's packets, or the default (ip xfrm policy setdefault) is to block (both
//     directions).
//   - The route adds an encapsulation, or leaves by another tunnel of this daemon or a link that is not Ethernet (both
//     directions).
//   - The device has moved to another namespace (both directions).
//   - A routing rule has a selector that this version does not know (sending).
//   - The host's own route is multipath, or a routing rule reads the traffic class, flow label or source port (sending).
//
// An IPsec policy counts if its addresses, protocol and destination port match, whatever its priority and mark. When any
// policy is added, every tunnel falls back until it has been checked.
package kernel
