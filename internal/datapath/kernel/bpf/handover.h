// SPDX-License-Identifier: MIT OR GPL-2.0-only
// How packets enter and leave the engine, which engine.h describes.
#pragma once

#include "state.h"

// These are also in engine.go.
enum { FAR_INDEX = 100, GPE_INDEX, VXLAN_INDEX };
enum { GPE_PORT = 4790, VXLAN_PORT = 4789 };
#define ENGINE_PREFIX 0xfd000000 // the far end is fd00::1, and it knows the near end as fd00::2
// The VXLAN devices segment a train of this length or more, so that it fits in 64 KiB with any outer headers.
#define TRAIN_LIMIT (65536 - ETH_HLEN - sizeof(struct outer))

// A packet in the engine carries its slot and its next step in tc_index, which no device on the way resets.
// But the verdict of any tc program at the near end's egress does. So a received packet enters with them in its hash.
enum step { TO_DELIVER, TO_DECAPSULATE, TO_ENCAPSULATE, TO_TRANSMIT };

// These go in the mark: the first three with TO_ENCAPSULATE, and the last out of the engine, if there is no link header.
enum { WANT_ETHERNET = 1, WANT_CHECKSUM = 2, SENDING = 4, UNFRAMED = 8 };

// GRO picks one of its lists by the low bits of the hash, and merges only packets of equal hash.
// So the rest of the hash keeps tunnels apart. Its top bits tell our packets from any that the host sends.
#define GRO_LISTS 8
#define HASH_TAG 0xa5c80000
#define HASH_TAG_MASK 0xfff80000

static __always_inline void set_step(struct __sk_buff *skb, __u32 slot, enum step step)
{
	skb->tc_index = step * SLOTS + slot;
}

static __always_inline void set_received_step(struct __sk_buff *skb, __u32 slot, enum step step, __u32 gro_list)
{
	skb->mark = 0;
	bpf_set_hash(skb, HASH_TAG | (step * SLOTS + slot) * GRO_LISTS | gro_list);
}

// recover_step moves a received packet's slot and step to tc_index. It fails for a packet that is not ours.
static __always_inline bool recover_step(struct __sk_buff *skb)
{
	__u32 hash = skb->hash;
	skb->tc_index = (hash & ~HASH_TAG_MASK) / GRO_LISTS;
	return (hash & HASH_TAG_MASK) == HASH_TAG;
}

static __always_inline void set_mark_and_queue(struct __sk_buff *skb, __u32 mark)
{
	skb->mark = mark;
	asm volatile("" ::: "memory"); // or clang joins the two stores, which the verifier refuses
	skb->queue_mapping = 0;
}

// reset_metadata forgets what described the packet before its headers changed: a queue of another
// device, and the hash of another flow. Linux hashes the packet afresh if it needs to.
static __always_inline void reset_metadata(struct __sk_buff *skb, __u32 mark)
{
	set_mark_and_queue(skb, mark);
	skb->tc_index = 0;
	bpf_set_hash_invalid(skb);
}

// deliver is the one place where packets count as received, so that a loss anywhere before it shows.
static __always_inline int deliver(struct __sk_buff *skb, __u32 device, struct counters *counters, __u32 packets, __u32 bytes)
{
	count(&counters->rx_packets, packets);
	count(&counters->rx_bytes, bytes);
	reset_metadata(skb, 0);
	return bpf_redirect(device, BPF_F_INGRESS);
}
