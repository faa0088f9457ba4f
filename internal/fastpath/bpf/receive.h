// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Decapsulation, at the underlay's ingress.
#pragma once

#include <linux/if_packet.h>

#include "coalesce.h"
#include "outer.h"

enum { ICMP_ECHO_REPLY = 0, ICMPV6_ECHO_REPLY = 129, ICMPV6_NEIGHBOUR_ADVERTISEMENT = 136 };

// read_outer reads up to the VNI, and reports whether this is a whole zero-checksum datagram.
static __always_inline bool read_outer(struct __sk_buff *skb, struct outer *out)
{
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type != PACKET_HOST || skb->vlan_present ||
	    bpf_skb_load_bytes(skb, ETH_HLEN, out, PLAIN_LEN))
		return false;
	return out->ip.nexthdr == IPPROTO_UDP && !out->udp.check && out->ip.version == 6 &&
	       out->udp.len == out->ip.payload_len && ETH_HLEN + sizeof(out->ip) + bpf_ntohs(out->udp.len) == skb->len;
}

static __always_inline bool is_link_local(const __be32 address[4])
{
	return (address[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000);
}

static __always_inline void identify(struct __sk_buff *skb, const struct outer *out, struct identity *id)
{
	__builtin_memcpy(id->remote, &out->ip.saddr, 16);
	__builtin_memcpy(id->local, &out->ip.daddr, 16);
	id->vni = bpf_ntohl(out->header[1]) >> 8;
	id->scope = is_link_local(id->remote) || is_link_local(id->local) ? skb->ifindex : 0;
	id->port = bpf_ntohs(out->udp.dest);
}

// is_expected compares the tunnel header with the tunnel's own, bit for bit.
static __always_inline bool is_expected(struct __sk_buff *skb, struct outer *out, const struct tunnel *t)
{
	if (!t->keyed)
		return same_words(out->header, t->receive_headers[0], PLAIN_WORDS);
	if (bpf_skb_load_bytes(skb, ETH_HLEN + PLAIN_LEN, &out->header[PLAIN_WORDS], sizeof(*out) - PLAIN_LEN))
		return false;
	return same_words(out->header, t->receive_headers[0], KEYED_WORDS) ||
	       same_words(out->header, t->receive_headers[1], KEYED_WORDS);
}

// may_answer_keepalive spots what the daemon awaits from the host behind a standard peer.
static __always_inline bool may_answer_keepalive(struct __sk_buff *skb, const struct inner *in, __u16 echo_id)
{
	struct {
		__u8 type, code;
		__be16 checksum, id;
	} icmp;
	if (!echo_id || in->protocol != (in->version == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6) ||
	    bpf_skb_load_bytes(skb, in->transport, &icmp, sizeof(icmp)))
		return false;
	if (in->version == 6 && icmp.type == ICMPV6_NEIGHBOUR_ADVERTISEMENT)
		return true;
	return icmp.type == (in->version == 4 ? ICMP_ECHO_REPLY : ICMPV6_ECHO_REPLY) && icmp.id == bpf_htons(echo_id);
}

// rewrite gives a stripped packet its own link header, and the outer ECN mark (RFC 6040 §4.2).
static __always_inline bool rewrite(struct __sk_buff *skb, const struct ethhdr *frame, struct inner *in, __u8 outer_ecn)
{
	if (bpf_skb_store_bytes(skb, 0, frame, ETH_HLEN, 0))
		return false;
	__u8 ecn = traffic_class(in) & ECN_MASK;
	if (!(outer_ecn == CE && ecn != CE) && !(outer_ecn == ECT_1 && ecn == ECT_0))
		return true;
	set_ecn(in, outer_ecn);
	return !bpf_skb_store_bytes(skb, ETH_HLEN, in->words, 3 * 4, BPF_F_RECOMPUTE_CSUM);
}

SEC("tc")
int decapsulate(struct __sk_buff *skb)
{
	struct outer out;
	struct identity id;
	if (!read_outer(skb, &out) || suspended())
		return TCX_NEXT;
	identify(skb, &out, &id);
	__u64 key = digest(&id);
	const struct tunnel *t = bpf_map_lookup_elem(&receivers, &key);
	if (!t)
		return TCX_NEXT;

	__u32 start = ETH_HLEN + outer_len(t->keyed), network = start;
	struct ethhdr frame = {};
	if (t->tap) {
		network += ETH_HLEN;
		if (bpf_skb_load_bytes(skb, start, &frame, ETH_HLEN))
			return TCX_NEXT;
	} else {
		frame.h_proto = out.geneve.protocol;
		out.geneve.protocol = 0;
	}

	struct inner in = {};
	struct size size;
	if (!is_expected(skb, &out, t) || !parse(skb, network, frame.h_proto, &in) ||
	    !measure(skb, start, &in, &size) || may_answer_keepalive(skb, &in, t->echo_id))
		return TCX_NEXT;

	// A large packet stays flagged as a UDP tunnel's, which misleads the segmentation of inner UDP.
	if (skb->gso_size && in.protocol != IPPROTO_TCP)
		return TCX_NEXT;

	// The daemon drops, and counts, a congestion mark that the inner packet cannot carry.
	__u8 outer_ecn = bpf_ntohl(out.first_word) >> 20 & ECN_MASK;
	if (outer_ecn == CE && (traffic_class(&in) & ECN_MASK) == NOT_ECT)
		return TCX_NEXT;

	__u32 device = t->device, coalescer = t->coalescer;
	struct counters *counters = bpf_map_lookup_elem(&traffic, &device);
	if (!counters || !same_words(&t->id, &id, sizeof(id) / 4))
		return TCX_NEXT;

	// This also withdraws the outer "checksum is good", so that the inner checksum is verified.
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | (in.version == 4 ? DECAP_L3_IPV4 : 0);
	if (bpf_skb_adjust_room(skb, ETH_HLEN - network, BPF_ADJ_ROOM_MAC, flags))
		return TCX_NEXT;
	if (!rewrite(skb, &frame, &in, outer_ecn)) {
		counters->rx_dropped += size.packets;
		return TCX_DROP;
	}
	counters->rx_packets += size.packets;
	counters->rx_bytes += size.bytes;
	if (coalescer && in.protocol == IPPROTO_TCP && worth_coalescing(skb, counters) &&
	    !is_bare_ack(skb, in.transport - network + ETH_HLEN))
		return coalesce(skb, coalescer, device, bpf_ntohl(out.first_word) ^ bpf_ntohs(out.udp.source));
	return deliver(skb, device);
}
