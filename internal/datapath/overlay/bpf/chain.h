// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A received packet's extension headers. A filter must follow all of them, however many a sender has put in its way.
#pragma once

#include "outer.h"

#define FRAGMENT_OFFSET 0xfff8

struct chain {
	struct __sk_buff *skb;
	__u32 offset;  // of the header that protocol names
	__u8 protocol; // still that of an extension header if the packet ends inside the chain
	bool fragment;
};

static long skip_extension(__u32 round, struct chain *c)
{
	struct {
		__u8 next, units;
		__be16 fragment_offset;
	} header = {};
	if (!is_extension(c->protocol) || bpf_skb_load_bytes(c->skb, c->offset, &header, sizeof(header)))
		return 1;
	if (c->protocol == IPPROTO_FRAGMENT) {
		c->fragment = true;
		header.units = 0;
		// A later fragment has no headers, and is of no use without the first.
		if (header.fragment_offset & bpf_htons(FRAGMENT_OFFSET))
			header.next = IPPROTO_NONE;
	}
	c->protocol = header.next;
	c->offset += 8 + header.units * 8;
	return 0;
}

// A function that is not static is verified by itself, once. Its result is an offset, a protocol and whether there was a fragment header.
__noinline __u64 skip_extensions(struct __sk_buff *skb, __u32 offset, __u32 protocol)
{
	struct chain c = {.skb = skb, .offset = offset, .protocol = protocol};
	bpf_loop(skb->len / 8, skip_extension, &c, 0);
	return (__u64)c.offset << 16 | c.protocol << 8 | c.fragment;
}

// follow_chain finds what an IPv6 header at network carries.
static __always_inline struct chain follow_chain(struct __sk_buff *skb, __u32 network, const struct ipv6hdr *ip)
{
	struct chain c = {.offset = network + sizeof(*ip), .protocol = ip->nexthdr};
	if (is_extension(c.protocol)) {
		__u64 found = skip_extensions(skb, c.offset, c.protocol);
		c.offset = found >> 16;
		c.protocol = found >> 8;
		c.fragment = found & 1;
	}
	return c;
}
