// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The headers around an inner packet.
#pragma once

#include <linux/if_packet.h>

#include "inner.h"
#include "program.h"

// A tunnel header is 8 bytes, or 20 with the tag option.
#define PLAIN_WORDS 2
#define KEYED_WORDS 5

struct outer {
	union {
		struct ipv6hdr ip;
		__be32 first_word;
	};
	struct udphdr udp;
	union {
		__be32 header[KEYED_WORDS];
		struct {
			__be16 flags, protocol;
		} geneve;
	};
};

#define PLAIN_LEN (sizeof(struct ipv6hdr) + sizeof(struct udphdr) + PLAIN_WORDS * 4)

#define OPTION_LEN ((KEYED_WORDS - PLAIN_WORDS) * 4)
// The source and the destination lie side by side, in a packet and in an identity.
#define ADDRESS_WORDS 8

static __always_inline __u32 outer_len(bool keyed)
{
	return keyed ? sizeof(struct outer) : PLAIN_LEN;
}

static __always_inline __u8 ecn_of(const struct outer *out)
{
	return bpf_ntohl(out->first_word) >> 20 & ECN_MASK;
}

static __always_inline bool same_words(const void *a, const void *b, const int count)
{
	__u32 difference = 0;
#pragma clang loop unroll(full)
	for (int i = 0; i < count; i++)
		difference |= ((const __u32 *)a)[i] ^ ((const __u32 *)b)[i];
	return !difference;
}

static __always_inline bool is_ipv6_for_host(struct __sk_buff *skb)
{
	return skb->protocol == bpf_htons(ETH_P_IPV6) && skb->pkt_type == PACKET_HOST && !skb->vlan_present;
}
