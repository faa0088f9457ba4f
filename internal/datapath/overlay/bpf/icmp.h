// SPDX-License-Identifier: MIT OR GPL-2.0-only
// ICMPv6 errors about the packets of an overlay.
#pragma once

#include "chain.h"
#include "datagram.h"

enum { ICMPV6_UNREACHABLE = 1, ICMPV6_TOO_BIG, ICMPV6_TIME_EXCEEDED, ICMPV6_PARAMETER_PROBLEM };

struct icmp_error {
	__u8 type, code;
	__be16 checksum;
	__be32 info;
	union {
		struct ipv6hdr quoted;
		__be32 quoted_first_word;
	};
};

static __always_inline bool daemon_runs(void)
{
	__u32 key = 0;
	struct bpf_sock *socket = bpf_map_lookup_elem(&sockets, &key);
	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

static __always_inline void read_quote(struct __sk_buff *skb, __u32 offset, struct report *r)
{
	if (!bpf_skb_load_bytes(skb, offset, r->quote, QUOTE_LEN))
		r->quote_len = QUOTE_LEN;
	else if (!bpf_skb_load_bytes(skb, offset, r->quote, TUNNEL_HEADER_LEN))
		r->quote_len = TUNNEL_HEADER_LEN;
}

// judge_icmp shows the daemon each error about a remote end. It holds back a Packet Too Big that the daemon can test.
static __noinline int judge_icmp(struct __sk_buff *skb, const struct ipv6hdr *ip, __u32 offset, bool fragment)
{
	struct icmp_error e = {};
	if (bpf_skb_load_bytes(skb, offset, &e.type, 2) || e.type < ICMPV6_UNREACHABLE || e.type > ICMPV6_PARAMETER_PROBLEM)
		return TCX_NEXT;
	// A true error fits in 1280 bytes (RFC 4443 §2.4). One in fragments could hide what it quotes.
	if (fragment && e.type == ICMPV6_TOO_BIG && is_local(&ip->daddr))
		return TCX_DROP;
	if (bpf_skb_load_bytes(skb, offset, &e, sizeof(e)))
		return TCX_NEXT;

	struct chain quoted = follow_chain(skb, offset + sizeof(e) - sizeof(e.quoted), &e.quoted);
	struct udphdr udp = {};
	if (quoted.protocol != IPPROTO_UDP || bpf_skb_load_bytes(skb, quoted.offset, &udp, sizeof(udp)))
		return TCX_NEXT;
	struct report r = {};
	name_end(&r.end, &e.quoted.saddr, &e.quoted.daddr, udp.dest);
	__u32 slot = slot_of(&r.end);
	const volatile struct remedy *remedy = remedy_of(slot);
	if (!slot || !remedy)
		return TCX_NEXT;

	__builtin_memcpy(r.router, &ip->saddr, sizeof(r.router));
	r.type = e.type;
	r.code = e.code;
	r.info = bpf_ntohl(e.info);
	r.label = bpf_ntohl(e.quoted_first_word) & LABEL_MASK;
	r.source_port = bpf_ntohs(udp.source);
	read_quote(skb, quoted.offset + sizeof(udp), &r);
	bpf_ringbuf_output(&reports, &r, sizeof(r), 0);
	bool held = e.type == ICMPV6_TOO_BIG && remedy->flags & HOLD_TOO_BIG && daemon_runs();
	return held ? TCX_DROP : TCX_NEXT;
}
