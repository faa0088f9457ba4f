// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The program at the underlay's ingress.
#pragma once

#include "admit.h"
#include "deliver.h"

enum { ICMP_ECHO_REPLY = 0, ICMPV6_ECHO_REPLY = 129, ICMPV6_NEIGHBOUR_ADVERTISEMENT = 136 };

// may_answer_keepalive spots what the daemon awaits from the host behind a standard peer.
static __always_inline bool may_answer_keepalive(struct __sk_buff *skb, const struct inner *in, __u16 echo_id)
{
	struct {
		__u8 type, code;
		__be16 checksum, id;
	} icmp = {};
	if (!echo_id || in->protocol != (in->version == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6) ||
	    bpf_skb_load_bytes(skb, in->transport, &icmp, sizeof(icmp)))
		return false;
	if (in->version == 6 && icmp.type == ICMPV6_NEIGHBOUR_ADVERTISEMENT)
		return true;
	return icmp.type == (in->version == 4 ? ICMP_ECHO_REPLY : ICMPV6_ECHO_REPLY) && icmp.id == bpf_htons(echo_id);
}

struct arrival {
	__u32 slots, shape;
	struct size size;
};

// admit_any judges any packet, from copies of its headers.
static __noinline bool admit_any(struct __sk_buff *skb, struct arrival *a)
{
	struct outer out = {};
	if (bpf_skb_load_bytes(skb, ETH_HLEN, &out, PLAIN_LEN) || !is_whole_datagram(skb, &out))
		return false;
	const struct receiver *t = find_receiver(skb, &out);
	if (!t)
		return false;
	__u32 shape = outer_shape(&out, t);
	if (shape & KEYED && bpf_skb_load_bytes(skb, ETH_HLEN + PLAIN_LEN, &out.header[PLAIN_WORDS], OPTION_LEN))
		return false;
	__u16 echo_id = t->echo_id;
	a->slots = both_slots(t);
	if (!is_expected(&out, t, shape & TAP, shape & KEYED) || !belongs_to(skb, &out, t))
		return false;

	// An unmarked train is whole datagrams that UDP's GSO or GRO has joined. Only a socket can part them.
	if (skb->gso_size && probe_marks(skb) != MARKED) {
		lately(&last_seen_by(a->slots % SLOTS)->received_joined, true);
		return false;
	}

	__u32 network = network_offset(shape);
	__be16 ether_type = out.geneve.protocol;
	struct inner in = {};
	if ((shape & TAP && bpf_skb_load_bytes(skb, network - sizeof(ether_type), &ether_type, sizeof(ether_type))) ||
	    !parse(skb, network, ether_type, &in) || !measure(skb, ETH_HLEN + outer_len(shape & KEYED), &in, &a->size) ||
	    may_answer_keepalive(skb, &in, echo_id))
		return false;

	// The daemon drops, and counts, a congestion mark that the inner packet cannot carry.
	__u8 outer_ecn = ecn_of(&out), inner_ecn = traffic_class(&in) & ECN_MASK;
	if (outer_ecn == CE && inner_ecn == NOT_ECT)
		return false;
	a->shape = shape | (in.version == 4 ? IPV4 : 0) | (outer_ecn == CE && inner_ecn != CE ? SET_CE : 0) |
		   (outer_ecn == ECT_1 && inner_ecn == ECT_0 ? SET_ECT_1 : 0) |
		   (in.protocol == IPPROTO_TCP && !is_bare_ack(skb, in.transport) ? TCP_DATA : 0);
	return true;
}

static __noinline int receive_any(struct __sk_buff *skb)
{
	struct arrival a = {};
	return admit_any(skb, &a) ? take(skb, a.slots, a.shape, a.size.packets, a.size.bytes) : TCX_NEXT;
}

// plain_protocol returns what follows an IP header that has no options, and otherwise 0.
static __always_inline __u8 plain_protocol(struct __sk_buff *skb, const void *header, __be16 ether_type)
{
	// Without volatile, clang reads either protocol field through one pointer, moved by a variable.
	const volatile struct iphdr *v4 = header;
	const struct ipv6hdr *v6 = header;
	if (ether_type == bpf_htons(ETH_P_IP))
		return lies_in_place(skb, header, sizeof(*v4)) && v4->version == 4 && v4->ihl == 5 ? v4->protocol : 0;
	if (ether_type == bpf_htons(ETH_P_IPV6))
		return lies_in_place(skb, header, sizeof(*v6)) && v6->version == 6 ? v6->nexthdr : 0;
	return 0;
}

// decapsulate reads in place the headers of nearly every packet from a NIC: one TCP or UDP packet
// with plain IP headers and no congestion mark. Its stub passes the link's VRF.
SEC("tc")
int decapsulate(struct __sk_buff *skb)
{
	if (!is_ipv6_for_host(skb) || suspended())
		return TCX_NEXT;
	const struct outer *out = (void *)(long)skb->data + ETH_HLEN;
	if (!lies_in_place(skb, out, sizeof(*out)))
		return receive_any(skb);
	if (!is_whole_datagram(skb, out))
		return TCX_NEXT;
	if (skb->gso_size || ecn_of(out) == CE || ecn_of(out) == ECT_1)
		return receive_any(skb);
	const struct receiver *t = find_receiver(skb, out);
	if (!t)
		return TCX_NEXT;

	__u32 shape = outer_shape(out, t), slots = both_slots(t);
	if (!is_expected(out, t, shape & TAP, shape & KEYED) || !belongs_to(skb, out, t))
		return TCX_NEXT;
	const void *inner = advance(out, PLAIN_LEN);
	if (shape & KEYED)
		inner = advance(inner, OPTION_LEN);
	__be16 ether_type = out->geneve.protocol;
	if (shape & TAP) {
		if (!lies_in_place(skb, inner, ETH_HLEN))
			return receive_any(skb);
		ether_type = ((const struct ethhdr *)inner)->h_proto;
		inner = advance(inner, ETH_HLEN);
	}
	__u8 protocol = plain_protocol(skb, inner, ether_type);
	if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP)
		return receive_any(skb);
	if (ether_type == bpf_htons(ETH_P_IP))
		shape |= IPV4;
	if (protocol == IPPROTO_TCP &&
	    !is_bare_ack(skb, network_offset(shape) + (shape & IPV4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr))))
		shape |= TCP_DATA;
	return take(skb, slots, shape, 1, skb->len - ETH_HLEN - outer_len(shape & KEYED));
}
