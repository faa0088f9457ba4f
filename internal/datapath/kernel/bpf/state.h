// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the daemon and the programs share.
#pragma once

#include "outer.h"

// Each tunnel has a number, its slot. Slot 0 is the engine's.
#define ENGINE_SLOT 0
#define MAX_SOURCE_PORTS 64
#define MAX_ENTROPIES 256

// The numbers of flowlabel.Mode.
enum { LABEL_FLOW, LABEL_ADDRESSES, LABEL_INHERIT, LABEL_FIXED };

// identity is what a received packet must match.
struct identity {
	__be32 remote[4];
	__be32 local[4];
	__u32 vni;
	__u32 port;
	__u32 scope; // the link if an address is link-local, else the VRF, else 0
};

// An updated entry's memory is reused at once, perhaps for another tunnel, while a program
// may still be reading it. So each kind of entry begins by saying whose it is, and the programs
// check that after their last read.

struct sender {
	__u32 slot;
	struct identity id; // with the peer's port
	__u32 path_slot;
	__be32 header[KEYED_WORDS]; // as on the wire; for TUN, the program fills in the protocol
	__u32 underlay;		    // 0: look up each packet's route
	__be32 next_hop[4];
	__u32 mark;
	__u32 path_mtu;
	__u32 fixed_label;
	__u8 label_mode;
	__u8 hop_limit;
	__u8 class_mask, class_set; // the bits of the inner traffic class to copy, and those to add
	__u8 source_port_count;
	bool paused; // takes no more packets, but finishes those in the engine
	bool tap;
	bool keyed;
	bool checksummed;
	bool has_entropies;
	__u16 source_ports[MAX_SOURCE_PORTS];
};

struct entropies {
	__u32 slot;
	__u32 count;
	__u32 values[MAX_ENTROPIES];
};

struct receiver {
	struct identity id;
	__u32 slot, path_slot;
	__be32 headers[2][KEYED_WORDS];
	__u16 echo_id;
	bool tap;
	bool keyed;
	bool takes_zero;
	bool takes_checksummed;
	bool gro;      // the underlay has GRO on
	bool forwards; // the host may pass the device's packets on to another
};

struct counters {
	__u64 tx_packets, tx_bytes, tx_dropped;
	__u64 rx_packets, rx_bytes, rx_dropped;
	__u64 rx_checksummed, rx_bad_checksum;
	__u64 rx_into_engine, rx_out_of_engine;
	__u64 tx_in_engine; // see must_follow in send.h
};

#define TUNNEL_MAP(key_type, value_type)              \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_HASH);      \
		__uint(max_entries, SLOTS);           \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__type(key, key_type);                \
		__type(value, value_type);            \
	}

TUNNEL_MAP(__u32, struct sender) senders SEC(".maps");
TUNNEL_MAP(__u32, struct entropies) entropy_tables SEC(".maps");
TUNNEL_MAP(__u64, struct receiver) receivers SEC(".maps");

// Linux removes a device from this kind of map as it is deleted or moved to another namespace.
// So no program acts for such a device, however long the daemon takes to notice.
// A new daemon adopts it, so its layout must never change.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, SLOTS);
	__type(key, __u32);
	__type(value, __u32);
} devices SEC(".maps");

// device_of returns the index of a slot's device, or 0.
static __always_inline __u32 device_of(__u32 slot)
{
	const __u32 *index = bpf_map_lookup_elem(&devices, &slot);
	return index ? *index : 0;
}

// A new daemon adopts this if its size is the same. To change it otherwise, give it another number in adopt.go.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, SLOTS);
	__type(key, __u32);
	__type(value, struct counters);
} traffic SEC(".maps");

// Each path of a tunnel has a slot here, so that its loss is measured by its own packets.
struct path_counters {
	__u64 tx_packets, tx_bytes, rx_packets, rx_bytes;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, SLOTS);
	__type(key, __u32);
	__type(value, struct path_counters);
} path_traffic SEC(".maps");

static __always_inline struct counters *counters_of(__u32 slot)
{
	__u32 index = row_index(slot);
	return bpf_map_lookup_elem(&traffic, &index);
}

static __always_inline void count_on_path(__u32 path_slot, bool sent, __u32 packets, __u32 bytes)
{
	__u32 index = row_index(path_slot);
	struct path_counters *counters = bpf_map_lookup_elem(&path_traffic, &index);
	if (counters) {
		count(sent ? &counters->tx_packets : &counters->rx_packets, packets);
		count(sent ? &counters->tx_bytes : &counters->rx_bytes, bytes);
	}
}

// A function takes only five arguments, so these two share one.
static __always_inline __u32 both_slots(const struct receiver *t)
{
	return t->path_slot * SLOTS + t->slot;
}

// Some packets cannot take their tunnel's usual way. The rest must follow them for a while, or
// a flow would be reordered. This holds when each kind was last seen, in jiffies.
static struct last_seen {
	__u32 sent_by_engine, received_joined, received_marked, received_train;
	__u32 tap; // the kind of the last packet to enter the engine
} last_seen[SLOTS];

static __always_inline struct last_seen *last_seen_by(__u32 slot)
{
	return &last_seen[bounded(slot, SLOTS)];
}

// From a quarter of a second to two and a half, by the kernel's HZ.
#define FOLLOW_JIFFIES 256

// lately reports whether a kind of packet is seen now, or was a short time ago.
static __always_inline bool lately(__u32 *last, bool seen)
{
	__u32 now = bpf_jiffies64();
	if (seen && *last != now)
		*last = now;
	return seen || (__u32)(now - *last + 1) <= FOLLOW_JIFFIES; // another CPU may be a tick ahead
}

// The engine has its VXLAN devices.
volatile bool has_vxlan;

// These differ from the news of an IPsec policy until every tunnel has been checked against it.
volatile __u32 policies_announced, policies_reviewed;

static __always_inline bool suspended(void)
{
	return policies_announced != policies_reviewed;
}
