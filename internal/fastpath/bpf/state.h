// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the daemon and the programs share.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define MAX_TUNNELS 16384

// A tunnel header is 8 bytes, or 20 with the tag option.
#define PLAIN_WORDS 2
#define KEYED_WORDS 5

// The numbers of flowlabel.Mode.
enum { LABEL_FLOW, LABEL_ADDRESSES, LABEL_INHERIT, LABEL_FIXED };

// identity is what a received packet must match.
struct identity {
	__be32 remote[4];
	__be32 local[4];
	__u32 vni;
	__u32 port;
	__u32 scope; // the link, if an address is link-local
};

// An updated entry's memory is reused at once, perhaps for another tunnel, while a program
// may still be reading it. So the programs check whose entry it is after their last read.
// That check also refuses a packet whose identity merely has the same digest.
struct tunnel {
	__u32 device;
	struct identity id;

	// Tunnel headers as on the wire. For TUN, the programs fill in the protocol.
	__be32 send_header[KEYED_WORDS];
	__be32 receive_headers[2][KEYED_WORDS];

	__u32 underlay; // 0: look up each packet's route
	__be32 next_hop[4];
	__u32 mark;
	__u32 path_mtu;
	__u32 fixed_label;
	__u32 coalescer; // where received TCP goes for GRO; 0: straight to the device
	__u16 first_source_port;
	__u16 source_ports;
	__u16 echo_id;
	__u8 label_mode;
	__u8 hop_limit;
	bool tap;
	bool keyed;
};

struct counters {
	__u64 tx_packets, tx_bytes, tx_dropped;
	__u64 rx_packets, rx_bytes, rx_dropped;
	__u64 skip_coalescer; // for this many more packets
};

#define TUNNEL_MAP(map_type, key_type, value_type)    \
	struct {                                      \
		__uint(type, map_type);               \
		__uint(max_entries, MAX_TUNNELS);     \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__type(key, key_type);                \
		__type(value, value_type);            \
	}

// A tunnel is in senders and receivers only while the kernel path may act for it.
TUNNEL_MAP(BPF_MAP_TYPE_HASH, __u32, struct tunnel) senders SEC(".maps");
TUNNEL_MAP(BPF_MAP_TYPE_HASH, __u64, struct tunnel) receivers SEC(".maps");
TUNNEL_MAP(BPF_MAP_TYPE_PERCPU_HASH, __u32, struct counters) traffic SEC(".maps");

// Every open tunnel is in traffic. But an array is quicker to reach, so one whose device has a low index counts here.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, struct counters);
} low_traffic SEC(".maps");

static __always_inline struct counters *counters_of(const __u32 *device)
{
	return bpf_map_lookup_elem(&low_traffic, device) ?: bpf_map_lookup_elem(&traffic, device);
}

volatile const __u64 hash_key[2];

// These differ from the news of an IPsec policy until every tunnel has been checked against it.
volatile __u32 policies_announced, policies_reviewed;

static __always_inline bool suspended(void)
{
	return policies_announced != policies_reviewed;
}
