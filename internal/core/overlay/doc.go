// Package overlay looks after the kernel's own VXLAN and Geneve devices. An Overlay is one UDP port of those,
// and a Peer one remote end that this host has sent to. Each Peer has the same path.Path as a tunnel,
// whose conclusions become that end's remedy in the eBPF programs.
//
//	programs ── Sent, Control, ICMP ──▶ receive.go ──▶ Peer ── Path ── remedy ──▶ programs
//	                                                    │
//	host ── changes ──▶ Group's goroutine ── visits ────┴──▶ snapshots ──▶ status, the restart record
//
// Overlays may have thousands of peers, so they have a goroutine of their own, and never delay a tunnel.
//
// # Why it is made this way
//
//   - The Group reads every peer's counters up to four times a second, which costs far less than waking their paths.
//     A quiet path keeps no goroutine between its keepalives, and takes turns with the others at looking into a fault.
//   - The programs are on every Ethernet link that is up, and not only on those of today's routes. So no change of route
//     finds a link without them, and the filter holds on all.
//   - Probes leave by a raw socket, since they need any source port. They arrive by bpf_sk_assign, so that the host's
//     firewall treats them as it does the data.
//   - Data keeps the kernel's source port and next hop until flows are rerouted. From then on its entropy picks both, as a
//     probe's always does.
//   - Zero checksums are left alone until there is evidence against them, where a tunnel waits for proof. Adding them to
//     every new peer would slow a healthy overlay. Its data tries every leg anyway, so only a return to zero takes the full sweep.
//   - A new daemon adopts only the links and their table of programs. It fills its own maps from the record, and builds its
//     own segmenter.
package overlay
