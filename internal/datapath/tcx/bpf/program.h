// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What all of udptund's programs share with package tcx.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

// These are newer than Debian 12's kernel headers.
#define TCX_NEXT (-1)
#define TCX_DROP 2
#define DECAP_L3_IPV4 (1 << 7)
#define FIB_LOOKUP_SKIP_NEIGH (1 << 2)
#define FIB_LOOKUP_MARK (1 << 5)

#define AF_INET6 10

// What is attached to a link is a stub, which leaves one number in cb[0] and jumps to a program in this table.
// A new daemon adopts the stubs and this table, so its layout and the meaning of the keys must never change.
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 16);
	__type(key, __u32);
	__type(value, __u32);
} entry_points SEC(".maps");

static __always_inline __u32 stub_argument(struct __sk_buff *skb)
{
	return skb->cb[0];
}

// The daemon reads counters as mapped memory, which a per-CPU map does not offer.
// So a map of counters has a row of SLOTS for each CPU, up to a limit beyond which CPUs share rows.
#define SLOTS 16384
volatile const __u32 row_mask;
volatile const bool rows_shared;

static __always_inline __u32 row_index(__u32 slot)
{
	return (bpf_get_smp_processor_id() & row_mask) * SLOTS + slot % SLOTS;
}

static __always_inline void count(__u64 *counter, __u64 more)
{
	if (rows_shared)
		__sync_fetch_and_add(counter, more);
	else
		*counter += more;
}

// bounded shows the verifier that an index is below limit, a power of two.
static __always_inline __u32 bounded(__u32 index, const __u32 limit)
{
	asm volatile("" : "+r"(index));
	return index & (limit - 1);
}

// Older kernels leave a packet its earlier route. If it has to wait for neighbour discovery, they then give it
// that route's link header. No helper drops a route, but a tunnel key takes its place, and does no harm.
volatile const bool keeps_inner_route;

static __always_inline void forget_route(struct __sk_buff *skb)
{
	static const struct bpf_tunnel_key blank;
	if (keeps_inner_route)
		bpf_skb_set_tunnel_key(skb, (void *)&blank, sizeof(blank), 0);
}

static __always_inline __u64 mix(__u64 sum, __u32 word)
{
	return (sum ^ word) * 0x9e3779b97f4a7c15;
}

static __always_inline bool lies_in_place(struct __sk_buff *skb, const void *at, const __u32 length)
{
	return at + length <= (void *)(long)skb->data_end;
}

// Without CAP_PERFMON a packet pointer may move only by constants, and clang would
// merge the constants of two branches into a variable.
static __always_inline const void *advance(const void *at, const __u32 constant)
{
	asm("%0 += %1" : "+r"(at) : "i"(constant));
	return at;
}
