// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A datagram of a kernel tunnel, and what it carries.
#pragma once

#include "state.h"

#define MAX_TAGS 8
#define TUNNEL_HEADER_LEN (PLAIN_WORDS * 4)

// A control message starts with this Geneve header, also on a VXLAN port. There it reads as a header whose VNI is not valid.
#define CONTROL_WORD 0x008088b5

#define GENEVE_OPTION_WORDS 0x3f000000
#define GPE_HAS_PROTOCOL 0x04000000
enum { GPE_IPV4 = 1, GPE_IPV6, GPE_ETHERNET };

struct datagram {
	struct outer out;
	struct inner in; // its version is 0 for anything but IP
	__u32 payload;	 // where the base tunnel header ends
	__u32 frame;	 // where the inner Ethernet header starts, or 0
	__be16 ether_type;
};

static __always_inline bool is_control(const struct datagram *d)
{
	return d->out.header[0] == bpf_htonl(CONTROL_WORD);
}

// read_own reads the headers of a UDP datagram that has no extension headers, as the kernel's tunnels send.
static __always_inline bool read_own(struct __sk_buff *skb, struct datagram *d)
{
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || skb->vlan_present)
		return false;
	d->payload = ETH_HLEN + PLAIN_LEN;
	return !bpf_skb_load_bytes(skb, ETH_HLEN, &d->out, PLAIN_LEN) && d->out.ip.nexthdr == IPPROTO_UDP;
}

static __always_inline __be16 vxlan_protocol(__u32 first_word)
{
	if (!(first_word & GPE_HAS_PROTOCOL) || (__u8)first_word == GPE_ETHERNET)
		return bpf_htons(ETH_P_TEB);
	if ((__u8)first_word == GPE_IPV4)
		return bpf_htons(ETH_P_IP);
	return (__u8)first_word == GPE_IPV6 ? bpf_htons(ETH_P_IPV6) : 0;
}

static __always_inline bool is_tag(__be16 ether_type)
{
	return ether_type == bpf_htons(ETH_P_8021Q) || ether_type == bpf_htons(ETH_P_8021AD);
}

// read_inner finds the inner IP header, if there is one.
static __noinline void read_inner(struct __sk_buff *skb, struct datagram *d, bool geneve)
{
	__u32 first_word = bpf_ntohl(d->out.header[0]);
	__u32 network = d->payload;
	if (geneve) {
		network += ((first_word & GENEVE_OPTION_WORDS) >> 24) * 4;
		d->ether_type = d->out.geneve.protocol;
	} else {
		d->ether_type = vxlan_protocol(first_word);
	}
	if (d->ether_type == bpf_htons(ETH_P_TEB)) {
		d->frame = network;
		network += ETH_HLEN;
		// A failed load leaves zeros.
		bpf_skb_load_bytes(skb, network - sizeof(d->ether_type), &d->ether_type, sizeof(d->ether_type));
#pragma clang loop unroll(full)
		for (int i = 0; i < MAX_TAGS && is_tag(d->ether_type); i++) {
			network += 4;
			bpf_skb_load_bytes(skb, network - sizeof(d->ether_type), &d->ether_type, sizeof(d->ether_type));
		}
	}
	if (!parse(skb, network, d->ether_type, &d->in))
		d->in.version = 0;
}

// measure_datagram counts a train as its segments, in the same way at both ends of a path.
static __always_inline void measure_datagram(struct __sk_buff *skb, const struct datagram *d, struct size *size)
{
	if (d->in.version && measure(skb, d->payload, &d->in, size))
		return;
	size->packets = skb->gso_size ? skb->gso_segs : 1;
	size->bytes = skb->len - d->payload;
}
