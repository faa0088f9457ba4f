// Package tcx is what the kernel path and the overlays share: it loads their eBPF programs,
// attaches them to links, adopts a predecessor's links, and maps their counters.
// The folder bpf has the C that they share.
//
// # Links and restarts
//
// Linux waits for an RCU grace period, under a host-wide lock, to attach or detach a program. So every link runs a stub
// that jumps through one table of programs. A new daemon loads its own programs, fills its own maps, and replaces the
// table's entries. It touches no link.
package tcx
