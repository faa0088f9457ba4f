// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The headers around an inner packet.
#pragma once

#include <linux/if_packet.h>

#include "inner.h"
#include "state.h"

// These are newer than Debian 12's kernel headers.
#define TCX_NEXT (-1)
#define TCX_DROP 2
#define DECAP_L3_IPV4 (1 << 7)
#define FIB_LOOKUP_SKIP_NEIGH (1 << 2)
#define FIB_LOOKUP_MARK (1 << 5)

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
