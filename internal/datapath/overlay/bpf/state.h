// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the daemon and the programs share. A new daemon fills maps of its own, so these layouts may change.
//
// Under the mitigations of many CPUs, each call of a helper costs as much as hashing a flow. So a usual packet is
// read in place, and meets only arrays, whose lookups the kernel compiles in.
#pragma once

#include "outer.h"

#define MAX_PORTS 64
#define MAX_PREFIXES (MAX_PORTS * 1024)
#define MAX_ADDRESSES 262144
#define SOURCE_PORTS 64
#define MAX_ENTROPIES 64
#define MAX_NEXT_HOPS 16

#define SPARSE_MAP(kind, limit, key_type, value_type) \
	struct {                                      \
		__uint(type, kind);                   \
		__uint(max_entries, limit);           \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__type(key, key_type);                \
		__type(value, value_type);            \
	}

#define ARRAY(length, flags, value_type)          \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, flags);         \
		__uint(max_entries, length);      \
		__type(key, __u32);               \
		__type(value, value_type);        \
	}

#define MAPPED_ARRAY(value_type) ARRAY(SLOTS, BPF_F_MMAPABLE, value_type)

// port is one overlay. Its slot counts what belongs to no remote end.
struct port {
	__u32 slot;
	bool geneve;
	bool refuses_zero; // the kernel's socket does
	bool full;	   // takes no more remote ends
	__u16 source_ports[SOURCE_PORTS];
};

// port_places gives each UDP port its place in ports. Place 0 is none.
ARRAY(1 << 16, 0, __u32) port_places SEC(".maps");
ARRAY(MAX_PORTS + 1, 0, struct port) ports SEC(".maps");

struct prefix {
	__u32 length; // of port and address together
	__u32 port;
	__be32 address[4];
};

SPARSE_MAP(BPF_MAP_TYPE_LPM_TRIE, MAX_PREFIXES, struct prefix, __u8) peer_prefixes SEC(".maps");
SPARSE_MAP(BPF_MAP_TYPE_HASH, MAX_ADDRESSES, struct in6_addr, __u8) local_addresses SEC(".maps");

// end names a remote end.
struct end {
	__be32 local[4];
	__be32 remote[4];
	__u32 port;
};

SPARSE_MAP(BPF_MAP_TYPE_HASH, SLOTS, struct end, __u32) slots SEC(".maps");

// slot_guesses has the slot that a digest of a remote end last led to.
#define GUESS_BITS 16
ARRAY(1 << GUESS_BITS, 0, __u32) slot_guesses SEC(".maps");

enum { ADD_CHECKSUMS = 1, SEGMENT = 2, HOLD_TOO_BIG = 4 };

// remedy is what is done for a remote end. The daemon writes it in place, a word at a time.
struct remedy {
	struct end end; // its port is 0 while the slot is free
	__u32 flags;
	__u32 entropy_count;
	__u32 entropies[MAX_ENTROPIES];
	__u32 padding; // Linux lays out an array's values in multiples of 8 bytes.
};

MAPPED_ARRAY(struct remedy) remedies SEC(".maps");

// A remote end has next hops only if this host has several for it.
struct next_hops {
	__u32 count;
	struct next_hop {
		__u32 link;
		__be32 gateway[4];
	} hops[MAX_NEXT_HOPS];
};

SPARSE_MAP(BPF_MAP_TYPE_HASH, SLOTS, __u32, struct next_hops) routes SEC(".maps");

struct counters {
	__u64 tx_packets, tx_bytes, tx_zero, tx_added, tx_not_added;
	__u64 rx_packets, rx_bytes, rx_refused, rx_outside;
};

MAPPED_ARRAY(struct counters) traffic SEC(".maps");

// A sighting is of a packet to a remote end that has no slot, or of one from outside the prefixes.
struct sighting {
	struct end end;
	__u32 link;
	__u32 packets, bytes;
	bool zero, outside;
};

// This much of a quoted datagram holds the nonce of a probe.
#define QUOTE_LEN 24

// report is an ICMPv6 error about a packet to a remote end.
struct report {
	struct end end;
	__be32 router[4];
	__u32 info, label;
	__u16 source_port;
	__u8 type, code;
	__u32 quote_len;
	__u8 quote[QUOTE_LEN];
};

// These have the types described for bpf2go.
const struct sighting *sighting_type;
const struct report *report_type;

// Each kind of news has a ring or a socket of its own, so that a flood of one cannot push out another.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} sightings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} reports SEC(".maps");

// These bits pick the socket for a control message. Linux removes a socket from the map when the daemon ends.
enum { SOCKET_ZERO = 1, SOCKET_NO_SLOT = 2, SOCKETS = 4 };

struct {
	__uint(type, BPF_MAP_TYPE_SOCKMAP);
	__uint(max_entries, SOCKETS);
	__type(key, __u32);
	__type(value, __u64);
} sockets SEC(".maps");

// The index of the segmenter's link in the host, or 0.
volatile __u32 segmenter;

static __always_inline const struct port *port_at(__be16 number)
{
	__u32 key = bpf_ntohs(number);
	const __u32 *place = bpf_map_lookup_elem(&port_places, &key);
	key = place ? *place : 0;
	return key ? bpf_map_lookup_elem(&ports, &key) : NULL;
}

static __always_inline void name_end(struct end *end, const struct in6_addr *local, const struct in6_addr *remote, __be16 port)
{
	__builtin_memcpy(end->local, local, sizeof(end->local));
	__builtin_memcpy(end->remote, remote, sizeof(end->remote));
	end->port = bpf_ntohs(port);
}

static __always_inline const volatile struct remedy *remedy_of(__u32 slot)
{
	return bpf_map_lookup_elem(&remedies, &slot);
}

// slot_of returns 0 for a remote end that the daemon does not know.
static __always_inline __u32 slot_of(const struct end *end)
{
	const int words = sizeof(*end) / 4;
	__u64 digest = 0;
#pragma clang loop unroll(full)
	for (int i = 0; i < words; i++)
		digest = mix(digest, ((const __u32 *)end)[i]);
	__u32 key = digest >> (64 - GUESS_BITS);
	__u32 *guess = bpf_map_lookup_elem(&slot_guesses, &key);
	if (!guess)
		return 0;
	__u32 guessed = *guess;
	const volatile struct remedy *remedy = remedy_of(guessed);
	if (remedy && same_words((const void *)&remedy->end, end, words))
		return guessed;

	const __u32 *slot = bpf_map_lookup_elem(&slots, end);
	if (!slot)
		return 0;
	*guess = *slot;
	return *slot;
}

static __always_inline bool is_local(const void *address)
{
	return bpf_map_lookup_elem(&local_addresses, address);
}

static __always_inline bool is_peer(const struct end *end)
{
	struct prefix key = {.length = 32 + 128, .port = end->port};
	__builtin_memcpy(key.address, end->remote, sizeof(key.address));
	return bpf_map_lookup_elem(&peer_prefixes, &key);
}

static __always_inline struct counters *counters_of(__u32 slot)
{
	__u32 index = row_index(slot);
	return bpf_map_lookup_elem(&traffic, &index);
}
